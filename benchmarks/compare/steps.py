"""Times whole training steps with a model's own head, with hf.patch, and with no head and a frozen table.

The last is the limit. A step has 4 x 256 tokens, a tied table, clipping and fused AdamW. It needs transformers.
"""

import argparse
import copy
import json
import statistics
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers
from measure import extra_megabytes
from torch import Tensor
from workloads import autocast_is_usable, clock

import torch_sampled as ts

SHAPE = 4, 256
FORMS = "own head", "ours", "no head"
WARM_UP = 3  # The steps whose memory is measured, and which are not timed.
Case = tuple[Any, Tensor]


def from_scratch(config: Any) -> Case:
    """Random weights, and tokens that follow Zipf's law."""
    tokens = torch.arange(1.0, config.vocab_size + 1).reciprocal().multinomial(1 << 17, replacement=True)
    return transformers.AutoModelForCausalLM.from_config(config, dtype=torch.float32), tokens


def llama() -> Case:
    sizes: dict[str, Any] = {"hidden_size": 256, "intermediate_size": 1024, "num_attention_heads": 4}
    config = transformers.LlamaConfig(vocab_size=50_257, num_hidden_layers=4, tie_word_embeddings=True, **sizes)
    return from_scratch(config)


def gemma() -> Case:
    sizes: dict[str, Any] = {"hidden_size": 640, "intermediate_size": 2048, "num_hidden_layers": 18}
    heads: dict[str, Any] = {"num_attention_heads": 4, "num_key_value_heads": 1, "sliding_window": 512}
    return from_scratch(transformers.Gemma3TextConfig(vocab_size=262_144, **sizes, **heads))


def pretrained() -> Case:
    name, text = "distilbert/distilgpt2", (Path(__file__).parents[2] / "examples/data/austen.txt").read_text()
    tokens = transformers.AutoTokenizer.from_pretrained(name)(text, verbose=False)["input_ids"]
    return transformers.AutoModelForCausalLM.from_pretrained(name), torch.tensor(tokens)


class Setting(NamedTuple):
    make: Callable[[], Case]
    timed: int  # Steps.
    skipped: int = 0  # Steps of ours before those. A new table scores more classes than a trained one.
    accumulated: int = 1
    lr: float = 6e-4


CASES = {
    "Llama": Setting(llama, 16),
    "Llama, after 100 steps": Setting(llama, 16, skipped=100),
    "Llama, 4 batches a step": Setting(llama, 4, accumulated=4),
    "distilgpt2": Setting(lambda: from_scratch(transformers.GPT2Config(n_layer=6)), 6),
    "distilgpt2, pretrained": Setting(pretrained, 6, lr=5e-5),
    "Gemma 3 270M": Setting(gemma, 4),
}


class Loop:
    """Trains its own copy of the model, in one of the forms."""

    def __init__(self, case: Case, form: str, autocast: bool, setting: Setting) -> None:
        self.model, self.form, self.autocast = copy.deepcopy(case[0]).train(), form, autocast
        self.accumulated = setting.accumulated
        size = SHAPE[0] * SHAPE[1]
        self.batches: Iterator[Tensor] = cycle(batch.view(SHAPE) for batch in case[1].unfold(0, size, size))
        self.model.get_input_embeddings().requires_grad_(form != "no head")
        self.trained = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        self.optimizer = torch.optim.AdamW(self.trained, lr=setting.lr, fused=True)
        if form == "ours":
            ts.hf.patch(self.model)

    def loss(self, tokens: Tensor) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=self.autocast):
            if self.form != "no head":
                return self.model(tokens, labels=tokens, use_cache=False).loss
            # A frozen table would spare the first layer a part of its backward pass.
            vectors = self.model.get_input_embeddings()(tokens).requires_grad_()
            return self.model.base_model(inputs_embeds=vectors, use_cache=False)[0].float().mean()

    def run(self, steps: int = 1) -> float:
        start = clock()
        for _ in range(steps):
            for _ in range(self.accumulated):
                (self.loss(next(self.batches)) / self.accumulated).backward()
            torch.nn.utils.clip_grad_norm_(self.trained, 1.0)
            self.optimizer.step()
            self.optimizer.zero_grad()
        return clock() - start


def print_row(name: str, table_megabytes: float, seconds: list[float], megabytes: list[float]) -> None:
    """The lists are in the order of FORMS."""
    ratios = [f"{each / seconds[2]:.2f}" for each in seconds[:2]]
    tables = [f"{(each - megabytes[2]) / table_megabytes:.1f}" for each in megabytes[:2]]
    print(
        "|", " | ".join([name, f"{seconds[2] * 1e3:,.0f}", *ratios, f"{megabytes[2]:,.0f}", *tables]), "|", flush=True
    )


def measure(name: str, autocast: bool) -> None:
    setting = CASES[name]
    torch.manual_seed(0)
    case = setting.make()
    Loop(case, "no head", autocast, setting).run()  # A first step also loads code and fills caches.
    loops = [Loop(case, form, autocast, setting) for form in FORMS]
    megabytes = [extra_megabytes(partial(loop.run, WARM_UP)) for loop in loops]
    loops[1].run(setting.skipped)
    seconds: list[list[float]] = [[] for _ in loops]
    for step in range(setting.timed):
        for loop, own in zip(loops, seconds, strict=True):
            if loop.form != "own head" or step % 4 == 0:  # Its steps are long, and all alike.
                own.append(loop.run())
    table = case[0].get_input_embeddings().weight.nbytes / 1e6
    print_row(name + ", autocast" * autocast, table, [statistics.mean(own) for own in seconds], megabytes)


def measure_libtorch(suite: Path) -> None:
    command = [str(suite), "--benchmark_filter=whole_step", "--benchmark_format=json"]
    runs = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["benchmarks"]
    seconds, megabytes = [run["real_time"] / 1e3 for run in runs], [run["megabytes"] for run in runs]
    print_row("a LibTorch loop", runs[0]["table_megabytes"], seconds, megabytes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of: {'; '.join(CASES)}")
    parser.add_argument("--suite", type=Path, help="the program sampled_benchmark, which has the LibTorch loop")
    arguments = parser.parse_args()
    print("| model | limit, ms | own head over it | ours over it | limit, MB | own head adds, tables | ours adds |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in arguments.cases or CASES:
        for autocast in (False, True) if CASES[name].accumulated == 1 and autocast_is_usable() else (False,):
            measure(name, autocast)
    if arguments.suite:
        measure_libtorch(arguments.suite)


if __name__ == "__main__":
    main()
