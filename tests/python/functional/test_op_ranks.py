"""target_rank against a sort of all scores, and the figures that an evaluator makes of it."""

import math

import pytest
import torch
from reference import IGNORE, scores
from test_op_exact import SHAPES, exclusions, whole_number_problem

from torch_sampled.functional import target_rank, topk

UNRANKED = 2**31 - 1


def place_in_a_stable_sort(s, own, exclude):
    """Among the classes that are not excluded, and `own` itself."""
    rivals = (torch.arange(s.size(1), device=s.device) != exclude[..., None]).all(1)
    order = s.argsort(descending=True, stable=True)
    places = torch.arange(s.size(1), device=s.device)
    return (rivals.gather(1, order) & (places < order.argsort().gather(1, own[:, None]))).sum(1)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("excluding", [False, True])
def test_rank_is_the_place_in_a_stable_sort(shape, excluding, device):
    p = whole_number_problem(shape, device)
    exclude = exclusions(p) if excluding else torch.empty(shape[0], 0, dtype=torch.long, device=device)
    target = torch.stack([p.target, (p.target + 1) % shape[2], torch.full_like(p.target, IGNORE)], 1)
    expected = torch.full_like(target, UNRANKED)
    for t in range(2):
        expected[:, t] = place_in_a_stable_sort(scores(p), target[:, t], exclude)

    def rank(ties, keep_targets=True):
        return target_rank(p.input, p.weight, p.bias, target, exclude=exclude, ties=ties, keep_targets=keep_targets)

    assert torch.equal(rank("index"), expected)
    missed = (target[..., None] == exclude[:, None]).any(2)
    assert torch.equal(rank("index", keep_targets=False), expected.masked_fill(missed, UNRANKED))

    s = scores(p)[:, None].where(
        (torch.arange(shape[2], device=device) != exclude[..., None]).all(1)[:, None], math.nan
    )
    own = scores(p).gather(1, target[:, :2])[..., None]
    best, worst = (s > own).sum(2), (s >= own).sum(2) - (~missed[:, :2]).long()
    assert torch.equal(rank("worst")[:, :2], worst)
    assert torch.equal(rank("mean")[:, :2], (best + worst) / 2)
    assert ((best <= rank("random")[:, :2]) & (rank("random")[:, :2] <= worst)).all()


def test_padding_is_never_a_hit(device):
    input, weight = torch.randn(2000, 8, device=device), torch.randn(5000, 8, device=device)
    target = torch.randint(5000, (2000,), device=device)
    target[::2] = IGNORE
    rank = target_rank(input, weight, None, target)
    assert (rank < 10).float().mean() < 0.01
    assert ((rank < 10) / (rank + 2).log2()).mean() < 0.01


def test_recall_is_that_of_topk_when_some_targets_were_seen(device):
    input, weight = torch.randn(300, 8, device=device), torch.randn(50, 8, device=device)
    target, seen = torch.randint(50, (300, 2), device=device), torch.randint(-1, 50, (300, 30), device=device)
    offered = topk(input, weight, None, 10, exclude=seen).indices
    hits = (offered[:, None] == target[..., None]).any(2)
    assert torch.equal(target_rank(input, weight, None, target, exclude=seen) < 10, hits)


def test_a_perfect_model_ranks_each_of_several_answers_first(device):
    answers = torch.arange(12, device=device).view(4, 3)
    table = torch.eye(4, device=device), torch.eye(4, device=device).repeat_interleave(3, 0), torch.rand(12).to(device)
    assert not target_rank(*table, answers, exclude=answers, keep_targets=True).any()
    assert target_rank(*table, answers).sort().values.tolist() == [[0, 1, 2]] * 4
    assert (target_rank(*table, answers, exclude=answers, keep_targets=False) == UNRANKED).all()


@pytest.mark.cpu
def test_the_caller_must_say_what_it_means_to_exclude_every_target():
    target = torch.tensor([1, 2, IGNORE])
    with pytest.raises(ValueError, match=r"every target is in exclude.*keep_targets=True"):
        target_rank(torch.ones(3, 1), torch.ones(5, 1), None, target, exclude=torch.tensor([1, 2]))


@pytest.mark.parametrize("popular", [1, 30, 5000])
def test_a_collapsed_model_ranks_by_chance(popular, device):
    table = torch.zeros(10000, 1, device=device), torch.ones(5000, 1, device=device), None
    target, state = torch.randint(popular, (10000,), device=device), torch.get_rng_state()
    rank = target_rank(*table, target)
    for k in (10, 500, 2500):  # Within three standard deviations.
        assert (rank < k).sum().item() == pytest.approx(2 * k, abs=3 * math.sqrt(2 * k))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("score", [0.0, -math.inf])
def test_the_other_ways_to_break_ties(score, device):
    table = [each.to(device) for each in (torch.zeros(10, 4), torch.ones(1000, 4), torch.full((1000,), score))]
    target = torch.arange(10, device=device)
    assert target_rank(*table, target, ties="index").tolist() == list(range(10))
    assert target_rank(*table, target, ties="worst").tolist() == [999] * 10
    assert target_rank(*table, target, ties="mean").tolist() == [499.5] * 10
    exclude = torch.tensor([0, 500], device=device)
    assert target_rank(*table, target, ties="worst", exclude=exclude, keep_targets=True).tolist() == [998] + [997] * 9
    with pytest.raises(ValueError, match='ties must be "random", "mean", "worst" or "index", but it is best'):
        target_rank(*table, target, ties="best")


def test_a_target_whose_score_is_nan_comes_after_every_rival(device):
    weight, target = torch.randn(100, 4, device=device), torch.tensor([40], device=device)
    weight[40] = math.nan
    options = {"exclude": torch.tensor([3, 40, 77], device=device), "keep_targets": True}
    assert target_rank(torch.ones(1, 4, device=device), weight, None, target, **options) == 97


@pytest.mark.fused
def test_compiles_with_exclusions_and_ties():
    def rank(input, weight, target, exclude):
        return target_rank(input, weight, None, target, exclude=exclude)

    compiled = torch.compile(rank, fullgraph=True, dynamic=True, backend="aot_eager")
    arguments = torch.zeros(7, 2), torch.ones(9, 2), torch.arange(7), torch.tensor([0, 8])
    assert torch.equal(compiled(*arguments), rank(*arguments))
