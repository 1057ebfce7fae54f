"""Checks, without a GPU, that the torch_sampled on the path loads and has its CUDA kernels."""

import torch

import torch_sampled

OPS = [
    "_draw",
    "_sampled_loss",
    "_sampled_scores",
    "_sum_samples",
    "_sampled_backward",
    "_lazy_adam_rows",
    "_lazy_adagrad_rows",
]

missing = [
    name
    for name in OPS
    if not getattr(torch.ops.sampled, name).default.has_kernel_for_dispatch_key(torch.DispatchKey.CUDA)
]
if missing:
    raise SystemExit(f"{torch_sampled.__path__[0]} has no CUDA kernel for {', '.join(missing)}.")
print(f"{torch_sampled.__path__[0]} loads, and has CUDA kernels for {', '.join(OPS)}.")
