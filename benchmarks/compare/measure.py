"""Takes the measurements that are named as arguments, and prints them as JSON. run.py starts it."""

import ctypes
import gc
import itertools
import json
import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from bare import bare_operations
from peers import peers
from torch import nn
from workloads import BATCHES, DEVICE, WORKLOADS, Problem, Trainer, Workload, our_loss, our_trainer, race, run_for

import torch_sampled as ts


def extra_megabytes(call: Callable[[], object]) -> float:
    """How far the process's resident memory rises during a call that starts without scratch. Linux only."""

    def status(key: str) -> int:
        return int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    gc.collect()
    ts.release_scratch()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    call()
    return (status("VmHWM") - before) * 1024 / 1e6


def training(name: str) -> dict[str, Any]:
    workload = WORKLOADS[name]
    problem = Problem(workload)
    table = [problem.weight, problem.bias]
    optimizers = {
        "sparse": torch.optim.SparseAdam(table, lr=1e-5),
        "dense": torch.optim.Adam(table, lr=1e-5, fused=True),
    }
    trainers = {}
    for peer, loss in peers(per_row=workload.groups == workload.rows).items():
        batch = next(problem.batches)
        torch.testing.assert_close(loss(problem, batch), our_loss(problem, batch), rtol=1e-4, atol=1e-4)
        trainers[peer] = Trainer(problem, loss, optimizers["sparse" if "sparse" in peer else "dense"])
        trainers[peer].step()
        run_for(0.2, trainers[peer].step)

    # Peers that are far behind in both measures leave the race.
    best = [min(trainer.median(part) for trainer in trainers.values()) for part in (0, 1)]
    racers = {key: t for key, t in trainers.items() if any(t.median(part) < 1.5 * best[part] for part in (0, 1))}
    ours = our_trainer(problem)
    ours.step()
    race({key: trainer.step for key, trainer in (racers | {"ours": ours}).items()}, rounds=7, seconds=0.2)

    result: dict[str, Any] = {"ours": [ours.median(0), ours.median(1)], "peer": [], "peer_name": []}
    for part in (0, 1):
        seconds, peer = min((trainer.median(part), key) for key, trainer in racers.items())
        result["peer"].append(seconds)
        result["peer_name"].append(peer)
    if name == "rec-1m" and DEVICE.type == "cpu":
        result["megabytes"] = [extra_megabytes(t.step) for t in (ours, trainers[result["peer_name"][1]])]
    return result


def backward(problem: Problem, loss: Callable[[], torch.Tensor]) -> None:
    loss().backward()
    problem.clear()


def variants_of(workload: Workload) -> dict[str, float]:
    """The losses, options and dtypes differ so little that they take turns call by call."""
    problem = Problem(workload)
    tables = {torch.float32: (problem.input, problem.weight, problem.bias)}
    for dtype in (torch.bfloat16, torch.float16):
        input, weight, bias = (tensor.detach().to(dtype).requires_grad_() for tensor in tables[torch.float32])
        tables[dtype] = input, weight, bias

    def run(loss: Callable[..., torch.Tensor], arguments: int, dtype: torch.dtype, **options: Any) -> None:
        torch.autograd.grad(
            loss(*tables[dtype], *next(problem.batches)[:arguments], sparse=True, **options), tables[dtype]
        )

    def step(optimizer: torch.optim.Optimizer, dtype: torch.dtype, **options: Any) -> None:
        ts.functional.sampled_softmax_loss(*tables[dtype], *next(problem.batches), sparse=True, **options).backward()
        optimizer.step()
        for tensor in tables[dtype]:
            tensor.grad = None

    adam = {dtype: ts.optim.LazyAdam(table[1:], lr=1e-5) for dtype, table in tables.items()}
    softmax = partial(run, ts.functional.sampled_softmax_loss, 4)
    calls: dict[str, Callable[[], object]] = {
        "softmax": partial(softmax, torch.float32),
        "importance": partial(run, ts.functional.importance_sampled_loss, 3, torch.float32),
        "NCE": partial(run, ts.functional.nce_loss, 4, torch.float32),
        "negative": partial(run, ts.functional.negative_sampling_loss, 2, torch.float32),
        "temperature": partial(softmax, torch.float32, temperature=0.5),
        "and cosine": partial(softmax, torch.float32, temperature=0.5, cosine=True),
        "bfloat16": partial(softmax, torch.bfloat16),
        "float16": partial(softmax, torch.float16),
    }
    steps: dict[str, Callable[[], object]] = {
        "step": partial(step, adam[torch.float32], torch.float32),
        "cosine step": partial(step, adam[torch.float32], torch.float32, temperature=0.5, cosine=True),
        "bfloat16 step": partial(step, adam[torch.bfloat16], torch.bfloat16),
    }
    rounds = max(round(1.5 / race(calls | steps, rounds=1, seconds=1e-9)["softmax"]), 5)
    return race(calls, rounds, seconds=1e-9) | race(steps, rounds, seconds=1e-9)


def for_each_workload(measure: Callable[[Workload], dict[str, float]]) -> dict[str, dict[str, float]]:
    return {name: measure(workload) for name, workload in WORKLOADS.items() if name != "tiny"}


def bare_of(workload: Workload) -> dict[str, float]:
    problem = Problem(workload)
    turns = itertools.cycle([bare_operations(problem, next(problem.batches)) for _ in range(BATCHES)])
    ours = partial(backward, problem, lambda: our_loss(problem, next(problem.batches)))
    return race({"ours": ours, "bare": lambda: next(turns)()}, rounds=7)


