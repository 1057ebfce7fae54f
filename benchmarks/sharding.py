"""Measures memory per rank and bytes sent per step, for the sharded layer and for DistributedDataParallel.

The ranks are gloo processes on loopback. Both figures are the operating system's, so this needs Linux.
"""

import argparse
import multiprocessing
import os
import tempfile
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_sampled as ts
from torch_sampled.distributed import ShardedSampledSoftmaxLoss

METHODS = ("sharded", "ddp-sparse", "ddp-sparse-no-sync", "ddp-dense")
WARM_UP = 2


def counter(file: str, name: str) -> int:
    lines = Path("/proc/self", file).read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def measure(rank: int, ranks: int, method: str, classes: int, args: argparse.Namespace, store: str, out: Any) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    dist.init_process_group("gloo", f"file://{store}", world_size=ranks, rank=rank)
    idle = counter("status", "VmRSS")

    # Zipf's law, with the classes dealt out to the slices in turn.
    def counts(owner: int) -> torch.Tensor:
        return 1 / torch.arange(owner + 1, classes + 1, ranks, dtype=torch.float64)

    layer: nn.Module
    if method == "sharded":
        layer = ShardedSampledSoftmaxLoss(args.features, counts(rank), args.samples)
    else:
        sampler = ts.UnigramSampler(torch.cat([counts(owner) for owner in range(ranks)]))
        layer = ts.SampledSoftmaxLoss(args.features, sampler, args.samples, sparse="sparse" in method)
        options: dict[str, Any] = {"forward_sync_buffers": False} if method == "ddp-sparse-no-sync" else {}
        layer = DistributedDataParallel(layer, gradient_as_bucket_view=method == "ddp-dense", **options)
    optimizer = ts.optim.LazyAdam(layer.parameters())

    for step in range(WARM_UP + args.steps):
        if step == WARM_UP:
            written = counter("io", "wchar")
        by_frequency = ts.functional.sample_log_uniform(torch.zeros(0).long(), classes, args.rows).samples[0]
        target = by_frequency % ranks * (classes // ranks) + by_frequency // ranks
        optimizer.zero_grad()
        layer(torch.randn(args.rows, args.features, requires_grad=True), target).backward()
        optimizer.step()
    dist.barrier()
    out.put(((counter("status", "VmHWM") - idle) * 1024, (counter("io", "wchar") - written) / args.steps))
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--classes", type=int, nargs="+", default=[1_200_000])
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--features", type=int, default=64)
    parser.add_argument("--rows", type=int, default=1024, help="of each rank")
    parser.add_argument("--samples", type=int, default=256)
    parser.add_argument("--steps", type=int, default=3)
    args = parser.parse_args()
    if any(classes % ranks for classes in args.classes for ranks in args.ranks):
        parser.error("each number of classes must be a multiple of each number of ranks")

    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch_sampled", "torch._dynamo"])
    print("| method | ranks | V | peak memory of a rank, MB | sent by a rank in a step, bytes |\n|---|---|---|---|---|")
    for method in args.methods:
        for ranks in args.ranks:
            for classes in args.classes:
                out = context.SimpleQueue()
                with tempfile.TemporaryDirectory() as folder:
                    arguments = (ranks, method, classes, args, f"{folder}/store", out)
                    torch.multiprocessing.start_processes(measure, arguments, ranks, start_method="forkserver")
                memory, sent = map(max, zip(*(out.get() for _ in range(ranks)), strict=True))
                print(f"| {method} | {ranks} | {classes:,} | {memory / 1e6:,.0f} | {sent:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
