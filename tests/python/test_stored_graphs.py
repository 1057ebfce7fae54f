"""Graphs that 0.3 exported, with the private ops that those of test_checkpoints.py lack.

Running this file under that release stored them, with what they gave there. They are never rewritten.
"""

from pathlib import Path

import pytest
import torch
from reference import make_problem, private_arguments
from zoo import make_batch, make_layer

STORED = Path(__file__).parents[1] / "data" / "graphs_0.3"
FORMS = ["whole", "decomposed"]
DRAWS = 100

ops = torch.ops.sampled
needs_the_exporter = pytest.mark.skipif(torch.__version__ < "2.16", reason="torch 2.16 exported them")


class Exported(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.nearby, self.mixture = make_layer("nearby"), make_layer("mixture")
        self.negative = make_layer("negative").eval()

    def forward(self, input, target):
        drawn = torch.stack([self.nearby(input, target), self.mixture(input, target)])
        return drawn, self.negative(input, target), self.negative.target_rank(input, target)[2:]


def results(module):
    """The sampled losses of many draws, since a seed need not draw alike in every release, and the exact results."""
    torch.manual_seed(1)
    with torch.no_grad():
        calls = [module(*make_batch()[:2]) for _ in range(DRAWS)]
    return torch.stack([call[0] for call in calls]), *calls[0][1:]


@needs_the_exporter
def test_they_hold_those_ops_and_give_what_they_gave():
    expected_losses, *expected = torch.load(STORED / "results.pt")
    held = set()
    for form in FORMS:
        program = torch.export.load(STORED / f"{form}.pt2")
        held |= {getattr(node.target, "_opname", None) for node in program.graph.nodes}
        losses, *exact = results(program.module())
        torch.testing.assert_close(exact, expected)
        error = expected_losses.std(0) * (2 / DRAWS) ** 0.5
        assert ((losses.mean(0) - expected_losses.mean(0)).abs() < 4 * error).all()
    assert held >= {"_with_nearby", "_checked_target", "_sample_unit_interval", "target_rank", "_target_rank"}


def loss_by_rule(rule):
    operands, (exclude, softcap, _, *rest) = private_arguments(make_problem())
    return ops._sampled_loss(*operands, exclude, softcap, rule, *rest)[0]


@pytest.mark.parametrize(("place", "default"), [(0.0, 0.0), (1.0, 0.0), (3.0, 1.0)])
def test_an_option_that_a_stored_rule_lacks_takes_its_default(place, default):
    assert loss_by_rule([place]) == loss_by_rule([place, default]) != loss_by_rule([place, 0.5])


@pytest.mark.parametrize("rule", [[], [99.0], [0.0] * 99])
def test_a_rule_of_a_later_release_is_refused(rule):
    with pytest.raises(RuntimeError, match=r"No loss has the rule.*upgrade"):
        loss_by_rule(rule)


if __name__ == "__main__":
    STORED.mkdir()
    torch.manual_seed(0)
    whole = torch.export.export(Exported(), make_batch()[:2])
    for form, program in zip(FORMS, [whole, whole.run_decompositions()], strict=True):
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # It names the folders of the machine.
        torch.export.save(program, STORED / f"{form}.pt2")
    torch.save(results(whole.module()), STORED / "results.pt")
