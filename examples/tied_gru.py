"""Swaps a sampled loss into a recurrent language model with a tied table, and plots perplexity against seconds."""

import argparse
import math
import re
import time
from collections import Counter
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_sampled as ts

SIZE, LENGTH, BATCH = 64, 16, 64


class Model(nn.Module):
    def __init__(self, counts: Tensor) -> None:
        super().__init__()
        self.embedding = nn.Embedding(len(counts), SIZE)
        nn.init.normal_(self.embedding.weight, std=SIZE**-0.5)  # A tied table needs small scores to start from.
        self.gru = nn.GRU(SIZE, SIZE, batch_first=True)
        self.output = nn.Linear(SIZE, len(counts))
        self.output.weight = self.embedding.weight
        self.output.bias = nn.Parameter(((counts + 1) / (counts + 1).sum()).log())
        self.criterion: nn.Module | None = None

    def forward(self, text: Tensor) -> Tensor:
        hidden, _ = self.gru(self.embedding(text[:, :-1]))
        if not self.training:  # Exact, whichever loss trains.
            return ts.functional.full_cross_entropy(hidden, self.output.weight, self.output.bias, text[:, 1:])
        if self.criterion is not None:
            return self.criterion(hidden, text[:, 1:])
        return F.cross_entropy(self.output(hidden).flatten(0, 1), text[:, 1:].flatten())  # What it replaces.


def read_text() -> Tensor:
    text = (Path(__file__).parent / "data" / "austen.txt").read_text(encoding="utf-8")
    words = re.findall(r"\w+|[^\w\s]", text.lower())
    ids = {word: id for id, (word, _) in enumerate(Counter(words).most_common())}
    return torch.tensor([ids[word] for word in words]).unfold(0, LENGTH + 1, LENGTH)


def train(
    model: Model, text: Tensor, held_out: Tensor, seconds: float, steps: float
) -> tuple[list[float], list[float]]:
    """Returns the seconds of training so far, and the exact perplexity, at the start and at eight points."""
    optimizer = ts.optim.LazyAdam(model.parameters(), lr=5e-3)
    batches = torch.Generator().manual_seed(0)  # Both models see the same text, whatever the sampler draws.
    times, perplexities = [], []
    spent, taken = 0.0, 0
    for point in range(9):
        model.train()
        start = time.perf_counter() - spent
        while max(spent / seconds, taken / steps) < point / 8:
            optimizer.zero_grad()
            model(text[torch.randint(len(text), (BATCH,), generator=batches)]).backward()
            optimizer.step()
            spent, taken = time.perf_counter() - start, taken + 1
        with torch.no_grad():
            perplexities.append(model.eval()(held_out).exp().item())
        times.append(spent)
    return times, perplexities


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15, help="to train each model for")
    parser.add_argument("--steps", type=int, help="to train each model for, in place of --seconds")
    parser.add_argument("--output", default="tied_gru.png")
    arguments = parser.parse_args()

    limits = (math.inf, arguments.steps) if arguments.steps else (max(arguments.seconds, 1e-9), math.inf)

    text = read_text()
    training, held_out = text[:-1000], text[-1000:]
    counts = training.flatten().bincount(minlength=int(text.max()) + 1)
    for name, sampled in [("torch-sampled", True), ("full softmax", False)]:
        torch.manual_seed(0)
        model = Model(counts)
        if sampled:
            model.criterion = ts.LinearCrossEntropyLoss.from_linear(model.output)
        times, perplexities = train(model, training, held_out, *limits)
        print(f"{name}: perplexity {perplexities[-1]:.1f}, from {perplexities[0]:.1f}, after {times[-1]:.1f} s")
        plt.plot(times, perplexities, marker="o", label=name)
    plt.xlabel("seconds of training")
    plt.ylabel("held-out perplexity")
    plt.legend()
    plt.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
