"""The tiled draw."""

import itertools

import pytest
import torch
from scipy import optimize
from statistics_of_draws import assert_follows

import torch_sampled as ts

V = 120
ALL = torch.arange(V)
COUNTS = (1e4 / (ALL + 1.0) ** 1.3).double()[torch.randperm(V, generator=torch.Generator().manual_seed(0))]
# The floors of 1 sample in 1 group and of 20 in 8, which cover 1 / 180 and 8 / 9 of what every class needs.
PARTIAL = {1: (1 / 4 + 5 / 12 / 180**2) / V, 20: (1 / 4 + 5 / 12 * (8 / 9) ** 2) * 20 / V}


def make_sampler(counts=COUNTS):
    return ts.TiledSampler(ts.UnigramSampler(counts, power=1))


def inclusion(size, floor):
    def at(scale):
        return floor + (1 - floor) * (scale * COUNTS).clamp(max=1)

    return at(optimize.brentq(lambda scale: at(scale).sum().item() - size, 0, 1e3, xtol=1e-15))


@pytest.mark.parametrize(
    ("size", "groups", "floor"),
    [(1, 1, PARTIAL[1]), (20, 8, PARTIAL[20]), (30, 8, 1 / 8), (119, 2, 1 / 2), (2, 200, 1 / 200)],
)
def test_groups_hold_the_certain_classes_and_share_out_the_others(size, groups, floor, device):
    sampler, expected = make_sampler().to(device), inclusion(size, floor)
    drawn = sampler(ALL.to(device), size, groups=groups)
    assert drawn.unique
    assert (drawn.samples.sort(1).values.diff() > 0).all()
    torch.testing.assert_close(drawn.target_log_q.exp().cpu(), expected)
    torch.testing.assert_close(drawn.sample_log_q, drawn.target_log_q[drawn.samples])
    assert (drawn.samples.unique().numel() == V) == (floor == 1 / groups)
    assert (drawn.samples.flatten().bincount(minlength=V).cpu()[expected == 1] == groups).all()


@pytest.mark.parametrize(("size", "groups", "floor"), [(20, 8, PARTIAL[20]), (30, 8, 1 / 8)])
def test_any_one_group_follows_the_inclusion_probabilities(size, groups, floor):
    sampler = make_sampler(COUNTS)
    draws = torch.stack([sampler(ALL[:0], size, groups=groups).samples for _ in range(1500)])
    for group in (0, groups - 1):
        assert_follows(draws[:, group], inclusion(size, floor))


def test_classes_of_probability_zero_fill_spare_slots_or_the_floor():
    sampler = make_sampler(COUNTS * (ALL < 10))
    torch.testing.assert_close(sampler(ALL, 21).target_log_q.exp(), torch.where(ALL < 10, 1.0, 0.1).double())
    assert (sampler(ALL, 5).target_log_q[10:].exp() > 5 / V / 4).all()
    assert sampler(ALL, 5, groups=40).samples.unique().numel() == V


@pytest.mark.parametrize("groups", [1, 3, 16])
def test_the_floor_never_jumps_and_keeps_a_quarter_of_the_slots(groups):
    sampler, sizes = make_sampler((ALL == 0) * 1.0 + (ALL < 100) * 1e-9), torch.arange(1, 100)
    floors = torch.stack([sampler(ALL[-1], size, groups=groups).target_log_q.exp() for size in sizes.tolist()])
    assert (floors >= (sizes / V / 4).clamp(max=1 / groups) - 1e-6).all()
    assert 0 <= floors.diff().min() <= floors.diff().max() < 1.6 / V


@pytest.mark.parametrize(("rows", "nearby"), [(40, 10), (40, 20), (5, 30), (0, 4)])
def test_nearby_targets_are_scored_once_and_for_certain(rows, nearby, device):
    target = torch.randint(V, (rows,)).masked_fill(torch.arange(rows) % 7 == 3, -100)
    drawn = ts.TiledSampler(ts.UnigramSampler(COUNTS), nearby).to(device)(target.to(device), 9, groups=4)
    assert drawn.samples.shape == (4, 9 + min(nearby, max(rows, 1)))
    firsts = {10: [0, 10, 20, 30], 20: [0, 5, 15, 20]}.get(nearby, [0] * 4)
    for first, samples, log_q in zip(firsts, drawn.samples.cpu(), drawn.sample_log_q.cpu(), strict=True):
        assert set(samples[9:].tolist()) - {-1} == set(target[first : first + nearby].tolist()) - {-100}
        assert not log_q[9:].any() and (samples >= 0).sum() == len(samples[samples >= 0].unique())


@pytest.mark.parametrize(("rows", "nearby", "each"), [(40, 4, 1), (40, 20, 1), (40, 10, 2), (5, 30, 1)])
def test_a_target_is_certain_only_if_its_group_lists_it_for_another(rows, nearby, each, device):
    target = torch.randint(rows // 2, (rows, each)).index_fill(0, torch.tensor(3), -100).to(device)
    drawn, plain = (
        ts.TiledSampler(ts.UnigramSampler(COUNTS), n).to(device)(target, 9, groups=4, multi_target=True)
        for n in (nearby, 0)
    )
    expected = plain.target_log_q.clone()
    for row, column in itertools.product(range(rows), range(each)):
        first = {4: [3, 13, 23, 33], 10: [0, 10, 20, 30], 20: [0, 5, 15, 20], 30: [0] * 4}[nearby][row * 4 // rows]
        others = target.clone()
        others[row, column] = -1
        expected[row, column] *= target[row, column] not in others[first : first + nearby]
    assert expected.any() and not torch.equal(expected, plain.target_log_q)
    assert torch.equal(drawn.target_log_q, expected)


def test_with_nearby_targets_the_sum_over_a_group_is_unbiased():
    sampler, values, target = ts.TiledSampler(ts.UnigramSampler(COUNTS), 8), torch.rand(V).double(), ALL[::5]
    draws = [sampler(target, 12, groups=3) for _ in range(1000)]
    sums = torch.stack([(values[d.samples] * (d.samples >= 0) / d.sample_log_q.exp()).sum(1) for d in draws])
    error = 4 * sums.std(0) / len(sums) ** 0.5
    assert ((sums.mean(0) - values.sum()).abs() < error).all()
    assert (error < values[target[:8]].sum()).all()  # Counting those classes twice would be seen.


def test_only_sampled_softmax_takes_nearby_targets():
    sampler = ts.TiledSampler(ts.UnigramSampler(COUNTS), 8)
    assert ts.SampledSoftmaxLoss(4, sampler, 9)(torch.randn(30, 4), ALL[:30]).isfinite()
    with pytest.raises(ValueError, match="own target among its samples"):
        ts.NCELoss(4, sampler)
    with pytest.raises(ValueError, match="nearby must be"):
        ts.TiledSampler(sampler.proposal, -1)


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
