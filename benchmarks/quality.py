"""Runs the language-model example for the tables and the plot of docs/quality.md.

`speed` and `curves` take a large corpus, and the others Penn Treebank. Both are already split into words.
"""

import argparse
import itertools
import re
import statistics
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
Run = Callable[[str], str]
SMALL = "--min-count 1 --valid-words 100000 --hidden 64 --no-compare"


def run(train: str, valid: str, flags: str) -> str:
    program = str(ROOT / "build/examples/language_model")
    command = [program, train, "--valid", valid, "--tokenize", "whitespace", *flags.split()]
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout


def epochs(output: str) -> list[tuple[float, float]]:
    """The seconds of training and the exact perplexity after each epoch."""
    return [(float(s), float(p)) for s, p in re.findall(r"in ([\d.]+) s so far, perplexity (\S+)", output)]


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def speed(run: Run) -> None:
    print_row("classes", "loss", "words a second", "with LibTorch's full softmax", "speed-up", "perplexity")
    for limit, loss in itertools.product(["", "--max-classes 16383"], ["sampled-softmax", "importance"]):
        output = run(f"--min-count 5 --valid-words 40000 --epochs 1 --epoch-words 2000000 --loss {loss} {limit}")
        classes, *speeds = re.findall(r"(\d+) classes.*second: (\d+).*softmax: (\d+), so ([\d.]+)", output, re.DOTALL)[
            0
        ]
        print_row(classes, loss, *speeds, epochs(output)[-1][1])


def growth(run: Run) -> None:
    for min_ess in (3, 10):
        output = run(
            f"{SMALL.replace('100000', '2000')} --loss importance --min-ess {min_ess} --epochs 30 --epoch-words 100000"
        )
        sizes = [int(size) for size in re.findall(r"(\d+) classes scored", output)]
        plt.plot([(i + 1) / 10 for i in range(len(sizes))], sizes, label=f"min_ess = {min_ess}")
    plt.ylim(0)
    plt.xlabel("millions of words")
    plt.ylabel("classes scored for an average word")
    plt.legend()
    plt.savefig(ROOT / "docs/images/sample-size.png", dpi=70)


def curves(run: Run) -> None:
    print_row("group size", "K", "seconds", "perplexity", "its range over the seeds")
    for group_size, samples in [(0, 64), (0, 256), (0, 1024), (128, 64), (128, 256), (512, 256), (512, 1024)]:
        flags = f"--min-count 5 --hidden 64 --valid-words 10000 --epochs 3 --epoch-words 400000 --samples {samples}"
        seeds = [epochs(run(f"{flags} --no-compare --group-size {group_size} --seed {seed}")) for seed in (1, 2, 3)]
        seconds, perplexity = (
            [statistics.mean(e[part] for e in same) for same in zip(*seeds, strict=True)] for part in (0, 1)
        )
        last = [seed[-1][1] for seed in seeds]
        print_row(
            group_size or "batch",
            samples,
            f"{seconds[-1]:.1f}",
            f"{perplexity[-1]:.0f}",
            f"{min(last):.0f} to {max(last):.0f}",
        )
        label = f"K = {samples}, " + (f"groups of {group_size}" if group_size else "one draw a batch")
        plt.plot(seconds, perplexity, "o-" if group_size else "s--", label=label)
    plt.xlabel("seconds of training")
    plt.ylabel("exact held-out perplexity, mean of three seeds")
    plt.legend()
    plt.savefig(ROOT / "docs/images/quality.png", dpi=90)


def compare(settings: list[str], common: str, run: Run) -> None:
    print_row("flags", "perplexity after each epoch", "seconds", "effective sample size", "classes a row")
    for flags in settings:
        output = run(f"{SMALL} {common} {flags}")
        results = epochs(output)
        perplexities = [f"{perplexity:.1f}" for _, perplexity in results] + (
            ["diverged"] if "diverged" in output else []
        )
        ess = re.findall(r"sample size: ([\d.]+ of \d+)", output)
        scored = re.findall(r"(\d+) classes scored", output)[-1:]
        print_row(
            f"`{flags}`", ", ".join(perplexities), f"{results[-1][0]:.1f}" if results else "", "".join(ess), *scored
        )


PROPOSALS = [
    *(f"--sampler {name} --group-size 1" for name in ("unigram", "bigram", "trigram", "adaptive", "adaptive-bigram")),
    "--sampler unigram",
]
STUDIES: dict[str, Callable[[Run], None]] = {
    "speed": speed,
    "curves": curves,
    "growth": growth,
    "losses": partial(compare, [f"--loss {loss}" for loss in ("full", "sampled-softmax", "nce")], "--epochs 3"),
    "ess": partial(
        compare,
        ["--min-ess 0 --samples 16", "--min-ess 0 --samples 256", "--min-ess 3", "--min-ess 10"],
        "--epochs 3 --loss importance",
    ),
    "samplers": partial(compare, PROPOSALS, "--epochs 1 --samples 16"),
    "samplers-importance": partial(compare, PROPOSALS, "--epochs 1 --samples 16 --loss importance"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("train")
    parser.add_argument("valid")
    arguments = parser.parse_args()
    STUDIES[arguments.study](partial(run, arguments.train, arguments.valid))
