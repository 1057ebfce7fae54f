"""Every loss with every sampler, at the defaults, learns a known distribution or is refused."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_sampled as ts

V, USED, ROWS = 1200, 24, 1024
# Two users who like different classes. All the other classes are never targets.
TASTE = F.normalize(1 / torch.arange(1.0, USED + 1), 1, 0)
TRUTH = F.pad(torch.stack([TASTE, TASTE.flip(0)]), (0, V - USED))
COUNTS = (TRUTH.sum(0) * 1e5).round()
TEXT = torch.arange(V).repeat_interleave((COUNTS / 100).long())


def unigram():
    return ts.UnigramSampler(COUNTS)


def mixture(*parts):
    return ts.MixtureSampler(parts)


SAMPLERS = {
    "unigram": unigram,
    "barely smoothed": lambda: ts.UnigramSampler(COUNTS, smoothing=1e-6),
    "uniform": lambda: ts.UniformSampler(V),
    "log-uniform": lambda: ts.LogUniformSampler(V),
    "learned": lambda: ts.LearnedUnigramSampler(V),
    "adaptive": lambda: ts.AdaptiveSampler(COUNTS),
    "tiled": lambda: ts.TiledSampler(unigram()),
    "tiled adaptive": lambda: ts.TiledSampler(ts.AdaptiveSampler(COUNTS)),
    "tiled mixture": lambda: ts.TiledSampler(mixture(ts.TiledSampler(unigram()), ts.LearnedUnigramSampler(V))),
    "mixed tiled": lambda: mixture(ts.TiledSampler(unigram()), ts.UniformSampler(V)),
    "mixed mixture": lambda: mixture(mixture(ts.TiledSampler(unigram())), ts.AdaptiveSampler(COUNTS)),
    "nearby": lambda: ts.TiledSampler(unigram(), nearby=64),
    "in-batch": lambda: ts.InBatchSampler(COUNTS),
    "learned in-batch": lambda: ts.InBatchSampler(num_classes=V),
    "in-batch and uniform": lambda: mixture(ts.InBatchSampler(COUNTS), ts.UniformSampler(V)),
    "in-batch and unigram": lambda: mixture(ts.InBatchSampler(COUNTS + 1), unigram()),
    "bigram": lambda: ts.NGramSampler(TEXT, V),
    "adaptive bigram": lambda: ts.AdaptiveSampler(COUNTS, 2),
}
LOSSES = [ts.SampledSoftmaxLoss, ts.NCELoss, ts.ImportanceSampledLoss, ts.NegativeSamplingLoss]


def distance(layer, steps=200):
    """How far from the truth a layer ends. Each group of rows is one user's."""
    user = torch.arange(2).repeat_interleave(ROWS // 2)
    input, optimizer = F.one_hot(user).float(), torch.optim.Adam(layer.parameters(), betas=(0.9, 0.99))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.6 * (1 - step / steps) ** 2
        optimizer.zero_grad()
        target = TRUTH[:, :USED].multinomial(ROWS // 2, replacement=True).flatten()
        layer(input, target, context=user[:, None]).backward()
        optimizer.step()
    return (layer.log_prob(torch.eye(2)).exp() - TRUTH).abs().sum(1).max().item() / 2


@pytest.mark.parametrize("kind", LOSSES)
@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.unsimulated
def test_a_pair_learns_or_is_refused(kind, name, set_threads):
    set_threads(1)
    sampler = SAMPLERS[name]()
    # Without a bias, the classes that are never targets start with 98% of the probability.
    options = {"bias": False} | ({"group_size": 1, "num_samples": 32} if sampler.conditional else {})
    if sampler.in_batch and kind is not ts.SampledSoftmaxLoss:
        with pytest.raises(ValueError, match="own target"):
            kind(2, sampler, **options)
    elif sampler.conditional and kind is ts.NegativeSamplingLoss:
        with pytest.raises(ValueError, match="without context"):
            kind(2, sampler).log_prob(torch.eye(2))
    else:
        assert distance(kind(2, sampler, **options)) < 0.1


@pytest.mark.parametrize("options", [{"unique": True, "num_samples": 16}, {"correct_target": False}])
def test_the_other_draws_reach_the_classes_without_a_count_too(options):
    assert distance(ts.SampledSoftmaxLoss(2, unigram(), bias=False, **options)) < 0.1


def test_the_samplers_own_draw_would_fail():
    class Bare(ts.SampledSoftmaxLoss):
        def forward(self, input, target, context):
            return super().forward(input, target, self.sampler(target, 256, groups=8))

    assert distance(Bare(2, unigram(), bias=False)) > 0.5


@pytest.mark.parametrize("unique", [False, True])
def test_a_layers_log_q_is_how_often_it_draws_a_class(unique):
    sampler = ts.UnigramSampler([30, 0, 20, 1e-9, 0, 10, 10, 10] + [10] * 32)
    layer = ts.SampledSoftmaxLoss(1, sampler, 8, group_size=1, unique=unique)
    target = torch.arange(40).repeat(2000)
    drawn = layer._draw(layer._request(torch.ones(len(target), 1), target, None, None))
    kept = drawn.samples >= 0
    # Whatever a class's Q, 1 / Q for each time that it is drawn sums to 1 a group.
    sums = torch.zeros(40).double().index_add(0, drawn.samples[kept], (-drawn.sample_log_q[kept]).exp())
    torch.testing.assert_close(sums / len(target), torch.ones(40).double(), rtol=0, atol=0.05)
    assert drawn.target_log_q[[1, 3, 4]].exp().tolist() == pytest.approx([8 / 40] * 3)


@pytest.mark.parametrize("layout", ["users first", "places first", "flat", "one group"])
def test_in_batch_samples_learn_a_taste_that_the_other_users_lack(layout):
    # Half of a user's items are their own, and half are everyone's. A batch has an eighth of the users.
    users, own, places = 32, 8, 128
    truth = torch.cat([torch.eye(users).repeat_interleave(own, 1), torch.ones(users, own)], 1) / (2 * own)
    options = {"group_size": None} if layout == "one group" else {}
    layer = ts.SampledSoftmaxLoss(users, ts.InBatchSampler(truth.sum(0)), bias=False, **options)
    optimizer = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(200):
        batch = torch.randperm(users)[:4]
        input, target = torch.eye(users)[batch, None].expand(-1, places, -1), truth[batch].multinomial(places, True)
        if layout == "places first":
            input, target = input.transpose(0, 1), target.T
        elif layout == "flat":
            input, target = input.flatten(0, 1), target.flatten()
        optimizer.zero_grad()
        layer(input, target).backward()
        optimizer.step()
    share = (layer.log_prob(torch.eye(users)).exp() * (truth > 0))[:, :-own].sum(1).mean()
    assert share.item() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    "sampler",
    [ts.InBatchSampler(torch.ones(1000)), ts.TiledSampler(ts.UniformSampler(1000), nearby=10**7)],
    ids=["in-batch", "tiled"],
)
def test_a_draw_has_no_more_slots_than_it_can_fill(sampler):
    layer, target = ts.SampledSoftmaxLoss(1, sampler, 10**7), torch.arange(8)
    assert layer._draw(layer._request(torch.ones(8, 1), target, None, None)).samples.numel() <= 1008


def test_a_mixture_refuses_a_part_that_only_draws_without_repeats():
    class Distinct(ts.UniformSampler):
        def forward(self, *arguments, **options):
            return super().forward(*arguments, **options | {"unique": True})

    for layer in (ts.SampledSoftmaxLoss(2, mixture(Distinct(V))), ts.NegativeSamplingLoss(2, Distinct(V))):
        with pytest.raises(ValueError, match="Distinct must draw with replacement"):
            layer(nn.init.eye_(torch.empty(2, 2)), torch.arange(2))
