"""Trains an LSTM language model from scratch with one loss, and prints its exact perplexities.

Runs of one seed share their first weights, their batches and their dropout, so they differ in the loss alone.
"""

import argparse
import math
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_sampled as ts

SIZE, DROPOUT, STREAMS, LENGTH, RATE = 200, 0.1, 32, 32, 6e-3


class Model(nn.Module):
    def __init__(self, counts: Tensor, loss: str) -> None:
        super().__init__()
        self.embedding = nn.Embedding(len(counts), SIZE)
        nn.init.normal_(self.embedding.weight, std=SIZE**-0.5)
        self.lstm = nn.LSTM(SIZE, SIZE)
        kind = ts.NCELoss if loss == "nce" else ts.SampledSoftmaxLoss
        self.head = kind(SIZE, ts.UnigramSampler(counts, smoothing=1), embedding=self.embedding)

    def forward(self, tokens: Tensor, state: tuple[Tensor, ...] | None) -> tuple[Tensor, tuple[Tensor, ...]]:
        hidden, last = self.lstm(F.dropout(self.embedding(tokens), DROPOUT, self.training), state)
        return F.dropout(hidden, DROPOUT, self.training), tuple(part.detach() for part in last)


def batches(tokens: Tensor) -> list[tuple[Tensor, Tensor]]:
    streams = tokens[: len(tokens) // STREAMS * STREAMS].view(STREAMS, -1).T.contiguous()
    return list(zip(streams[:-1].split(LENGTH), streams[1:].split(LENGTH), strict=True))


@torch.no_grad()
def perplexity(model: Model, tokens: Tensor) -> float:
    model.eval()
    state, losses = None, []
    for input, target in batches(tokens):
        hidden, state = model(input, state)
        losses.append(model.head(hidden, target).expand(target.numel()))
    return math.exp(torch.cat(losses).mean())


def train(model: Model, tokens: Tensor, arguments: argparse.Namespace) -> None:
    data, head = batches(tokens), model.head
    optimizer = torch.optim.Adam(model.parameters(), RATE, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, arguments.epochs * len(data))
    draws, state = torch.Generator().manual_seed(arguments.seed), None
    for input, target in data * arguments.epochs:
        hidden, state = model(input, state)
        if arguments.loss == "full":
            assert head.bias is not None
            loss = F.cross_entropy(F.linear(hidden, head.weight, head.bias[:, 0]).flatten(0, 1), target.flatten())
        else:
            groups = math.ceil(target.numel() / arguments.group_size)
            loss = head(hidden, target, head.sampler(target, arguments.samples, groups=groups, generator=draws))
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs=3, type=Path, help="for training, validation and the test, a sentence a line")
    parser.add_argument("--loss", choices=["full", "softmax", "nce"], default="softmax")
    parser.add_argument("--samples", type=int, default=256)
    parser.add_argument("--group-size", type=int, default=128)
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    texts = [path.read_text(encoding="utf-8").replace("\n", " <eos> ").split() for path in arguments.texts]
    ids = {word: id for id, word in enumerate(sorted(set().union(*texts)))}
    training, validation, test = (torch.tensor([ids[word] for word in text]) for text in texts)
    torch.manual_seed(arguments.seed)
    model = Model(training.bincount(minlength=len(ids)), arguments.loss)
    start = time.process_time()
    train(model, training, arguments)
    print(
        f"{time.process_time() - start:.0f} processor seconds, perplexity {perplexity(model, validation):.1f} on "
        f"validation text and {perplexity(model, test):.1f} on test text"
    )


if __name__ == "__main__":
    main()
