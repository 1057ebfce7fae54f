"""Sparse gradients under DistributedDataParallel, on a back end that reduces only dense tensors."""

from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_sampled.distributed._ranks import Ranks

# DistributedDataParallel compares a hook's annotations with the classes, which a torch without distributed lacks.
if TYPE_CHECKING or dist.is_available():
    from torch.distributed import GradBucket
else:
    GradBucket = Any


def sparse_allreduce_hook(
    process_group: "dist.ProcessGroup | None", bucket: GradBucket
) -> torch.futures.Future[Tensor]:
    """Averages sparse and dense gradients by collectives of dense tensors, which are all that NCCL has.

    Call ``replicated.register_comm_hook(replicated.process_group, sparse_allreduce_hook)`` before the first step.
    Each rank sends the rows that it touched, once each, to the others.
    """
    grad = bucket.buffer()
    if not grad.is_sparse:
        from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook

        return allreduce_hook(process_group, bucket)  # type: ignore[arg-type]
    ranks, grad = Ranks(process_group), grad.coalesce()
    rows = ranks.share([len(grad.values())], grad.device)[0].long().tolist()
    indices, values = ranks.gather(grad.indices().T, rows).T, ranks.gather(grad.values() / ranks.size, rows)
    # Every rank adds the same rows in the same order, so the copies of the table stay equal.
    mean = torch.sparse_coo_tensor(indices, values, grad.shape, check_invariants=False).coalesce()
    done: torch.futures.Future[Tensor] = torch.futures.Future()
    done.set_result(mean)
    return done
