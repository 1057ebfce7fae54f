"""Trains a sequential recommender, and reports exact recall@10 and NDCG@10 on each user's last item.

The item before it is for validation, and chooses the epoch. Compare settings by that column.
"""

import argparse
import copy
import math
import re
import sys
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from models import MODELS, SIZE, Model
from torch import Tensor

import torch_sampled as ts

SETTINGS = ["full", "exact", "uniform", "in-batch-uncorrected", "in-batch", "mixed"]
SAMPLES = 2048


def make_sampler(setting: str, counts: Tensor) -> ts.Sampler:
    uniform = ts.UniformSampler(len(counts))
    if setting == "in-batch":
        return ts.InBatchSampler(counts)
    return ts.MixtureSampler([ts.InBatchSampler(counts), uniform]) if setting == "mixed" else uniform


def padded(history: list[int], length: int) -> list[int]:
    return [-1] * (length - len(history)) + history[-length:]


def cut_examples(histories: list[list[int]], model: type[Model]) -> Tensor:
    """A row is a window and one more item. Each item but a user's first is a target in one row."""
    length = model.window + 1
    ends = [(history, end) for history in histories for end in reversed(range(len(history), 1, -model.outputs))]
    return torch.tensor([padded(history[max(end - length, 0) : end], length) for history, end in ends])


def targets_of(examples: Tensor, model: Model) -> Tensor:
    return examples[:, -model.outputs :][examples[:, -model.outputs - 1 : -1] >= 0]


def seen_before(windows: Tensor) -> Tensor:
    """For each real item, its window up to that item."""
    user, place = (windows >= 0).nonzero().T
    return windows[user].masked_fill(torch.arange(windows.size(1)) > place[:, None], -1)


def pytorch_loss(head: ts.SampledLoss, users: Tensor, targets: Tensor, seen: Tensor | None) -> Tensor:
    scores = F.normalize(users) / head.temperature @ F.normalize(head.weight).T
    if seen is not None:
        row, place = ((seen >= 0) & (seen != targets[:, None])).nonzero().T
        scores.detach()[row, seen[row, place]] = -torch.inf
    return F.cross_entropy(scores, targets)


def train(
    model: Model, setting: str, examples: Tensor, validation: list[list[int]], epochs: int, repeats: bool
) -> tuple[ts.SampledLoss, float, float]:
    """Leaves the model as in its best epoch. Returns the head, and the seconds of loss and update, and of all steps."""
    sampler = make_sampler(setting, targets_of(examples, model).bincount(minlength=model.items.num_embeddings))
    head = ts.SampledSoftmaxLoss(
        SIZE,
        sampler,
        SAMPLES,
        group_size=None,
        bias=False,
        embedding=model.items,
        cosine=True,
        temperature=model.temperature,
    ).train(setting != "exact")  # In eval(), the layer gives the full softmax.
    schedule = model.schedule(epochs * math.ceil(len(examples) / model.batch))
    loss_seconds, seconds, best, kept = 0.0, 0.0, 0.0, model.state_dict()
    for _ in range(epochs):
        model.train()
        seconds -= time.perf_counter()
        for batch in examples[torch.randperm(len(examples))].split(model.batch):
            users, targets = model(batch[:, :-1]), targets_of(batch, model)
            # Items that will not be recommended again need not be learned as negatives.
            seen = seen_before(batch[:, :-1]) if model.outputs > 1 and not repeats else None
            model.zero_grad()
            # The backward pass stops at the model only so that the clock can leave the model out.
            cut = users.detach().requires_grad_()
            loss_seconds -= time.perf_counter()
            if setting == "full":
                loss = pytorch_loss(head, cut, targets, seen)
            elif setting == "in-batch-uncorrected":  # The common mistake: the batch's items, with no log Q.
                drawn = ts.Candidates(targets.unique(), None, None)  # type: ignore[arg-type]
                loss = head(cut, targets, drawn, exclude=seen)
            else:
                loss = head(cut, targets, exclude=seen)
            loss.backward()
            loss_seconds += time.perf_counter()
            users.backward(cut.grad)
            loss_seconds -= time.perf_counter()
            schedule.optimizer.step()
            loss_seconds += time.perf_counter()
            schedule.step()
        seconds += time.perf_counter()
        if validation and (ndcg := evaluate(model, head, validation, repeats)[1]) >= best:
            best, kept = ndcg, copy.deepcopy(model.state_dict())
    model.load_state_dict(kept)
    return head, loss_seconds, seconds


