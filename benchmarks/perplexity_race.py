"""Trains the model of examples/tied_gru.py on the same batches with each loss. Prints a table, and draws a plot."""

import argparse
import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torch_sampled as ts

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "examples"))

from tied_gru import LENGTH, Model, train  # noqa: E402

FULL, DEFAULT = "Linear + cross_entropy", "LinearCrossEntropyLoss"
LOSSES = [FULL, DEFAULT, "SampledSoftmaxLoss", "NCELoss", "ImportanceSampledLoss"]


def make_model(loss: str, counts: Tensor) -> Model:
    torch.manual_seed(0)
    model = Model(counts)
    if loss == DEFAULT:
        model.criterion = ts.LinearCrossEntropyLoss.from_linear(model.output)
    elif loss != FULL:
        model.embedding.sparse = True
        options = {"self_normalize": True} if loss == "NCELoss" else {}
        model.criterion = getattr(ts, loss).from_linear(model.output, ts.UnigramSampler(counts), sparse=True, **options)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs=2, type=Path, help="for training and held out, a sentence a line")
    parser.add_argument("--steps", type=int, default=320)
    parser.add_argument("--output", type=Path, default=ROOT / "docs/images/race.png")
    arguments = parser.parse_args()
    if arguments.steps < 1:
        parser.error("--steps must be at least 1")

    texts = [path.read_text(encoding="utf-8").replace("\n", " <eos> ").split() for path in arguments.texts]
    ids = {word: id for id, word in enumerate(sorted(set().union(*texts)))}
    training, held_out = (torch.tensor([ids[word] for word in text]).unfold(0, LENGTH + 1, LENGTH) for text in texts)
    counts = training.flatten().bincount(minlength=len(ids))

    _, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
    print("| loss | seconds | perplexity |\n|---|--:|--:|")
    for loss in LOSSES:
        times, perplexities = train(make_model(loss, counts), training, held_out, math.inf, arguments.steps)
        print(f"| `{loss}` | {times[-1]:.1f} | {perplexities[-1]:.1f} |", flush=True)
        if loss in (FULL, DEFAULT):
            axes.plot(times[1:], perplexities[1:], marker="o", label=loss)
    axes.set(xlabel="seconds of training", ylabel="held-out perplexity", xlim=(0, None))
    axes.set_title(f"The same {arguments.steps} batches, {len(ids):,} classes", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    plt.savefig(arguments.output, dpi=120)


if __name__ == "__main__":
    main()
