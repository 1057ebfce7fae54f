"""The cross-entropy of a linear layer, which scores only as many classes as it needs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sampled._compat.compiler import draw
from torch_sampled._ops import ops


def linear_cross_entropy_state(weight: Tensor, saved: Sequence[Tensor] = ()) -> list[Tensor]:
    """A state for :func:`linear_cross_entropy` with a table of this shape, on this device.

    It is a copy of ``saved`` if that fits, and otherwise new. What its tensors hold is private, and may change in any
    release.
    """
    return ops.linear_cross_entropy_state(weight, list(saved))


def linear_cross_entropy(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    state: list[Tensor],
    *,
    reduction: str = "mean",
    ignore_index: int = -100,
    label_smoothing: float = 0.0,
    class_weight: Tensor | None = None,
    temperature: float = 1.0,
    softcap: float | None = None,
    z_loss: float = 0.0,
    num_samples: int | None = None,
) -> Tensor:
    """An estimate of ``F.cross_entropy(input @ weight.T / temperature + bias, target)``, with dense gradients.

    It updates ``state``. It is exact under ``no_grad``, with an empty state, and wherever that is cheaper.
    :class:`~torch_sampled.LinearCrossEntropyLoss` describes the arguments.

    Example:
        >>> import torch, torch_sampled as ts
        >>> weight = torch.zeros(10_000, 16, requires_grad=True)
        >>> state = ts.functional.linear_cross_entropy_state(weight)
        >>> ts.functional.linear_cross_entropy(torch.randn(512, 16), weight, None, torch.arange(512), state).backward()
    """
    return draw(
        ops.linear_cross_entropy,
        input,
        weight,
        bias,
        target,
        state,
        reduction=reduction,
        ignore_index=ignore_index,
        label_smoothing=label_smoothing,
        class_weight=class_weight,
        temperature=temperature,
        softcap=softcap,
        z_loss=z_loss,
        num_samples=num_samples,
    )


@torch.library.register_fake("sampled::_route")
def _route(input: Tensor, *arguments: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    *_, state, seed, _, room = arguments
    members, size = state[2], input.size(0) * room
    corrections = input.new_empty(2 * size, dtype=torch.float32)
    return members.new_empty(members.shape[1:]), members.new_empty(size), corrections, seed.new_empty(())