@torch.no_grad()
def evaluate(model: Model, head: ts.SampledLoss, histories: list[list[int]], repeats: bool) -> tuple[float, float]:
    """Ranks each user's last item among all items, or without repeats among those unseen."""
    model.eval()
    ranks = []
    by_length = sorted(histories, key=len)
    for first in range(0, len(by_length), 1024):
        batch = by_length[first : first + 1024]
        items = torch.tensor([padded(history, max(len(batch[-1]), model.window + 1)) for history in batch])
        seen, target = items[:, :-1], items[:, -1]
        last = (seen[:, -model.outputs :] >= 0).sum(1).cumsum(0) - 1
        users = model(seen[:, -model.window :])[last]
        ranks.append(head.target_rank(users, target, exclude=None if repeats else seen, keep_targets=False))
    rank = torch.cat(ranks).double()
    return (rank < 10).double().mean().item(), ((rank < 10) / (rank + 2).log2()).mean().item()


def allows_repeats(choice: str, training: list[list[int]]) -> bool:
    share = 1 - sum(len(set(history)) for history in training) / sum(map(len, training))
    allowed = share > 0.01 if choice == "auto" else choice == "allow"
    effect = "allow: all items are ranked" if allowed else "exclude: seen items are left out, and a repeat is a miss"
    print(f"{share:.1%} of the training items are repeats. Using --repeats {effect}")
    return allowed


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a table of interactions, or for each user a line of an id and items")
    parser.add_argument("--user", help="the table's column of users, by name or by number from 1")
    parser.add_argument("--item", help="its column of items")
    parser.add_argument("--time", help="its column of times, or two as DATE+CLOCK, or none if the lines are in order")
    parser.add_argument("--time-format", help="as in strptime; or decimal or thousands, for what a mark in a number is")
    parser.add_argument("--model", choices=MODELS, default="sum")
    parser.add_argument(
        "--repeats",
        choices=["auto", "allow", "exclude"],
        default="auto",
        help="whether a user's earlier items are ranked (default: if over 1%% of the training items are repeats)",
    )
    parser.add_argument("--negatives", nargs="+", choices=SETTINGS, default=["mixed"], help="settings to compare")
    parser.add_argument("--epochs", type=int, help="default: 4 for sum, and 20 for sasrec")
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--runs", type=int, default=3, help="how many seeds to average (default: 3)")
    parser.add_argument("--encoding", help="of the file (default: UTF-8, or as its byte-order mark says)")
    arguments = parser.parse_args()
    if re.search(r"(%\w).*\1", arguments.time_format or ""):
        parser.error(f"--time-format {arguments.time_format} has a code twice. %m is the month, and %M the minute")
    if arguments.epochs is None:
        arguments.epochs = MODELS[arguments.model].epochs
    for name, least in [("epochs", 0), ("runs", 1)]:
        if getattr(arguments, name) < least:
            parser.error(f"--{name} must be at least {least}, but it is {getattr(arguments, name)}")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    try:
        from histories import read_histories  # It needs pandas.

        given = {name: getattr(arguments, name) for name in ("encoding", "user", "item", "time", "time_format")}
        histories, num_items = read_histories(arguments.file, **given)
    except (OSError, ValueError, ImportError) as error:
        sys.exit(f"error: cannot read {arguments.file}: {error}")

    # A user with three items has none to spare for validation.
    validation = [history[:-1] for history in histories if len(history) > 3]
    training = [history[: max(len(history) - 2, 2)] for history in histories]
    kind, repeats = MODELS[arguments.model], allows_repeats(arguments.repeats, training)
    examples = cut_examples(training, kind)
    print(f"{len(histories)} users, {num_items} items, {len(examples)} examples; means of {arguments.runs} runs")
    print("negatives              recall@10   NDCG@10   loss and update  whole steps  NDCG's range  validation NDCG")
    for setting in arguments.negatives:
        runs = []
        for seed in range(arguments.seed, arguments.seed + arguments.runs):
            torch.manual_seed(seed)
            model = kind(num_items)
            head, *seconds = train(model, setting, examples, validation, arguments.epochs, repeats)
            valid = evaluate(model, head, validation, repeats)[1] if validation else torch.nan
            runs.append([*evaluate(model, head, histories, repeats), *seconds, valid])
        recall, ndcg, part, whole, valid = torch.tensor(runs).mean(0).tolist()
        spread = max(run[1] for run in runs) - min(run[1] for run in runs)
        times = f"{part:16.1f} s{whole:11.1f} s"
        print(f"{setting:22}{recall:10.4f}{ndcg:10.4f}{times}{spread:14.4f}{valid:17.4f}", flush=True)


if __name__ == "__main__":
    main()
