"""Where this process stands among others."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

Group = Any
"""A process group, or None for the default one."""

_GROUPS: ContextVar[Sequence[Group] | None] = ContextVar("groups", default=None)


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def default_stream() -> int:
    """The stream of draws of this process. Ranks differ in it, so they draw differently from one seed."""
    return dist.get_rank() if is_distributed() else 0


@contextmanager
def among(groups: Sequence[Group]) -> Iterator[None]:
    """Has the functions below run over each of ``groups`` in turn, in place of the default group."""
    token = _GROUPS.set(groups)
    try:
        yield
    finally:
        _GROUPS.reset(token)


def is_among() -> bool:
    return _GROUPS.get() is not None


def _groups() -> Sequence[Group]:
    groups = _GROUPS.get() if is_distributed() else ()
    return [None] if groups is None else groups


def device_types(group: Group) -> list[str]:
    """Where the tensors of a collective may be. A group of NCCL alone takes none on the CPU."""
    return [pair.split(":")[0] for pair in dist.get_backend_config(group).split(",")]


def carrier(group: Group, device: torch.device) -> torch.device:
    """Where tensors of ``device`` travel: there, if the group takes it."""
    types, members = device_types(group), group or dist.group.WORLD
    return device if device.type in types else getattr(members, "bound_device_id", None) or torch.device(types[0])


def most_of_ranks(numbers: Sequence[int], device: torch.device) -> Sequence[int]:
    """The largest that any rank has, of each number."""
    for group in _groups():
        largest = torch.tensor(numbers, dtype=torch.int64, device=carrier(group, device))
        dist.all_reduce(largest, dist.ReduceOp.MAX, group)
        numbers = largest.tolist()
    return numbers


def from_all_ranks(vector: Tensor) -> Tensor:
    """The vectors of all ranks end to end, so that every rank's sampler learns the same."""
    for group in _groups():
        device = carrier(group, vector.device)
        own = torch.tensor([len(vector)], device=device)
        sizes = [torch.empty_like(own) for _ in range(dist.get_world_size(group))]
        dist.all_gather(sizes, own, group)
        padded = torch.nn.functional.pad(vector, (0, int(max(sizes)) + 1 - len(vector))).to(device)
        parts = [torch.empty_like(padded) for _ in sizes]
        dist.all_gather(parts, padded, group)
        vector = torch.cat([part[: int(size)] for part, size in zip(parts, sizes, strict=True)]).to(vector.device)
    return vector
