"""Checks, without a GPU, that the torch_sampled on the path has its CUDA kernels, and the PTX files that are named."""

import re
import sys
from pathlib import Path

import torch

import torch_sampled

OPS = ["_draw", "_sampled_loss", "_sampled_scores", "_sum_samples", "_sampled_backward", "_update_rows"]

missing = [
    name
    for name in OPS
    if not getattr(torch.ops.sampled, name).default.has_kernel_for_dispatch_key(torch.DispatchKey.CUDA)
]
if missing:
    raise SystemExit(f"{torch_sampled.__path__[0]} has no CUDA kernel for {', '.join(missing)}.")

# The kernels that stream rows must read them 16 bytes at a time.
for path in map(Path, sys.argv[1:]):
    entries = re.split(r"\.entry ", path.read_text())[1:]
    for kernel in ("ScorePairsIf", "InputGradientIf", "TableGradientIf"):
        bodies = [entry for entry in entries if kernel in entry.partition("(")[0]]
        if not bodies or not all(re.search(r"ld\.[\w.:]*(v4\.[fbu]32|v2\.[bu]64)", body) for body in bodies):
            raise SystemExit(f"{path}: {kernel.removesuffix('If')} is missing or has no vector loads.")
print(f"{torch_sampled.__path__[0]} loads, and has CUDA kernels for {', '.join(OPS)}.")
