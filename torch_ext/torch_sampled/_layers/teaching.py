"""Has a layer update its sampler when a backward pass through its loss ends.

An update in the forward pass would change the draw of a recomputed one, and would learn from held-out data that a
program scores in ``train()``.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_sampled._compat.compiler import is_exporting, run_time_op
from torch_sampled._compat.fsdp import groups_of
from torch_sampled._compat.steps import after_backward, in_backward, replicating_wrapper
from torch_sampled._process import Group
from torch_sampled._samplers.lessons import can_learn, is_taught, teach
from torch_sampled.functional._sampling import Candidates


@dataclass
class _Step:
    lessons: list[dict[str, Any]] = field(default_factory=list)
    groups: Sequence[Group] = ()  # The ranks that hold copies of the layer, and run this step too.
    waits: bool = False  # For a later step: under no_sync, the ranks do not meet.


_STEPS: weakref.WeakKeyDictionary[Any, _Step] = weakref.WeakKeyDictionary()


@run_time_op("open_step(Tensor loss, int serial) -> Tensor")
def _open_step(loss: Tensor, layer: Any) -> None:
    if not in_backward():
        step, wrapper = _STEPS.setdefault(layer, _Step()), replicating_wrapper()
        step.groups = groups_of(layer) if wrapper is None else [wrapper.process_group]
        step.waits = wrapper is not None and not wrapper.require_backward_grad_sync


@run_time_op(
    "close_step(Tensor grad, int serial, Tensor target, Tensor? context, Tensor? input, Tensor?[] drawn, "
    "bool unique) -> Tensor"
)
def _close_step(
    grad: Tensor, layer: Any, target: Tensor, context: Tensor | None, input: Tensor | None, drawn: Any, unique: bool
) -> None:
    if not is_taught(layer.sampler):
        return
    step = _STEPS.setdefault(layer, _Step())
    step.lessons.append(layer._lesson(input, target, Candidates._make([*drawn, unique]) if drawn else None, context))

    def finish() -> None:
        lessons, step.lessons = step.lessons, []
        if lessons:
            teach(layer.sampler, lessons, step.groups)

    if not step.waits:
        after_backward(finish)


class _Teaching(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loss: Tensor, serial: int, unique: bool, *batch: Tensor | None) -> Tensor:
        ctx.serial, ctx.unique, ctx.taught = serial, unique, False
        ctx.save_for_backward(*batch)
        result: Tensor = torch.ops.sampled_python.open_step(loss, serial)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        target, context, input, *drawn = ctx.saved_tensors
        if not ctx.taught:
            grad = torch.ops.sampled_python.close_step(
                grad.detach(), ctx.serial, target, context, input, drawn, ctx.unique
            )
        if not torch.compiler.is_compiling():
            ctx.taught = True  # A graph that is retained holds the same batch.
        return grad, *[None] * (5 + len(drawn))


def teaches(layer: Any) -> bool:
    """Whether the layer's losses go through :func:`with_lesson`. An exported graph holds its sampler as constants."""
    return can_learn(layer.sampler) and not is_exporting()


def with_lesson(
    layer: Any, loss: Tensor, input: Tensor, target: Tensor, drawn: Candidates | None, context: Tensor | None
) -> Tensor:
    """``loss``, whose backward pass has the sampler learn this batch. ``drawn`` is for one that needs weights."""
    unique, rest = (False, (None,)) if drawn is None else (drawn.unique, (input.detach(), *drawn[:3]))
    result: Tensor = _Teaching.apply(loss, layer._serial, unique, target, context, *rest)
    return result
