"""Times a language model's head under hf.patch, and sampled_scores, beside their fastest forms in PyTorch."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import torch
import torch.nn.functional as F
from measure import extra_megabytes
from torch import Tensor, nn
from workloads import DEVICE, WORKLOADS, Problem, race

import torch_sampled as ts

ROWS, FEATURES, CLASSES = 4096, 768, 50_257
HeadForm = Callable[[Tensor, Tensor], tuple[Tensor]]


class Head(nn.Module):
    """A language model without its trunk."""

    def __init__(self, linear: nn.Linear) -> None:
        super().__init__()
        self.linear = linear

    def get_output_embeddings(self) -> nn.Linear:
        return self.linear

    def forward(self, hidden: Tensor, labels: Tensor) -> tuple[Tensor]:
        return (F.cross_entropy(self.linear(hidden).float(), labels),)


def head_steps(
    rows: int, dtype: torch.dtype = torch.float32, autocast: bool = False
) -> dict[str, Callable[[], object]]:
    """Forward + backward of each form. Ours start with "patch"."""
    hidden = torch.randn(rows, FEATURES, device=DEVICE, dtype=dtype, requires_grad=True)
    labels = (1 / torch.arange(1.0, CLASSES + 1, device=DEVICE)).multinomial(rows, replacement=True)
    linear = nn.Linear(FEATURES, CLASSES, bias=False, device=DEVICE, dtype=dtype)
    forms: dict[str, HeadForm] = {
        "patch": ts.hf.patch(Head(linear)),
        "patch, V / 8": ts.hf.patch(Head(linear), num_samples=CLASSES // 8),
        "patch, exact": ts.hf.patch(Head(linear), exact=True),
        "Linear + cross_entropy": Head(linear),
        "the same, compiled": torch.compile(Head(linear), dynamic=False),
    }
    if hasattr(nn, "LinearCrossEntropyOptions"):
        options = nn.LinearCrossEntropyOptions()
        forms["F.linear_cross_entropy"] = lambda x, y: (F.linear_cross_entropy(x, linear.weight, y, options=options),)
    if DEVICE.type == "cuda" and find_spec("liger_kernel"):
        liger = import_module("liger_kernel.transformers").LigerFusedLinearCrossEntropyLoss()
        forms["Liger"] = lambda x, y: (liger(linear.weight, x, y),)
    if DEVICE.type == "cuda" and find_spec("cut_cross_entropy") and dtype != torch.float32:
        cut = import_module("cut_cross_entropy").linear_cross_entropy
        forms["Cut Cross-Entropy"] = lambda x, y: (cut(x, linear.weight, y),)

    def step(form: HeadForm) -> None:
        with torch.autocast(DEVICE.type, torch.bfloat16, enabled=autocast):
            loss = form(hidden, labels)[0]
        torch.autograd.grad(loss, [hidden, linear.weight])

    return {name: partial(step, form) for name, form in forms.items()}


def heads() -> None:
    calls = head_steps(ROWS)
    calls["the same, compiled"]()
    megabytes = {name: extra_megabytes(call) for name, call in calls.items()}
    print(f"A head of N = {ROWS}, D = {FEATURES} and V = {CLASSES}, forward + backward:")
    for name, seconds in race(calls, rounds=3, seconds=1).items():
        print(f"  {name}: {seconds:.3f} s, {megabytes[name]:.0f} MB", flush=True)


def scores() -> None:
    problem = Problem(WORKLOADS["rec-1m"])
    table = problem.input, problem.weight, problem.bias

    def by_product(input: Tensor, rows: Tensor, biases: Tensor) -> Tensor:
        return torch.baddbmm(biases, rows, input[:, :, None])[..., 0]

    def by_sum(input: Tensor, rows: Tensor, biases: Tensor) -> Tensor:
        return (rows * input[:, None]).sum(2) + biases[..., 0]

    def gathered(combine: Callable[..., Tensor], ids: Tensor) -> Tensor:
        return combine(problem.input, *(F.embedding(ids, tensor, sparse=True) for tensor in table[1:]))

    def step(score: Callable[[Tensor], Tensor]) -> None:
        result = score(next(problem.batches).samples)
        torch.autograd.grad(result, table, torch.ones_like(result))

    forms: dict[str, Callable[[Tensor], Tensor]] = {
        "sampled_scores": partial(ts.functional.sampled_scores, *table, sparse=True),
        "gather and baddbmm": partial(gathered, by_product),
        "gather and a compiled sum": partial(gathered, torch.compile(by_sum)),
    }
    ids = next(problem.batches).samples
    for form in forms.values():
        torch.testing.assert_close(form(ids), forms["sampled_scores"](ids), rtol=1e-4, atol=1e-4)
        step(form)
    print("The scores of rec-1m, forward + backward:")
    for name, seconds in race({name: partial(step, form) for name, form in forms.items()}, rounds=7).items():
        print(f"  {name}: {seconds * 1e3:.0f} ms")


if __name__ == "__main__":
    scores()
    heads()
