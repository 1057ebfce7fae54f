"""Checks every path on one device against float64, races the peers, and prints both as tables for a report.

`make report` runs it on the GPU if there is one. Arguments name the workloads to race, and are all of them by default.
"""

import itertools
import runpy
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from precisions import PRECISIONS, print_races
from torch import Tensor
from workloads import DEVICE, WORKLOADS

import torch_sampled as ts

REFERENCE = runpy.run_path(str(Path(__file__).parents[2] / "tests/python/reference.py"))
ROWS, FEATURES, CLASSES = 300, 72, 2000


def distance(actual: Tensor, expected: Tensor) -> float:
    return ((actual.cpu().double() - expected).norm() / expected.norm()).item()


def loss_error(name: str, groups: int, dtype: torch.dtype, autocast: bool) -> float:
    """The largest relative error among the loss and its gradients, dense and sparse, reduced and not."""
    errors = []
    for sparse, reduction in itertools.product([False, True], ["mean", "none"]):
        problem = REFERENCE["make_problem"](
            ROWS, FEATURES, CLASSES, groups, 90, dtype=dtype, sparse=sparse, reduction=reduction
        )
        ours = torch.autocast(DEVICE.type, torch.bfloat16, enabled=autocast)(REFERENCE["ours"])
        actual = REFERENCE["value_and_gradients"](ours, name, problem.to(DEVICE))
        expected = REFERENCE["value_and_gradients"](REFERENCE["formula"], name, problem.to(dtype=torch.float64))
        errors += [distance(actual[key], expected[key]) for key in expected]
    return torch.tensor(errors).max().item()


def scores_error(groups: int, dtype: torch.dtype, autocast: bool) -> float:
    """Of sampled_scores, or without groups of topk."""
    problem = REFERENCE["make_problem"](ROWS, FEATURES, CLASSES, groups, 90, dtype=dtype)
    scores, moved = REFERENCE["scores"](problem), problem.to(DEVICE)
    with torch.autocast(DEVICE.type, torch.bfloat16, enabled=autocast):
        if groups == 0:
            return distance(ts.functional.topk(moved.input, moved.weight, moved.bias, 9).values, scores.topk(9).values)
        actual = ts.functional.sampled_scores(moved.input, moved.weight, moved.bias, moved.samples)
    return distance(actual, scores.gather(1, problem.samples.repeat_interleave(ROWS // groups, 0)))


def update_error(
    kind: Callable[..., torch.optim.Optimizer], peer: Callable[..., torch.optim.Optimizer], dtype: torch.dtype, _: bool
) -> float:
    first, gradient = torch.randn(2, CLASSES, FEATURES).to(dtype)
    ours, theirs = first.to(DEVICE, copy=True), first.double()
    ours.grad, theirs.grad = gradient.to(DEVICE).to_sparse(1), gradient.double()
    kind([ours], lr=1.0).step()
    peer([theirs], lr=1.0).step()
    return distance(ours, theirs)


def draw_error(tiled: bool, unique: bool, *_: object) -> float:
    """One seed draws alike on every device."""
    sums = []
    for device in (DEVICE, "cpu"):
        sampler = ts.UnigramSampler(torch.arange(1.0, CLASSES + 1))
        drawn = (ts.TiledSampler(sampler) if tiled else sampler).to(device)(
            torch.arange(9, device=device), 90, groups=3, unique=unique, generator=torch.Generator().manual_seed(0)
        )
        sums.append(drawn.samples / drawn.sample_log_q.exp())
    return distance(*sums)


def print_checks() -> bool:
    paths: dict[str, Callable[[torch.dtype, bool], float]] = {}
    for name, (kind, groups) in itertools.product(REFERENCE["SAMPLED"], {"groups": 3, "rows": ROWS}.items()):
        paths[f"{name}, {kind}"] = partial(loss_error, name, groups)
    paths["full_cross_entropy"] = partial(loss_error, "full_cross_entropy", 1)
    for name, groups in {"sampled_scores, groups": 3, "sampled_scores, rows": ROWS, "topk": 0}.items():
        paths[name] = partial(scores_error, groups)
    paths["LazyAdam"] = partial(update_error, ts.optim.LazyAdam, torch.optim.Adam)
    paths["LazyAdagrad"] = partial(update_error, ts.optim.LazyAdagrad, torch.optim.Adagrad)
    for name, options in {"plain": (False, False), "unique": (False, True), "tiled": (True, False)}.items():
        paths[f"a {name} draw, beside the CPU's"] = partial(draw_error, *options)

    right = True
    print(f"| relative error against float64 | {' | '.join(PRECISIONS)} |\n|---|--:|--:|--:|")
    for name, check in paths.items():
        cells = []
        for precision, settings in PRECISIONS.items():
            try:
                error = check(*settings)
                cells.append(f"{error:.0e}" + ("" if error < (1e-4 if precision == "float32" else 2e-2) else " WRONG"))
            except RuntimeError as failure:
                cells.append(f"WRONG: {str(failure).splitlines()[0]}")
        right &= not any("WRONG" in cell for cell in cells)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return right


if __name__ == "__main__":
    kernels = torch.ops.sampled._draw.default.has_kernel_for_dispatch_key(torch.DispatchKey.CUDA)
    where = torch.cuda.get_device_name(DEVICE) if DEVICE.type == "cuda" else f"{DEVICE} ({ts.instruction_set()})"
    print(f"torch-sampled {ts.__version__}, CUDA kernels: {kernels}, torch {torch.__version__}, on {where}\n")
    right = print_checks()
    print()
    print_races(sys.argv[1:] or [*WORKLOADS, "head"])
    sys.exit(not right)
