"""A next-word model whose output table is divided among processes.

    torchrun --standalone --nproc-per-node 2 examples/sharded.py --checkpoints checkpoints

Run it again with more steps, at any number of processes, and it goes on from its last checkpoint.
"""

import argparse
import os
import re
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

import torch_sampled as ts
from torch_sampled.distributed import ShardedSampledSoftmaxLoss, load_checkpoint, save_checkpoint, sparse_allreduce_hook

CONTEXT, FEATURES, BATCH, HELD_OUT = 3, 64, 1024, 4096


def read_tokens(path: Path) -> Tensor:
    """The text as ids. They follow the alphabet, not frequency, so that the slices have about the same mass."""
    words = re.findall(r"[\w']+", path.read_text(encoding="utf-8").lower())
    if len(words) < 2 * HELD_OUT:
        raise SystemExit(f"{path} has {len(words)} words, but this example needs {2 * HELD_OUT}.")
    ids = {word: index for index, word in enumerate(sorted(set(words)))}
    return torch.tensor([ids[word] for word in words])


def train(args: argparse.Namespace, rank: int, ranks: int) -> None:
    torch.manual_seed(0)
    tokens = read_tokens(args.text)
    windows = tokens.unfold(0, CONTEXT + 1, 1)
    training, held_out = windows[:-HELD_OUT], windows[-HELD_OUT:].tensor_split(ranks)[rank]
    counts = training[:, -1].bincount(minlength=int(tokens.max()) + 1)

    # Every rank has a copy of the trunk, and a slice of the head.
    embedding = nn.Embedding(len(counts), FEATURES, sparse=True)
    nn.init.normal_(embedding.weight, std=0.1)
    trunk = nn.Sequential(embedding, nn.Flatten(), nn.Linear(CONTEXT * FEATURES, FEATURES), nn.Tanh())
    head = ShardedSampledSoftmaxLoss(FEATURES, counts.tensor_split(ranks)[rank], 128, power=1.0, smoothing=1.0)
    model = nn.ModuleDict({"trunk": trunk, "head": head})
    replicated = DistributedDataParallel(trunk)
    replicated.register_comm_hook(None, sparse_allreduce_hook)  # NCCL needs it for the embedding.
    optimizer = ts.optim.LazyAdam(model.parameters(), lr=0.01)

    def report(step: int) -> None:
        with torch.no_grad():
            loss = head.eval()(trunk(held_out[:, :-1]), held_out[:, -1])
        head.train()
        if rank == 0:
            print(f"step {step}: held-out perplexity {loss.exp():.1f}", flush=True)

    first = 0
    if args.checkpoints and (complete := sorted(args.checkpoints.glob("step-*/.metadata"))):
        first, rng_state = load_checkpoint(complete[-1].parent, model, optimizer)
        torch.set_rng_state(rng_state)
    report(first)

    for step in range(first + 1, args.steps + 1):
        batch = training[torch.randint(len(training), (BATCH,)).tensor_split(ranks)[rank]]
        optimizer.zero_grad()
        head(replicated(batch[:, :-1]), batch[:, -1]).backward()
        optimizer.step()
        if step % 100 == 0 or step == args.steps:
            report(step)
            if args.checkpoints:
                path = args.checkpoints / f"step-{step:09}"
                save_checkpoint(path, model, optimizer, extra=(step, torch.get_rng_state()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--text", type=Path, default=Path(__file__).parent / "data" / "austen.txt")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--checkpoints", type=Path, help="a folder to save to and resume from")
    parser.add_argument("--init-method", default="env://", help="how the processes find each other")
    args = parser.parse_args()
    if "RANK" not in os.environ:
        parser.error("start this program with torchrun")
    if not args.text.is_file():
        parser.error(f"{args.text} is not a file")
    rank, ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    dist.init_process_group("gloo", args.init_method, timedelta(minutes=2), ranks, rank)
    train(args, rank, ranks)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