def exact_calls(problem: Problem) -> dict[str, Callable[[], object]]:
    table = problem.input, problem.weight, problem.bias
    loss = partial(ts.functional.full_cross_entropy, *table, next(problem.batches).target)
    return {
        "evaluation": torch.no_grad()(loss),
        "with gradients": partial(backward, problem, loss),
        "topk": partial(ts.functional.topk, *table, 10),
    }


def exact_megabytes(problem: Problem) -> dict[str, float]:
    """Beyond the inputs and the results."""
    gradients = sum(tensor.nbytes for tensor in (problem.input, problem.weight, problem.bias)) / 1e6
    calls = exact_calls(problem).items()
    return {name: extra_megabytes(call) - (gradients if name == "with gradients" else 0) for name, call in calls}


def exact() -> dict[str, Any]:
    workload = WORKLOADS["lm-100k"]
    problem = Problem(workload)
    input, weight, target = problem.input, problem.weight, next(problem.batches).target

    def scores() -> torch.Tensor:
        return F.linear(input, weight, problem.bias[:, 0])

    def full() -> torch.Tensor:
        return F.cross_entropy(scores(), target)

    def chunked() -> torch.Tensor:
        return F.linear_cross_entropy(input, weight, target, options=nn.LinearCrossEntropyOptions())

    adaptive = nn.AdaptiveLogSoftmaxWithLoss(workload.features, workload.classes, [2000, 20_000], device=DEVICE)
    others: dict[str, Callable[[], object]] = {
        "peer evaluation": torch.no_grad()(full),
        "peer with gradients": partial(backward, problem, full),
        "peer topk": torch.no_grad()(lambda: scores().topk(10)),
        "linear_cross_entropy": partial(backward, problem, chunked),
        "adaptive softmax": partial(backward, problem, lambda: adaptive(input, target).loss),
    }
    result = {"seconds": race(exact_calls(problem) | others), "megabytes": exact_megabytes(problem)}
    return result | {"megabytes_1m": exact_megabytes(Problem(workload._replace(rows=256, classes=1_000_000)))}


def draws() -> dict[str, float]:
    rows, _, classes, groups, samples = WORKLOADS["rec-1m"]
    sampler = ts.UnigramSampler(1 / torch.arange(1.0, classes + 1)).to(DEVICE)
    target = torch.arange(rows, device=DEVICE)
    log_q = sampler.log_prob(torch.arange(classes, device=DEVICE))
    cumulative, log_q = log_q.exp().cumsum(0).float(), log_q.float()

    def by_search() -> object:
        ids = torch.searchsorted(cumulative, torch.rand(groups, samples, device=DEVICE)).clamp_(max=classes - 1)
        return ids, log_q[ids], log_q[target]

    counts = 1 / torch.arange(1.0, 10_000_001)
    ours = partial(sampler, target, samples, groups=groups)
    return race({"ours": ours, "peer": by_search, "build": partial(ts.UnigramSampler, counts)})


def scaling() -> dict[str, Any]:
    def steps(**workloads: Workload) -> dict[str, Any]:
        trainers = {name: our_trainer(Problem(workload)) for name, workload in workloads.items()}
        for trainer in trainers.values():
            trainer.step()
        seconds = race({name: trainer.step for name, trainer in trainers.items()}, rounds=9)
        return {name: [seconds[name], extra_megabytes(trainer.step)] for name, trainer in trainers.items()}

    base = WORKLOADS["lm-100k"]
    result = steps(few_classes=base._replace(classes=40_000), many_classes=base._replace(classes=4_000_000))
    result |= steps(few_rows=base, many_rows=base._replace(rows=10 * base.rows))
    wide = base._replace(samples=8192)  # Ten times its scores are too many to keep.
    result |= steps(few_wide_rows=wide, many_wide_rows=wide._replace(rows=10 * base.rows))

    problem = Problem(base._replace(rows=10 * base.rows))
    target, state = next(problem.batches).target, ts.functional.linear_cross_entropy_state(problem.weight)

    def routed(rows: int) -> None:
        operands = problem.input[:rows], problem.weight, None, target[:rows], state
        backward(problem, partial(ts.functional.linear_cross_entropy, *operands, num_samples=wide.samples))

    run_for(2, partial(routed, base.rows))  # A new state has more upkeep.
    for name, rows in {"few_routed_rows": base.rows, "many_routed_rows": 10 * base.rows}.items():
        call = partial(routed, rows)
        result[name] = [race({name: call}, rounds=5)[name], extra_megabytes(call)]

    threads = torch.get_num_threads()
    for name in ("lm-100k", "lm-1b"):
        problem = Problem(WORKLOADS[name])
        left, right = problem.input.detach(), problem.weight.detach()[: WORKLOADS[name].samples].T
        product = left @ right

        def on(count: int, call: Callable[[], object]) -> None:
            torch.set_num_threads(count)
            call()

        calls: dict[str, Callable[[], object]] = {
            "ours": partial(backward, problem, partial(our_loss, problem, next(problem.batches))),
            "mm": partial(torch.mm, left, right, out=product),
        }
        both: dict[str, Callable[[], object]] = {
            f"{key} {n}": partial(on, n, call) for key, call in calls.items() for n in (1, 2)
        }
        result[name] = race(both, rounds=15, seconds=0.1)
    torch.set_num_threads(threads)
    return result


if __name__ == "__main__":
    others: dict[str, Callable[[], Any]] = {
        "variants": partial(for_each_workload, variants_of),
        "bare": partial(for_each_workload, bare_of),
        "exact": exact,
        "draws": draws,
        "scaling": scaling,
    }
    results = {}
    for name in sys.argv[1:]:
        print(f"Measuring {name}", file=sys.stderr, flush=True)
        results[name] = others[name]() if name in others else training(name)
        gc.collect()
    print(json.dumps(results))
