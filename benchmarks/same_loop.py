"""Trains a model under LinearCrossEntropyLoss and under the exact loss, from the same weights and batches.

The tasks lstm, gpt and distilgpt2 take a long English text, and graph takes a folder with WN18RR's train.txt.xz,
valid.txt.xz and test.txt.xz. It prints a line for each run. It measures quality, not speed.
"""

import argparse
import lzma
import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torch_sampled as ts

PRETRAINED = "distilbert/distilgpt2"
Rows = tuple[Tensor, Tensor]


def tokens_of(path: Path) -> Tensor:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(PRETRAINED, model_max_length=2**31)
    return torch.tensor(tokenizer(" ".join(path.read_text().split()))["input_ids"])


class Task(nn.Module):
    """Turns a batch of examples into hidden rows and their targets, for ``linear`` to score."""

    linear: nn.Linear
    examples: dict[str, Tensor]  # For "train", "valid" and "test".
    rate: float
    batch: int
    steps, decay, clip, warmup = 600, 0.1, 1.0, 1

    def measure(self, split: str) -> float:
        """The perplexity."""
        linear, parts = self.linear, map(self, self.examples[split].split(self.batch))
        losses = [
            ts.functional.full_cross_entropy(x, linear.weight, linear.bias, y, reduction="none") for x, y in parts
        ]
        return math.exp(torch.cat(losses).mean())


class FromScratch(Task):
    batch = 8

    def __init__(self, path: Path) -> None:
        super().__init__()
        train, held_out = tokens_of(path).tensor_split([-40_000])
        valid, test = held_out.unfold(0, 65, 64).chunk(2)
        self.examples = {"train": train.unfold(0, 65, 1), "valid": valid, "test": test}


class Lstm(FromScratch):
    """Tied and without a bias. Most of GPT-2's tokens never occur in one text."""

    rate = 5e-3

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.words, self.lstm = nn.Embedding(50_257, 64), nn.LSTM(64, 64, batch_first=True)
        self.linear = nn.Linear(64, 50_257, bias=False)
        self.linear.weight = self.words.weight
        nn.init.normal_(self.words.weight, std=0.125)

    def forward(self, text: Tensor) -> Rows:
        return self.lstm(self.words(text[:, :-1]))[0].flatten(0, 1), text[:, 1:].flatten()


class Gpt(FromScratch):
    rate, warmup = 2e-3, 30

    def __init__(self, path: Path) -> None:
        from transformers import GPT2Config, GPT2LMHeadModel

        super().__init__(path)
        plain: dict[str, Any] = {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0}
        model = GPT2LMHeadModel(GPT2Config(n_positions=64, n_embd=128, n_layer=2, n_head=4, **plain))
        self.trunk, self.linear = model.transformer, model.lm_head

    def forward(self, text: Tensor) -> Rows:
        return self.trunk(text[:, :-1])[0].flatten(0, 1), text[:, 1:].flatten()


class FineTuning(Task):
    steps, batch, rate, decay, warmup = 50, 4, 1e-4, 0.0, 5
    forward = Gpt.forward

    def __init__(self, path: Path) -> None:
        from transformers import AutoModelForCausalLM

        super().__init__()
        pieces = tokens_of(path).unfold(0, 129, 129)
        pieces = pieces[torch.randperm(len(pieces), generator=torch.Generator().manual_seed(0))]
        self.examples = dict(zip(("valid", "test", "train"), pieces.tensor_split([32, 96]), strict=True))
        plain = {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0}
        model = AutoModelForCausalLM.from_pretrained(PRETRAINED, activation_function="gelu_pytorch_tanh", **plain)
        self.trunk, self.linear = model.transformer, model.lm_head


class Classifier(Task):
    """Each row is sure of one class, and the classes are random points, so they form no clusters."""

    rate, batch = 2e-2, 1024

    def __init__(self, _: Path) -> None:
        super().__init__()
        points, shares = torch.randn(30_000, 32), torch.arange(1.0, 30_001).rsqrt()
        labels = shares.multinomial(1_032_768, replacement=True)
        rows = torch.cat([points[labels] + 0.8 * torch.randn(len(labels), 32), labels[:, None]], 1)
        self.examples = dict(zip(("valid", "test", "train"), rows.tensor_split([16_384, 32_768]), strict=True))
        self.trunk, self.linear = nn.Linear(32, 32), nn.Linear(32, 30_000)

    def forward(self, rows: Tensor) -> Rows:
        return self.trunk(rows[:, :-1]), rows[:, -1].long()


