"""Times whole layers, the deferred step and the exact gradient, each beside what it should be compared with."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from measure import backward, extra_megabytes
from peers import peers
from torch import nn
from workloads import DEVICE, WORKLOADS, Batch, Problem, Trainer, our_loss, race

import torch_sampled as ts


def report(title: str, calls: dict[str, Callable[[], object]], rounds: int = 9) -> None:
    """Gives each time relative to the first."""
    for call in calls.values():
        call()
    seconds = race(calls, rounds)
    print(f"{title}:")
    for name, value in seconds.items():
        print(f"  {name}: {value * 1e3:.3g} ms, {value / next(iter(seconds.values())):.2f}", flush=True)


def deferred_step(name: str) -> None:
    kinds: dict[str, Callable[..., ts.optim.LazyAdam | ts.optim.LazyAdagrad]] = {
        "LazyAdam": ts.optim.LazyAdam,
        "row-wise LazyAdagrad": partial(ts.optim.LazyAdagrad, rowwise=True),
    }
    for kind, make in kinds.items():
        steps: dict[str, Callable[[], object]] = {}
        for way in ("deferred", "ordinary"):
            problem = Problem(WORKLOADS[name])
            optimizer = make([problem.weight, problem.bias], lr=1e-5)
            if way == "deferred":
                optimizer.defer_gradients()
            steps[way] = Trainer(problem, our_loss, optimizer).step
        report(f"A step of {kind} on {name}", steps)
        print("  extra MB:", ", ".join(f"{extra_megabytes(step):.0f}" for step in steps.values()))


def default_layer() -> None:
    workload = WORKLOADS["lm-100k"]._replace(groups=16, samples=256)
    problem = Problem(workload)
    layer = ts.SampledSoftmaxLoss(workload.features, problem.sampler, sparse=True, device=DEVICE)
    log_q = problem.sampler.log_prob(torch.arange(workload.classes, device=DEVICE))
    cumulative, log_q = log_q.exp().cumsum(0).float(), log_q.float()

    def ours() -> None:
        layer(problem.input, next(problem.batches).target).backward()
        layer.zero_grad()
        problem.clear()

    def drawn() -> Batch:
        target = next(problem.batches).target
        places = torch.rand(workload.groups, workload.samples, device=DEVICE)
        samples = torch.searchsorted(cumulative, places).clamp_(max=workload.classes - 1)
        return Batch(target, samples, log_q[samples], log_q[target])

    calls: dict[str, Callable[[], object]] = {"SampledSoftmaxLoss": ours}
    for name, loss in peers(per_row=False).items():
        calls[name] = partial(backward, problem, partial(lambda loss: loss(problem, drawn()), loss))
    report("The default layer with its own draw at the sizes of lm-100k, forward + backward", calls)


def tiny_layer() -> None:
    rows, features, classes, _, samples = WORKLOADS["tiny"]
    input = torch.randn(rows, features, device=DEVICE, requires_grad=True)
    target = torch.arange(rows, device=DEVICE)
    linear = nn.Linear(features, samples + 1, device=DEVICE)
    layer = ts.SampledSoftmaxLoss(features, ts.UnigramSampler(torch.ones(classes)), samples, sparse=True, device=DEVICE)

    def step(loss: Callable[[], torch.Tensor], leaves: list[torch.Tensor]) -> None:
        loss().backward()
        for leaf in leaves:
            leaf.grad = None

    calls: dict[str, Callable[[], object]] = {
        "Linear + cross_entropy of as many classes as are scored": partial(
            step, lambda: F.cross_entropy(linear(input), target), [input, *linear.parameters()]
        ),
        "SampledSoftmaxLoss": partial(step, lambda: layer(input, target), [input, *layer.parameters()]),
    }
    report("A tiny call, forward + backward", calls)


def exact_gradient() -> None:
    problem = Problem(WORKLOADS["lm-100k"])
    input, weight = problem.input.detach(), problem.weight.detach()
    scores, grad_input, grad_weight = input @ weight.T, torch.empty_like(input), torch.empty_like(weight)

    def products() -> None:
        torch.mm(input, weight.T, out=scores)
        torch.mm(scores, weight, out=grad_input)
        torch.mm(scores.T, input, out=grad_weight)

    table = problem.input, problem.weight, problem.bias
    loss = partial(ts.functional.full_cross_entropy, *table, next(problem.batches).target)
    calls: dict[str, Callable[[], object]] = {
        "three matrix products": products,
        "full_cross_entropy": partial(backward, problem, loss),
        'with reduction="none"': partial(backward, problem, lambda: loss(reduction="none").mean()),
    }
    report("The exact loss on lm-100k, forward + backward", calls, rounds=5)


if __name__ == "__main__":
    deferred_step("rec-1m")
    default_layer()
    tiny_layer()
    exact_gradient()
