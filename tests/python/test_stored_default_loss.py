"""What each release stored of LinearCrossEntropyLoss.

Running this file stores a new release's. Old ones are never rewritten.
"""

import copy
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_sampled as ts

STORED = Path(__file__).parents[1] / "data" / "checkpoints"
V, D = 500, 4
OPTIONS = {"label_smoothing": 0.1, "temperature": 0.5, "num_samples": 128}
INPUT, TARGET = torch.arange(40.0 * D).view(40, D).sin(), torch.arange(40) % 7 * 50

for_each_release = pytest.mark.parametrize("release", ["0.4"])


def make_losses():
    return nn.ModuleList(
        [ts.LinearCrossEntropyLoss(D, V, **OPTIONS), ts.LinearCrossEntropyLoss.from_linear(nn.Linear(D, V), **OPTIONS)]
    )


def exact(weight, bias=None):
    return F.cross_entropy(F.linear(INPUT / 0.5, weight, bias), TARGET, label_smoothing=0.1).item()


def train(loss, parameters, steps=20):
    optimizer = torch.optim.SGD(parameters, 1)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(INPUT, TARGET).backward()
        optimizer.step()


@for_each_release
def test_a_checkpoint_loads_with_its_state(release):
    stored, losses = torch.load(STORED / release / "default_loss.pt", weights_only=True), make_losses()
    losses.load_state_dict(stored["state_dict"])
    assert losses[0].eval()(INPUT, TARGET).item() == pytest.approx(stored["exact"][0])
    assert [loss.share for loss in losses] == [128 / V] * 2


@for_each_release
def test_a_pickle_goes_on_training(release):
    expected = torch.load(STORED / release / "default_loss.pt")["exact"]
    losses = torch.load(STORED / release / "default_loss_pickles.pt", weights_only=False)
    for loss, before in zip(losses, expected, strict=True):
        assert loss.share == 128 / V
        assert torch.no_grad()(loss)(INPUT, TARGET).item() == pytest.approx(before)
        train(loss, loss.linear.parameters())
        assert exact(loss.linear.weight, loss.linear.bias) < before - 0.3


@pytest.mark.skipif(torch.__version__ < "2.16", reason="torch 2.16 exported them")
@for_each_release
def test_a_graph_goes_on_training_or_evaluates(release):
    before = torch.load(STORED / release / "default_loss.pt")["exact"][0]
    evaluates, trains = (torch.export.load(STORED / release / f"default_loss_{form}.pt2") for form in ("eval", "train"))
    assert evaluates.module()(INPUT, TARGET).item() == pytest.approx(before)
    loss = trains.module()
    assert exact(*loss.parameters()) == pytest.approx(before) != loss(INPUT, TARGET).item()
    train(loss, loss.parameters())
    assert exact(*loss.parameters()) < before - 0.3


if __name__ == "__main__":
    folder = STORED / ts.__version__.rsplit(".", 1)[0]
    torch.manual_seed(0)
    losses = make_losses()
    for loss in losses:
        train(loss, loss.linear.parameters(), 3)
        loss.linear.zero_grad()
    values = [exact(loss.linear.weight, loss.linear.bias) for loss in losses]
    with (folder / "default_loss.pt").open("xb") as file:
        torch.save({"state_dict": losses.state_dict(), "exact": values}, file)
    torch.save(losses, folder / "default_loss_pickles.pt")
    programs = {
        "train": torch.export.export(losses[0], (INPUT, TARGET)),
        "eval": torch.export.export(copy.deepcopy(losses[0]).eval(), (INPUT, TARGET)).run_decompositions(),
    }
    for form, program in programs.items():
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # It names the folders of the machine.
        torch.export.save(program, folder / f"default_loss_{form}.pt2")