class Graph(Task):
    """ComplEx, with an inverse for each relation."""

    rate, batch, clip = 3e-2, 1024, math.inf

    def __init__(self, folder: Path) -> None:
        super().__init__()
        entities: dict[str, int] = defaultdict(lambda: len(entities))
        relations: dict[tuple[str, bool], int] = defaultdict(lambda: len(relations))
        self.examples, self.answers = {}, defaultdict(list)
        for split in ("train", "valid", "test"):
            triples = []
            for line in lzma.decompress((folder / f"{split}.txt.xz").read_bytes()).decode().splitlines():
                head, relation, tail = line.split()
                triples.append((entities[head], relations[relation, False], entities[tail]))
                triples.append((entities[tail], relations[relation, True], entities[head]))
            for first, link, second in triples:
                self.answers[first, link].append(second)
            self.examples[split] = torch.tensor(triples)
        self.linear, self.relations = nn.Linear(64, len(entities), bias=False), nn.Embedding(len(relations), 64)
        nn.init.normal_(self.linear.weight, std=0.05)

    def forward(self, triples: Tensor) -> Rows:
        pair = nn.functional.embedding(triples[:, 0], self.linear.weight), self.relations(triples[:, 1])
        head, relation = (torch.view_as_complex(each.unflatten(1, (-1, 2))) for each in pair)
        return torch.view_as_real(head * relation).flatten(1), triples[:, 2]

    def measure(self, split: str) -> float:
        """The mean reciprocal rank, with a query's other answers left out."""
        ranks = []
        for triples in self.examples[split].split(self.batch):
            x, y = self(triples)
            scores = self.linear(x)
            own = scores.gather(1, y[:, None])
            for row, (head, relation, _) in zip(scores, triples.tolist(), strict=True):
                row[self.answers[head, relation]] = -math.inf
            ranks.append((scores >= own).sum(1) + 1)
        return torch.cat(ranks).reciprocal().mean().item()


TASKS: dict[str, Callable[[Path], Task]] = {
    "lstm": Lstm,
    "gpt": Gpt,
    "distilgpt2": FineTuning,
    "classifier": Classifier,
    "graph": Graph,
}


def train(task: Task, seed: int, criterion: nn.Module | None) -> float:
    """Returns the mean share of the classes that were scored. None is the exact loss."""
    linear, examples, batches = task.linear, task.examples["train"], torch.Generator().manual_seed(seed)
    optimizer = torch.optim.AdamW(task.train().parameters(), task.rate, weight_decay=task.decay, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / task.warmup, 1, 3 * (1 - step / task.steps))
    )
    shares = []
    for _ in range(task.steps):
        x, y = task(examples[torch.randint(len(examples), (task.batch,), generator=batches)])
        loss = criterion(x, y) if criterion else ts.functional.full_cross_entropy(x, linear.weight, linear.bias, y)
        loss.backward()
        nn.utils.clip_grad_norm_(task.parameters(), task.clip)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
        shares.append(getattr(criterion, "share", 1))
    return sum(shares) / len(shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--losses", nargs="+", choices=["exact", "ours"], default=["exact", "ours"])
    parser.add_argument("--steps", type=int, help="in place of the task's own number")
    arguments = parser.parse_args()
    if arguments.data is None and arguments.task != "classifier":
        parser.error(f"{arguments.task} needs the path of its data")
    for seed in arguments.seeds:
        for loss in arguments.losses:
            torch.manual_seed(seed)
            task = TASKS[arguments.task](arguments.data)
            task.steps = arguments.steps or task.steps
            share = train(task, seed, None if loss == "exact" else ts.LinearCrossEntropyLoss.from_linear(task.linear))
            with torch.no_grad():
                valid, test = (task.eval().measure(split) for split in ("valid", "test"))
            run = f"{arguments.task}, {task.steps} steps, seed {seed}, {loss}"
            print(f"{run}: valid {valid:.5g}, test {test:.5g}, {share:.1%} of the classes", flush=True)


if __name__ == "__main__":
    main()
