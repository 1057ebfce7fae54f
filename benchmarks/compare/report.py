"""Checks every path on one device against float64, times LinearCrossEntropyLoss, and prints both as tables.

`scripts/gpu report` runs it on the GPU if there is one.
"""

import itertools
import runpy
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import linear_cross_entropy as default_loss
import torch
from precisions import PRECISIONS
from torch import Tensor
from workloads import DEVICE

import torch_sampled as ts

REFERENCE = runpy.run_path(str(Path(__file__).parents[2] / "tests/python/reference.py"))
ROUTED = runpy.run_path(str(Path(__file__).parents[2] / "tests/python/routed_models.py"))
ROWS, FEATURES, CLASSES = 300, 72, 2000
HEADS = {"GPT-2": (50_257, 768, 8192), "Llama": (128_256, 4096, 8192), "items": (1_000_000, 128, 1024)}  # V, D and N.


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


def routed_error(dtype: torch.dtype, autocast: bool) -> float:
    """Of the default loss and its gradients, on a draw that the device has made."""
    problem = REFERENCE["make_problem"](ROWS, FEATURES, 5 * CLASSES, dtype=dtype).to(DEVICE)
    batch = problem.input, problem.weight, problem.bias, problem.target
    drawn = ROUTED["draw"](*batch, ts.functional.linear_cross_entropy_state(problem.weight), 5)
    results = []
    for device, stored, products in (
        (DEVICE, dtype, torch.bfloat16 if autocast else dtype),
        (torch.device("cpu"), torch.float64, torch.float64),
    ):
        leaves = [tensor.to(device, stored, copy=True).requires_grad_() for tensor in batch[:3]]
        input = leaves[0].to(torch.promote_types(stored, torch.float32))
        rest = (tensor.to(device) for tensor in (problem.target, *drawn))
        loss = ROUTED["routed_loss"](input, *leaves[1:], *rest, product_type=products)
        results.append([loss.detach(), *torch.autograd.grad(loss, leaves)])
    return torch.tensor(list(map(distance, *results))).max().item()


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
    paths: dict[str, Callable[[torch.dtype, bool], float]] = {"LinearCrossEntropyLoss": routed_error}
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
    print(f"\nLinearCrossEntropyLoss on a new Linear, forward and backward:\n\n{default_loss.HEADER}")
    for name, sizes in (HEADS if DEVICE.type != "cpu" else {"small": (10_000, 64, 1024)}).items():
        torch.manual_seed(0)
        default_loss.measure(name, default_loss.random(*sizes), autocast=DEVICE.type != "cpu")
    sys.exit(not right)
