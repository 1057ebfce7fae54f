"""The workloads, and how they are timed."""

import itertools
import os
import statistics
import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

import torch_sampled as ts

DEVICE = torch.device(os.environ.get("SAMPLED_BENCHMARK_DEVICE") or "cpu")
BATCHES = 8


class Workload(NamedTuple):
    rows: int
    features: int
    classes: int
    groups: int
    samples: int

    @property
    def flops(self) -> int:
        return 6 * self.rows * (self.samples + 1) * self.features


WORKLOADS = {
    "lm-100k": Workload(2048, 256, 100_000, 1, 1024),
    "lm-1b": Workload(2560, 512, 793_471, 1, 8192),
    "lm-grouped": Workload(2048, 256, 100_000, 32, 256),
    "rec-1m": Workload(4096, 128, 1_000_000, 4096, 128),
    "pairs": Workload(8192, 100, 68_296, 8192, 5),
    "tiny": Workload(8, 32, 10_000, 1, 16),
}


class Batch(NamedTuple):
    target: Tensor
    samples: Tensor
    sample_log_q: Tensor
    target_log_q: Tensor


class Problem:
    """A table and some batches. Batches take turns, so that one's rows are not in cache from the step before."""

    def __init__(self, workload: Workload, dtype: torch.dtype = torch.float32) -> None:
        rows, features, classes, groups, samples = workload
        torch.manual_seed(0)
        self.sampler = ts.UnigramSampler(1 / torch.arange(1.0, classes + 1)).to(DEVICE)
        ids = torch.arange(classes, device=DEVICE)
        self.input = torch.randn(rows, features, device=DEVICE).to(dtype).requires_grad_()
        # Repeating a block is many times as quick as drawing a large table.
        self.weight = (
            (torch.randn(1000, features, device=DEVICE) / features**0.5).to(dtype)[ids % 1000].requires_grad_()
        )
        self.bias = self.sampler.log_prob(ids).to(dtype)[:, None].clone().requires_grad_()
        batches = []
        for _ in range(BATCHES):
            target = self.sampler(ids[0], rows).samples[0]
            drawn = self.sampler(target, samples, groups=groups)
            batches.append(Batch(target, drawn.samples, drawn.sample_log_q.float(), drawn.target_log_q.float()))
        self.batches = itertools.cycle(batches)

    def clear(self) -> None:
        self.input.grad = self.weight.grad = self.bias.grad = None


Loss = Callable[[Problem, Batch], Tensor]


def our_loss(problem: Problem, batch: Batch) -> Tensor:
    return ts.functional.sampled_softmax_loss(problem.input, problem.weight, problem.bias, *batch, sparse=True)


def clock() -> float:
    if DEVICE.type != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter()


class Trainer:
    """Takes steps, and notes the seconds of forward + backward and of the whole step."""

    def __init__(self, problem: Problem, loss: Loss, optimizer: torch.optim.Optimizer) -> None:
        self.problem, self.loss, self.optimizer = problem, loss, optimizer
        self.seconds: list[tuple[float, float]] = []

    def step(self) -> None:
        batch = next(self.problem.batches)
        start = clock()
        self.loss(self.problem, batch).backward()
        middle = clock()
        self.optimizer.step()
        self.problem.clear()
        self.seconds.append((middle - start, clock() - start))

    def median(self, part: int) -> float:
        """Of forward + backward (0) or the step (1), without the first step, which allocates and compiles."""
        return statistics.median(seconds[part] for seconds in self.seconds[1:])


def our_trainer(problem: Problem) -> Trainer:
    return Trainer(problem, our_loss, ts.optim.LazyAdam([problem.weight, problem.bias], lr=1e-5))


def run_for(seconds: float, call: Callable[[], object]) -> list[float]:
    """The durations of calls, at least one, that fill ``seconds``."""
    durations: list[float] = []
    while sum(durations) < seconds:
        start = clock()
        call()
        durations.append(clock() - start)
    return durations


def race(calls: dict[str, Callable[[], object]], rounds: int = 3, seconds: float = 0.2) -> dict[str, float]:
    """Median seconds of each call. They take turns, so that a noisy moment falls on all of them."""
    durations: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            durations[name] += run_for(seconds, call)
    return {name: statistics.median(values) for name, values in durations.items()}


def product_rate(dtype: torch.dtype) -> float:
    """Floating-point operations a second."""
    size = 512 if DEVICE.type == "cpu" else 8192
    left, right = torch.randn(2, size, size, device=DEVICE, dtype=dtype)
    return 2 * size**3 / race({"mm": partial(torch.mm, left, right)})["mm"]


@cache
def autocast_is_usable() -> bool:
    """A processor without the instructions multiplies bfloat16 so slowly that nobody would train with it."""
    return product_rate(torch.bfloat16) > product_rate(torch.float32) / 2
