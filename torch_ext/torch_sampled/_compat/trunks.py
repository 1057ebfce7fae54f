"""The gradient that a sharded layer gives to its trunk, the model below it.

The layer's loss is that of all ranks' rows, so the trunk needs the sum of the ranks' gradients. DistributedDataParallel
and FSDP take their mean. Where they do, the layer makes up for it.
"""

from typing import Any

import torch
from torch import Tensor
from torch.distributed._composable_state import _module_state_mapping

from torch_sampled._ops import ops


def _is_averaged(input: Tensor, ranks: int) -> bool:
    """It also undoes a hook of the caller's that multiplies the gradient by ``ranks``."""
    return bool(ops._join_trunk(input, ranks, len(_module_state_mapping) > 0))


class _Multiplied(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, input: Tensor, ranks: int) -> Tensor:
        ctx.input, ctx.ranks = input, ranks
        return input.view_as(input)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        if ctx.input is not None:  # The caller's hook may have come after the forward pass.
            _is_averaged(ctx.input, ctx.ranks)
            ctx.input = None  # A loss that is kept must not keep it.
        return grad * ctx.ranks, None


class Trunk:
    """One object serves one layer."""

    _averaged = False

    def join(self, input: Tensor, ranks: int) -> Tensor:
        """``input``, with a gradient that is right for the trunk."""
        # A reentrant checkpoint calls the layer again in the backward pass, with an input that is cut from the trunk.
        if torch._C._current_graph_task_id() == -1:
            self._averaged = ranks > 1 and isinstance(input, Tensor) and _is_averaged(input, ranks)
        return _Multiplied.apply(input, ranks) if self._averaged else input
