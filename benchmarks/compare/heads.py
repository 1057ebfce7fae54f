"""Times a language model's head under hf.patch, and sampled_scores, beside their fastest forms in PyTorch."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from measure import extra_megabytes
from torch import Tensor, nn
from workloads import DEVICE, WORKLOADS, Problem, race

import torch_sampled as ts

ROWS, FEATURES, CLASSES = 4096, 768, 50_257


class Head(nn.Module):
    """A language model without its trunk."""

    def __init__(self) -> None:
        super().__init__()
        self.linear = nn.Linear(FEATURES, CLASSES, bias=False, device=DEVICE)

    def get_output_embeddings(self) -> nn.Linear:
        return self.linear

    def forward(self, hidden: Tensor, labels: Tensor) -> tuple[Tensor]:
        return (F.cross_entropy(self.linear(hidden), labels),)


def heads() -> None:
    hidden = torch.randn(ROWS, FEATURES, device=DEVICE, requires_grad=True)
    labels = (1 / torch.arange(1.0, CLASSES + 1, device=DEVICE)).multinomial(ROWS, replacement=True)

    def step(head: Head, model: Callable[[Tensor, Tensor], tuple[Tensor]] | None = None) -> None:
        torch.autograd.grad((model or head)(hidden, labels)[0], [hidden, head.linear.weight])

    def chunked(hidden: Tensor, labels: Tensor) -> tuple[Tensor]:
        return (F.linear_cross_entropy(hidden, plain.linear.weight, labels, options=nn.LinearCrossEntropyOptions()),)

    plain = Head()
    calls: dict[str, Callable[[], object]] = {
        "hf.patch": partial(step, ts.hf.patch(Head())),
        "hf.patch(exact=True)": partial(step, ts.hf.patch(Head(), exact=True)),
        "Linear + cross_entropy": partial(step, plain),
        "the same, compiled": partial(step, plain, torch.compile(plain)),
        "F.linear_cross_entropy": partial(step, plain, chunked),
    }
    calls["the same, compiled"]()
    megabytes = {name: extra_megabytes(call) for name, call in calls.items()}
    print(f"A head of N = {ROWS}, D = {FEATURES} and V = {CLASSES}, forward + backward:")
    for name, seconds in race(calls, rounds=3, seconds=2).items():
        print(f"  {name}: {seconds:.2f} s, {megabytes[name]:.0f} MB")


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
