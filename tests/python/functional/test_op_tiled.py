"""The tiled draw."""

import pytest
import torch
from scipy import optimize
from statistics_of_draws import assert_follows

import torch_sampled as ts

V = 120
ALL = torch.arange(V)
COUNTS = (1e4 / (ALL + 1.0) ** 1.3).double()[torch.randperm(V, generator=torch.Generator().manual_seed(0))]


def make_sampler(counts=COUNTS):
    return ts.TiledSampler(ts.UnigramSampler(counts, power=1))


def inclusion(size, floor):
    def at(scale):
        return floor + (1 - floor) * (scale * COUNTS).clamp(max=1)

    return at(optimize.brentq(lambda scale: at(scale).sum().item() - size, 0, 1e3, xtol=1e-15))


@pytest.mark.parametrize(
    ("size", "groups", "floor"), [(1, 1, 0), (20, 8, 0), (30, 8, 1 / 8), (119, 2, 1 / 2), (2, 200, 1 / 200)]
)
def test_groups_hold_the_certain_classes_and_share_out_the_others(size, groups, floor, device):
    sampler, expected = make_sampler().to(device), inclusion(size, floor)
    drawn = sampler(ALL.to(device), size, groups=groups)
    assert drawn.unique
    assert (drawn.samples.sort(1).values.diff() > 0).all()
    torch.testing.assert_close(drawn.target_log_q.exp().cpu(), expected)
    torch.testing.assert_close(drawn.sample_log_q, drawn.target_log_q[drawn.samples])
    assert (drawn.samples.unique().numel() == V) == (floor > 0)
    assert (drawn.samples.flatten().bincount(minlength=V).cpu()[expected == 1] == groups).all()


@pytest.mark.parametrize(("size", "groups", "floor"), [(20, 8, 0), (30, 8, 1 / 8)])
def test_any_one_group_follows_the_inclusion_probabilities(size, groups, floor):
    sampler = make_sampler()
    draws = torch.stack([sampler(ALL[:0], size, groups=groups).samples for _ in range(1500)])
    for group in (0, groups - 1):
        assert_follows(draws[:, group], inclusion(size, floor))


def test_classes_of_probability_zero_fill_spare_slots_or_the_floor():
    sampler = make_sampler(COUNTS * (ALL < 10))
    torch.testing.assert_close(sampler(ALL, 21).target_log_q.exp(), torch.where(ALL < 10, 1.0, 0.1).double())
    assert sampler(ALL, 5).target_log_q[10:].isneginf().all()
    assert sampler(ALL, 5, groups=40).samples.unique().numel() == V


def test_the_draw_follows_what_its_proposal_learns():
    sampler = ts.TiledSampler(ts.LearnedUnigramSampler(V))
    sampler.update(torch.full((5000,), 7))
    assert (sampler(ALL, 3, groups=20).samples[:, 0] == 7).all()
    sampler.proposal.update(torch.full((90_000,), 9))
    assert (sampler(ALL, 3, groups=20).samples[:, 0] == 9).all()


@pytest.mark.parametrize("proposal", [ts.InBatchSampler([1, 2]), ts.NGramSampler([0, 1], 2), [1, 2]])
def test_a_proposal_must_be_the_same_for_all_rows(proposal):
    with pytest.raises(ValueError, match="TiledSampler: proposal must be"):
        ts.TiledSampler(proposal)
