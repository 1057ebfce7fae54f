"""Parameters that ``fully_shard`` has spread over ranks. The ops take plain tensors only.

torch.distributed.tensor is slow to import, so it waits for the first DTensor.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def is_spread(tensor: object) -> bool:
    return hasattr(tensor, "device_mesh")


def local(tensor: Any) -> Tensor:
    """This rank's part, which shares the tensor's memory."""
    return tensor.to_local() if is_spread(tensor) else tensor


def whole(tensor: Any) -> Any:
    """All of a parameter, which every rank must ask for. Its gradient is the mean of the ranks', as FSDP's is."""
    if not is_spread(tensor):
        return tensor
    from torch.distributed.tensor import Partial

    if not torch.is_grad_enabled():  # Torch 2.11 would detach it in place, and has no rule for that.
        with torch.inference_mode(False):
            tensor = tensor.detach()
    return tensor.full_tensor(grad_placements=[Partial("avg")] * tensor.device_mesh.ndim)


def replicated(values: Tensor, mesh: Any) -> Tensor:
    """``values``, which every rank has, as a tensor that can meet the sharded ones."""
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(values, mesh)


def spread_like(values: Tensor, like: Any) -> Tensor:
    """``values``, divided among the ranks as ``like`` is. Plain values are taken from the first rank."""
    if not is_spread(like):
        return whole(values)
    from torch.distributed.tensor import DTensor, distribute_tensor

    if isinstance(values, DTensor):
        return values.redistribute(like.device_mesh, like.placements)
    return distribute_tensor(values.detach(), like.device_mesh, like.placements)


def empty_rows(param: Any, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """Room for a number for each element of a sharded parameter, or for each row, on the rank that holds it."""
    like = param.detach()
    if shape != param.shape:
        if not all(place.is_replicate() or getattr(place, "dim", None) == 0 for place in like.placements):
            raise ValueError(
                f"rowwise needs whole rows on each rank, but a parameter is placed as {like.placements}. "
                "Shard it on dimension 0, or give its group rowwise=False."
            )
        like = like.sum(tuple(range(1, like.dim())))
    return torch.empty_like(like, dtype=dtype, memory_format=torch.contiguous_format)


def overwrite(parameter: Tensor, fill: Callable[[Tensor], object]) -> None:
    """Has ``fill`` write every element of a parameter, as if one process held it."""
    if not is_spread(parameter):
        fill(parameter)
    elif not parameter.is_meta:
        values = local(parameter).new_empty(parameter.shape)
        fill(values)
        local(parameter).copy_(local(spread_like(values, parameter)))


def or_neutral(part: Tensor, order: float) -> Tensor:
    """A rank may hold no element, and some orders have no norm of nothing. This then gives one that adds nothing."""
    return part if part.numel() > 0 else part.new_full((1,), torch.inf if order < 0 else 0)


def joint_norms(by_rank: Tensor, order: float) -> Tensor:
    """The norms of whole tensors, from those of their parts, ``[ranks, tensors]``."""
    return by_rank.sum(0) if order == 0 else torch.linalg.vector_norm(by_rank, order, dim=0)


def norms(tensors: list[Any], order: float, norm: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """The norm of each tensor, as plain tensors. Those that are spread alike share one exchange."""
    result = [norm(tensor) for tensor in tensors if not is_spread(tensor)]
    layouts: dict[Any, list[Tensor]] = {}
    for tensor in filter(is_spread, tensors):
        from torch.distributed.tensor import DTensor, Replicate, Shard

        part = or_neutral(local(tensor), order)
        placements = tuple(Replicate() if place.is_replicate() else Shard(0) for place in tensor.placements)
        layouts.setdefault((tensor.device_mesh, placements), []).append(norm(part))
    for layout, parts in layouts.items():
        by_rank = DTensor.from_local(torch.stack(parts)[None], *layout).full_tensor()
        result.extend(joint_norms(by_rank, order))
    return result
