"""Times LinearCrossEntropyLoss beside the exact losses, forward and backward.

Ours is the mean of a new loss's first 200 calls, so its upkeep counts. The exact losses take turns with it. The row for
distilgpt2 needs transformers.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from workloads import DEVICE, autocast_is_usable

import torch_sampled as ts

CALLS, TURNS = 200, 4
HEADER = (
    "| case | V x D x N | scored | ms | times our exact loss | times the fastest PyTorch |\n|---|---|--:|--:|--:|--:|"
)
Loss = Callable[[Tensor, Tensor], Tensor]
Case = tuple[nn.Linear, list[tuple[Tensor, Tensor]]]


@torch.no_grad()
def distilgpt2() -> Case:
    """Its table, and its hidden states for four batches of the bundled novels."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name, text = "distilbert/distilgpt2", (Path(__file__).parents[2] / "examples/data/austen.txt").read_text()
    pieces = torch.tensor(AutoTokenizer.from_pretrained(name)(text, verbose=False)["input_ids"]).unfold(0, 129, 129)
    model: Any = AutoModelForCausalLM.from_pretrained(name)
    batches = pieces[torch.randperm(len(pieces))[:128]].split(32)
    return model.lm_head, [
        (model.transformer(each[:, :-1])[0].flatten(0, 1), each[:, 1:].flatten()) for each in batches
    ]


def random(classes: int, features: int, rows: int, sharpness: float = 1) -> Case:
    """A new Linear. With a high sharpness each row is sure of some class, and no router can tell which."""
    zipf = torch.arange(1.0, classes + 1).reciprocal()
    batches = [(sharpness * torch.randn(rows, features), zipf.multinomial(rows, replacement=True)) for _ in range(4)]
    return nn.Linear(features, classes, bias=False), batches


CASES: dict[str, Callable[[], Case]] = {
    "distilgpt2": distilgpt2,
    "small": lambda: random(10_000, 64, 1024),
    "medium": lambda: random(50_000, 256, 1024),
    "large": lambda: random(1_000_000, 64, 512),
    "sure": lambda: random(30_000, 32, 256, sharpness=20),
    "few-rows": lambda: random(50_000, 128, 32),
    "few-of-both": lambda: random(5_000, 64, 32),
}


def measure(name: str, case: Case, autocast: bool) -> None:
    linear, batches = case[0].to(DEVICE), [(x.to(DEVICE).requires_grad_(), y.to(DEVICE)) for x, y in case[1]]
    ours = ts.LinearCrossEntropyLoss.from_linear(linear.train())
    torch.compiler.reset()

    def plain(x: Tensor, y: Tensor) -> Tensor:
        return F.cross_entropy(linear(x).float(), y)

    def seconds(loss: Loss, call: int) -> float:
        x, y = batches[call % len(batches)]
        start = time.perf_counter()
        with torch.autocast(DEVICE.type, torch.bfloat16, enabled=autocast):
            value = loss(x, y)
        torch.autograd.grad(value, [x, linear.weight])[0][0, 0].item()
        return time.perf_counter() - start

    exact: dict[str, Loss] = {
        "ours": lambda x, y: ts.functional.full_cross_entropy(x, linear.weight, None, y),
        "plain": plain,
        "compiled": torch.compile(plain, dynamic=False),
    }
    if hasattr(nn, "LinearCrossEntropyOptions"):
        options = nn.LinearCrossEntropyOptions()
        exact["chunked"] = lambda x, y: F.linear_cross_entropy(x, linear.weight, y, options=options)
    first = {form: min(seconds(loss, call) for call in range(2)) for form, loss in exact.items()}
    fastest = min(list(exact)[1:], key=first.__getitem__)
    times: dict[str, list[float]] = {"ours": [], fastest: []}
    total = share = 0.0
    for call in range(CALLS):
        total, share = total + seconds(ours, call), share + ours.share
        if call % (CALLS // TURNS) == 0:
            for form, found in times.items():  # In runs, as ours is, so that few calls find another's caches.
                found += [seconds(exact[form], each) for each in range(1 if first["ours"] > 0.1 else CALLS // TURNS)]
    mean, (own, theirs) = total / CALLS, map(statistics.mean, times.values())
    sizes = f"{linear.out_features:,} x {linear.in_features} x {len(batches[0][0]):,}"
    label = name + (", autocast" if autocast else "")
    figures = f"{share / CALLS:.1%} | {mean * 1e3:.1f} | {own / mean:.2f} | {theirs / mean:.2f} ({fastest})"
    print(f"| {label} | {sizes} | {figures} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}")
    print(HEADER)
    for name in parser.parse_args().cases or CASES:
        autocasts = (False, True) if name == "distilgpt2" and autocast_is_usable() else (False,)
        torch.manual_seed(0)
        case = CASES[name]()
        for autocast in autocasts:
            measure(name, case, autocast)


if __name__ == "__main__":
    main()
