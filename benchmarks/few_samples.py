"""Held-out perplexity of a transformer that hf.patch trains, beside the full softmax on the same batches.

    few_samples.py TEXT exact default default              # fine-tunes distilgpt2; each run draws from its own seed
    few_samples.py TEXT exact 8 20 --model scratch         # trains a small GPT-2 with V / 8 and V / 20 samples

TEXT is a file, or "python" for the language reference that comes with Python. It needs transformers and peft.
"""

import argparse
import lzma
import math
import time
from pydoc_data.topics import topics
from typing import Any

import peft
import torch
import transformers
from torch import Tensor, nn

from torch_sampled import hf

Batch = dict[str, Tensor]


def read_batches(arguments: argparse.Namespace) -> tuple[list[Batch], ...]:
    """Batches for validation, for the test and for training, from pieces of the text in a fixed random order."""
    if arguments.text == "python":
        text = "\n".join(dict.fromkeys(line for topic in topics.values() for line in topic.splitlines()))
    else:
        with (lzma.open if arguments.text.endswith(".xz") else open)(arguments.text, "rt", encoding="utf-8") as file:
            text = file.read(max(2_000_000, 6 * arguments.steps * arguments.tokens))
    name = "distilbert/distilgpt2" if arguments.model == "scratch" else arguments.model
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    tokens = torch.tensor(tokenizer(" ".join(text.split()), add_special_tokens=False)["input_ids"])
    generator = torch.Generator().manual_seed(0)
    pieces = tokens[: len(tokens) // 128 * 128].view(-1, 128)
    pieces = pieces[torch.randperm(len(pieces), generator=generator)]

    def batch(ids: Tensor) -> Batch:
        if tokenizer.mask_token_id is None:
            return {"input_ids": ids, "labels": ids}
        hidden = torch.rand(ids.shape, generator=generator) < 0.15
        return {"input_ids": ids.masked_fill(hidden, tokenizer.mask_token_id), "labels": ids.where(hidden, -100)}

    parts = pieces.tensor_split([arguments.held_out, 2 * arguments.held_out])
    validation, test, training = ([batch(ids) for ids in part.split(arguments.tokens // 128)] for part in parts)
    if len(training) <= arguments.steps:
        raise SystemExit(f"{arguments.text} has text for only {len(training) - 1} steps.")
    return validation, test, training[: arguments.steps]


def make_model(arguments: argparse.Namespace) -> Any:
    torch.manual_seed(0)
    model: Any
    if arguments.model == "scratch":
        config = transformers.AutoConfig.for_model("gpt2", n_positions=128, n_embd=128, n_layer=2, n_head=2)
        model = transformers.AutoModelForCausalLM.from_config(config)
    else:
        masked = "bert" in transformers.AutoConfig.from_pretrained(arguments.model).model_type
        kind: Any = transformers.AutoModelForMaskedLM if masked else transformers.AutoModelForCausalLM
        model = kind.from_pretrained(arguments.model, dtype=torch.float32)
    for module in model.modules():
        if isinstance(module, nn.Dropout):
            module.p = 0  # So that the runs differ in their loss alone.
    if arguments.lora:
        model = peft.get_peft_model(model, peft.LoraConfig(r=16, lora_alpha=32, target_modules="all-linear"))
    return model


def train(model: Any, batches: list[Batch], lr: float) -> None:
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimizer = torch.optim.AdamW(parameters, lr, weight_decay=0, fused=True)
    steps, warmup = len(batches), max(len(batches) // 20, 5)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / warmup, 1 - step / steps))
    model.train()
    for batch in batches:
        model(**batch).loss.backward()
        nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()


@torch.no_grad()
def evaluate(model: Any, batches: list[Batch], unseen: Tensor) -> tuple[float, float]:
    """The perplexity under the model's own loss, and its mean probability for the `unseen` tokens together."""
    model.eval()
    loss = mass = 0.0
    for batch in batches:
        output = model(**batch)
        loss += output.loss.item() / len(batches)
        mass += (output.logits[:, ::16].softmax(-1) @ unseen.float()).mean().item() / len(batches)
    return math.exp(loss), mass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("text")
    parser.add_argument("heads", nargs="+", help='"own" (no patch), "exact", "default", or what to divide V by')
    parser.add_argument("--model", default="distilbert/distilgpt2", help='a name on huggingface.co, or "scratch"')
    parser.add_argument("--lora", action="store_true")
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--tokens", type=int, default=512, help="in a step")
    parser.add_argument(
        "--held-out", type=int, default=32, help="pieces of 128 tokens for validation, and for the test"
    )
    parser.add_argument("--lr", type=float, default=1e-4)
    arguments = parser.parse_args()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()

    validation, test, training = read_batches(arguments)
    for seed, head in enumerate(arguments.heads):
        model = make_model(arguments)
        classes = model.config.vocab_size
        if head != "own":
            hf.patch(model, exact=head == "exact", num_samples=classes // int(head) if head.isdigit() else None)
        torch.manual_seed(seed)
        start = time.process_time()
        train(model, training, arguments.lr)
        seconds = (time.process_time() - start) / len(training)
        unseen = torch.cat([batch["input_ids"] for batch in training]).flatten().bincount(minlength=classes) == 0
        chosen_on, (perplexity, mass) = evaluate(model, validation, unseen)[0], evaluate(model, test, unseen)
        print(
            f"{head}: perplexity {chosen_on:.2f} on validation and {perplexity:.2f} on test text, {mass:.1%} on tokens "
            f"unseen in training, {seconds:.3f} processor seconds a step",
            flush=True,
        )


if __name__ == "__main__":
    main()
