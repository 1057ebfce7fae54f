"""Trains a small sequential recommender, and reports exact recall@10 and NDCG@10 on each user's last item.

The item before it is for validation, and chooses the epoch. Compare settings by that column.
"""

import argparse
import copy
import sys
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from histories import read_histories
from torch import Tensor, nn

import torch_sampled as ts

SETTINGS = ["full", "uniform", "in-batch-uncorrected", "in-batch", "mixed"]
SIZE, WINDOW, BATCH, SAMPLES, TEMPERATURE = 64, 8, 1024, 2048, 0.1


class Encoder(nn.Module):
    """Sums a user's last items, with learned weights for each age and feature. -1 is no item."""

    def __init__(self, num_items: int) -> None:
        super().__init__()
        self.items = nn.Embedding(num_items, SIZE, sparse=True)
        nn.init.normal_(self.items.weight, std=SIZE**-0.5)
        self.ages = nn.Parameter(0.7 ** torch.arange(WINDOW - 1.0, -1, -1)[:, None].repeat(1, SIZE))

    def forward(self, windows: Tensor) -> Tensor:
        vectors = self.items(windows.clamp(min=0)) * (windows >= 0)[..., None]
        return F.dropout((vectors * self.ages).sum(1), 0.2, self.training)


def make_sampler(setting: str, counts: Tensor) -> ts.Sampler:
    uniform = ts.UniformSampler(len(counts))
    if setting == "in-batch":
        return ts.InBatchSampler(counts)
    if setting == "in-batch-uncorrected":  # The common mistake: all items are taken to be equally frequent.
        return ts.InBatchSampler(torch.ones_like(counts))
    return ts.MixtureSampler([ts.InBatchSampler(counts), uniform]) if setting == "mixed" else uniform


def train(
    setting: str, examples: Tensor, validation: list[list[int]], num_items: int, epochs: int
) -> tuple[Encoder, ts.SampledLoss, float]:
    """Returns the model of the best epoch, and the seconds that the loss and the update took."""
    encoder = Encoder(num_items)
    sampler = make_sampler(setting, examples[:, -1].bincount(minlength=num_items))
    head = ts.SampledSoftmaxLoss(
        SIZE,
        sampler,
        SAMPLES,
        group_size=None,
        bias=False,
        embedding=encoder.items,
        cosine=True,
        temperature=TEMPERATURE,
    )
    optimizer = ts.optim.LazyAdagrad(encoder.parameters(), lr=0.1)
    seconds, best, kept = 0.0, 0.0, encoder.state_dict()
    for _ in range(epochs):
        encoder.train()
        for batch in examples[torch.randperm(len(examples))].split(BATCH):
            users = encoder(batch[:, :-1])
            optimizer.zero_grad()
            # The backward pass stops at the encoder only so that the clock can leave the encoder out.
            cut = users.detach().requires_grad_()
            seconds -= time.perf_counter()
            if setting == "full":
                scores = F.normalize(cut) / TEMPERATURE @ F.normalize(head.weight).T
                F.cross_entropy(scores, batch[:, -1]).backward()
            else:
                head(cut, batch[:, -1]).backward()
            seconds += time.perf_counter()
            users.backward(cut.grad)
            seconds -= time.perf_counter()
            optimizer.step()
            seconds += time.perf_counter()
        if validation and (ndcg := evaluate(encoder, head, validation)[1]) >= best:
            best, kept = ndcg, copy.deepcopy(encoder.state_dict())
    encoder.load_state_dict(kept)
    return encoder, head, seconds


def padded(history: list[int], length: int) -> list[int]:
    return [-1] * (length - len(history)) + history[-length:]


@torch.no_grad()
def evaluate(encoder: Encoder, head: ts.SampledLoss, histories: list[list[int]]) -> tuple[float, float]:
    """Ranks each user's last item among all those that the user had not seen. It loses every tie."""
    encoder.eval()
    ranks = []
    by_length = sorted(histories, key=len)
    for first in range(0, len(by_length), BATCH):
        batch = by_length[first : first + BATCH]
        items = torch.tensor([padded(history, max(len(batch[-1]), WINDOW + 1)) for history in batch])
        users = encoder(items[:, -WINDOW - 1 : -1])
        ranks.append(head.target_rank(users, items[:, -1], exclude=items[:, :-1], ties="worst"))
    rank = torch.cat(ranks).double()
    return (rank < 10).double().mean().item(), ((rank < 10) / (rank + 2).log2()).mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a table of interactions, or for each user a line of an id and items")
    parser.add_argument("--user", help="the table's column of users, by name or by number from 1")
    parser.add_argument("--item", help="its column of items")
    parser.add_argument("--time", help="its column of times, or none if the lines are in order")
    parser.add_argument("--negatives", nargs="+", choices=SETTINGS, default=["mixed"], help="settings to compare")
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--runs", type=int, default=3, help="how many seeds to average (default: 3)")
    parser.add_argument("--encoding", help="of the file (default: UTF-8, or as its byte-order mark says)")
    arguments = parser.parse_args()
    for name, least in [("epochs", 0), ("runs", 1)]:
        if getattr(arguments, name) < least:
            parser.error(f"--{name} must be at least {least}, but it is {getattr(arguments, name)}")
    try:
        columns = arguments.user, arguments.item, arguments.time
        histories, num_items = read_histories(arguments.file, arguments.encoding, *columns)
    except (OSError, ValueError, ImportError) as error:
        sys.exit(f"error: {error}")

    # A user with three items has none to spare for validation.
    validation = [history[:-1] for history in histories if len(history) > 3]
    training = [history[: max(len(history) - 2, 2)] for history in histories]
    # A row is a window of items and then the next one.
    examples = torch.tensor(
        [padded(h[max(end - WINDOW - 1, 0) : end], WINDOW + 1) for h in training for end in range(2, len(h) + 1)]
    )
    print(f"{len(histories)} users, {num_items} items, {len(examples)} examples; means of {arguments.runs} runs")
    print(f"{'negatives':22}{'recall@10':>10}{'NDCG@10':>10}{'loss and update':>18}  NDCG's range  validation NDCG")
    for setting in arguments.negatives:
        runs = []
        for seed in range(arguments.seed, arguments.seed + arguments.runs):
            torch.manual_seed(seed)
            encoder, head, seconds = train(setting, examples, validation, num_items, arguments.epochs)
            valid = evaluate(encoder, head, validation)[1] if validation else torch.nan
            runs.append([*evaluate(encoder, head, histories), seconds, valid])
        recall, ndcg, seconds, valid = torch.tensor(runs).mean(0).tolist()
        spread = max(run[1] for run in runs) - min(run[1] for run in runs)
        print(f"{setting:22}{recall:10.4f}{ndcg:10.4f}{seconds:16.1f} s{spread:14.4f}{valid:17.4f}", flush=True)


if __name__ == "__main__":
    main()
