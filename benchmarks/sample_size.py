"""Shows what a fixed number of samples costs a hard case: the tied LSTM of same_loop.py, which has no bias.

It also prints what each loss reads on held-out text in train(), beside the true cross-entropy there.
"""

import argparse
from pathlib import Path

import torch
from same_loop import Lstm, train

import torch_sampled as ts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path, help="a long English text")
    parser.add_argument("--samples", type=int, nargs="+", default=[256, 1024, 4096, 16384])
    arguments = parser.parse_args()

    print("| loss | K | test perplexity | it reads | the cross-entropy |\n|---|--:|--:|--:|--:|")
    for samples in [None, *arguments.samples]:
        torch.manual_seed(0)
        task = Lstm(arguments.text)
        criterion: torch.nn.Module = ts.LinearCrossEntropyLoss.from_linear(task.linear)
        if samples:
            counts = task.examples["train"][:, -1].bincount(minlength=task.linear.out_features)
            criterion = ts.SampledSoftmaxLoss.from_linear(task.linear, ts.UnigramSampler(counts), samples)
        train(task, 0, criterion)
        rows = task(task.examples["test"][:32])
        reads, true = criterion(*rows).item(), criterion.eval()(*rows).item()
        with torch.no_grad():
            perplexity = task.measure("test")
        print(f"| `{type(criterion).__name__}` | {samples or ''} | {perplexity:.1f} | {reads:.2f} | {true:.2f} |")


if __name__ == "__main__":
    main()
