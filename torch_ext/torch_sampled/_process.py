"""Where this process stands among others."""

import torch
import torch.distributed as dist
from torch import Tensor


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def default_stream() -> int:
    """The stream of draws of this process. Ranks differ in it, so they draw differently from one seed."""
    return dist.get_rank() if is_distributed() else 0


def from_all_ranks(vector: Tensor) -> Tensor:
    """The vectors of all ranks end to end, so that every rank's sampler learns the same."""
    if not is_distributed():
        return vector
    sizes = [vector.new_zeros(1, dtype=torch.int64) for _ in range(dist.get_world_size())]
    dist.all_gather(sizes, torch.tensor([len(vector)], device=vector.device))
    padded = torch.nn.functional.pad(vector, (0, int(max(sizes)) + 1 - len(vector)))
    parts = [torch.empty_like(padded) for _ in sizes]
    dist.all_gather(parts, padded)
    return torch.cat([part[: int(size)] for part, size in zip(parts, sizes, strict=True)])
