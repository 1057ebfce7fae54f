"""All that the ranks say to each other about a table."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_sampled._process import carrier

# Every call opens with a message of this length, so that ranks in different calls can still tell each other so.
_HEADER = 5


class _AllToAll(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, sent: list[int], received: list[int], group: Any) -> Tensor:
        ctx.way_back = (received, sent, group)
        result = rows.new_empty(sum(received), *rows.shape[1:])
        dist.all_to_all_single(result, rows.contiguous(), received, sent, group)
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return _AllToAll.apply(grad, *ctx.way_back), None, None, None


class Ranks:
    """A process group. ``rows`` is always the number of rows in each rank's batch."""

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self.group, self.own, self.size = group, dist.get_rank(group), dist.get_world_size(group)
        if self.own < 0:
            raise ValueError(f"process_group must include this process, rank {dist.get_rank()}, but it does not.")

    def gather(self, tensor: Tensor, rows: list[int]) -> Tensor:
        """The rows of all ranks, end to end. A row's gradient is the sum of all ranks' gradients for it."""
        copies = tensor.expand(self.size, *tensor.shape).flatten(0, 1)
        return _AllToAll.apply(copies, [len(tensor)] * self.size, rows, self.group)

    def hand_back(self, results: Tensor, rows: list[int]) -> Tensor:
        """Sends a result for each gathered row to the rank that it came from, which gets ``[ranks, rows, ...]``."""
        own = rows[self.own]
        return _AllToAll.apply(results, rows, [own] * self.size, self.group).unflatten(0, (self.size, own))

    def share(self, numbers: Sequence[float], device: torch.device) -> Tensor:
        """``[len(numbers), ranks]``, in float64 on the CPU. They travel on ``device``, if the group takes it."""
        device = carrier(self.group, device)
        return self.gather(torch.tensor([numbers], dtype=torch.float64, device=device), [1] * self.size).cpu().T

    def agree(self, name: str, check: Callable[[], tuple[str, Sequence[float]]], device: torch.device) -> Tensor:
        """Opens a call. ``check`` gives a description, which must be the same on all ranks, and numbers to share.

        An error on one rank is raised on all of them, since the others would otherwise wait for it.
        """
        error, numbers = None, [0.0] * _HEADER
        try:
            text, own = check()
            numbers[: len(own) + 1] = zlib.crc32(text.encode()), *own
        except Exception as caught:
            error, text, numbers[0] = caught, str(caught), -1
        shared = self.share(numbers, device)
        codes = shared[0].tolist()
        if error is None and len(set(codes)) == 1:
            return shared[1:]

        texts = [""] * self.size
        dist.all_gather_object(texts, text, self.group)
        if -1 in codes:
            raise ValueError(f"{name}, on rank {codes.index(-1)}: {texts[codes.index(-1)]}") from error
        other = next(rank for rank, code in enumerate(codes) if code != codes[0])
        raise ValueError(
            f"{name}: all ranks must make the same call, but rank 0 has {texts[0]} and rank {other} has {texts[other]}."
        )
