"""Layers whose classes are divided among the ranks of ``torch.distributed``, and their checkpoints.

A table that fits one machine needs no slices: the ordinary layers work inside ``DistributedDataParallel``,
where sparse gradients on NCCL take :func:`sparse_allreduce_hook`.
"""

from torch_sampled.distributed._checkpoint import load_checkpoint, save_checkpoint
from torch_sampled.distributed._hook import sparse_allreduce_hook
from torch_sampled.distributed._layer import ShardedLoss
from torch_sampled.distributed._losses import ShardedNCELoss, ShardedNegativeSamplingLoss, ShardedSampledSoftmaxLoss

__all__ = [
    "ShardedLoss",
    "ShardedNCELoss",
    "ShardedNegativeSamplingLoss",
    "ShardedSampledSoftmaxLoss",
    "load_checkpoint",
    "save_checkpoint",
    "sparse_allreduce_hook",
]

# Pickles name a class by its module, so they must name the public one.
for _name in __all__:
    globals()[_name].__module__ = __name__
