"""Draws the README's plot: the model of examples/tied_gru.py, trained on the same batches with each softmax."""

import argparse
import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "examples"))

from tied_gru import LENGTH, Model, train  # noqa: E402


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs=2, type=Path, help="for training and held out, a sentence a line")
    parser.add_argument("--steps", type=int, default=640)
    parser.add_argument("--output", type=Path, default=ROOT / "docs/images/race.png")
    arguments = parser.parse_args()
    if arguments.steps < 1:
        parser.error("--steps must be at least 1")

    texts = [path.read_text(encoding="utf-8").replace("\n", " <eos> ").split() for path in arguments.texts]
    ids = {word: id for id, word in enumerate(sorted(set().union(*texts)))}
    training, held_out = (torch.tensor([ids[word] for word in text]).unfold(0, LENGTH + 1, LENGTH) for text in texts)
    counts = training.flatten().bincount(minlength=len(ids))

    _, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
    for name, sampled in [("torch-sampled", True), ("Linear + cross_entropy", False)]:
        torch.manual_seed(0)
        times, perplexities = train(Model(counts, sampled), training, held_out, math.inf, arguments.steps)
        result = f"{name}: {perplexities[-1]:.1f} after {times[-1]:.1f} s"
        print(result)
        axes.plot(times[1:], perplexities[1:], marker="o", label=result)
    axes.set(xlabel="seconds of training", ylabel="held-out perplexity", xlim=(0, None))
    axes.set_title(f"The same {arguments.steps} batches, {len(ids):,} classes", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    plt.savefig(arguments.output, dpi=120)


if __name__ == "__main__":
    main()
