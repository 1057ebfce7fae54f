"""The samplers that learn, condition or combine."""

from collections import Counter

import pytest
import torch
from statistics_of_draws import assert_follows
from zoo import COUNTS, LAYERS, TEXT, D, V, make_layer

import torch_sampled as ts

ALL = torch.arange(V)
UNIGRAM = COUNTS.double() / COUNTS.sum()


def assert_draws_follow(sampler, probs, context=None):
    """For one row, the draws, their log Q and log_prob all agree with ``probs``."""
    probs = probs / probs.sum()
    context = None if context is None else torch.tensor([context])
    classes = torch.arange(len(probs))[None]
    drawn = sampler(classes, 100_000, context=context, multi_target=True)
    assert_follows(drawn.samples, probs)
    torch.testing.assert_close(drawn.sample_log_q.exp(), 100_000 * probs[drawn.samples])
    torch.testing.assert_close(drawn.target_log_q.exp(), 100_000 * probs[None])
    torch.testing.assert_close(sampler.log_prob(classes, context).exp(), probs[None])


@pytest.mark.parametrize("classes", [5, 16, 21])
@pytest.mark.parametrize("decay", [1, 0.9, 0.01])
def test_a_learned_unigram_follows_its_decayed_counts(classes, decay):
    sampler = ts.LearnedUnigramSampler(classes, 0.75, 0.5, decay)
    assert_draws_follow(sampler, torch.ones(classes, dtype=torch.float64))
    counts = torch.zeros(classes, dtype=torch.float64)
    for _ in range(20):
        target = (torch.rand(30) ** 2 * (classes - 1)).long()
        sampler.update(torch.cat([target, torch.tensor([-100])]))
        counts = counts * decay + target.bincount(minlength=classes)
    assert_draws_follow(sampler, counts**0.75 + 0.5)
    assert sampler(target, classes - 1, unique=True).samples.unique().numel() == classes - 1
    if target.is_cpu:  # A device would assert.
        with pytest.raises(IndexError, match=f"holds {classes}"):
            sampler.update(torch.tensor([0, classes]))
    assert_draws_follow(sampler, counts**0.75 + 0.5)


@pytest.mark.parametrize("order", [2, 3])
def test_an_ngram_follows_counts_made_by_hand(order):
    text = [*TEXT[:200].tolist(), -1, *TEXT[200:].tolist()]
    sampler = ts.NGramSampler(text, V, order, mix=0.6, power=1, smoothing=1)
    contexts = [text[10:12], [19, text[11]], [text[199], text[201]], [-1, text[5]], [3, -1], [V, V]]
    for context in contexts:
        probs = TEXT.bincount(minlength=V).double() + 1
        probs /= probs.sum()
        for length in range(1, order):
            history = context[-length:]
            followers = Counter(
                text[i] for i in range(length, len(text)) if text[i - length : i] == history and text[i] >= 0
            )
            if followers and min(history) >= 0:
                probs = 0.4 * probs + 0.6 * torch.tensor([followers[c] for c in range(V)]).double() / followers.total()
        assert_draws_follow(sampler, probs, context)
    together = sampler.log_prob(ALL.expand(len(contexts), V), torch.tensor(contexts))
    torch.testing.assert_close(together, torch.cat([sampler.log_prob(ALL[None], torch.tensor([c])) for c in contexts]))


def test_a_conditional_sampler_says_what_it_needs():
    sampler, target = ts.NGramSampler(TEXT, V, 3), TEXT[:4]
    with pytest.raises(ValueError, match="group_size=1"):
        sampler(target, 5, context=TEXT[:8].view(4, 2))
    with pytest.raises(ValueError, match="pass context"):
        sampler(target, 5, groups=4)
    with pytest.raises(RuntimeError, match="last 2 tokens"):
        sampler(target, 5, groups=4, context=TEXT[:4])
    with pytest.raises(ValueError, match="without context"):
        ts.NegativeSamplingLoss(D, sampler).eval()(torch.zeros(4, D), target)


@pytest.mark.parametrize("order", [1, 2])
def test_an_adaptive_sampler_moves_toward_the_model(order):
    sampler = ts.AdaptiveSampler(COUNTS, order, mix=0.8, decay=0.9, power=1)
    assert_draws_follow(sampler, UNIGRAM, [3])
    layer = ts.SampledSoftmaxLoss(2, sampler, 100, group_size=1, bias=False)
    layer.weight.data.normal_()
    # Token 0 gives one hidden state and token 1 another.
    context = (torch.arange(200) % 2)[:, None]
    input, target = torch.eye(2)[context[:, 0]] * 2, torch.zeros(200, dtype=torch.long)

    def mean_ess():
        drawn = sampler(target, 100, groups=200, context=context)
        return ts.functional.sample_diagnostics(input, layer.weight, None, *drawn[:2])[0].mean()

    before = mean_ess()
    for _ in range(30):
        layer.update_sampler(input, target, context=context)
    model = layer.log_prob(input[:2]).detach().double().exp()
    expected = 0.2 * UNIGRAM + 0.8 * model.mean(0)
    expected = 0.2 * expected + 0.8 * model[1] if order == 2 else expected
    learned = sampler.log_prob(ALL[None], context[1:2]).exp()[0]
    torch.testing.assert_close(learned, expected, rtol=0, atol=0.015)
    assert_draws_follow(sampler, learned, [1])
    assert mean_ess() > 1.5 * before


def test_an_adaptive_bigram_keeps_each_contexts_heaviest_classes():
    sampler = ts.AdaptiveSampler(torch.ones(100), 2)
    weights = torch.stack([torch.arange(100.0), torch.arange(100.0).flip(0), torch.ones(100)])
    candidates = ts.Candidates(torch.arange(100)[None], None, None)
    sampler.update(
        torch.tensor([0, 0, -100]), context=torch.tensor([[4], [9], [4]]), candidates=candidates, weights=weights
    )
    state = sampler.state_dict()
    assert state["followers"][4].tolist() == list(range(99, 67, -1))
    assert state["followers"][9].tolist() == list(range(32))
    assert state["weights"].sum() == 2 * sum(range(68, 100))


def test_in_batch_samples_are_the_other_groups_targets_and_a_groups_own_are_certain():
    target = torch.tensor([4, -100, 4, 2, 9, 1, 1, -100, 7, -100, *[-100] * 5])
    drawn = ts.InBatchSampler(COUNTS)(target, 30, groups=3)
    assert drawn.unique
    for samples, log_q, own, others in zip(*drawn[:2], ([2, 4, 9], [1, 7], []), (3, 4, 7), strict=True):
        classes, order = samples[samples >= 0].sort()
        assert classes.tolist() == [1, 2, 4, 7, 9]
        expected = (1 - (1 - UNIGRAM) ** others).index_fill(0, torch.tensor(own).long(), 1)
        torch.testing.assert_close(log_q[samples >= 0][order].exp(), expected[classes])
    # A target is certain only if another row of its group has it too.
    assert drawn.target_log_q[[0, 4]].exp().tolist() == pytest.approx([1, 1 - (1 - UNIGRAM[9].item()) ** 3])


def test_one_group_takes_its_in_batch_samples_from_all_rows_alike():
    sampler = ts.InBatchSampler(COUNTS)
    draws = [sampler(ALL, 3) for _ in range(6000)]
    assert_follows(torch.cat([drawn.samples for drawn in draws]), torch.full((V,), 1 / V, dtype=torch.float64))
    torch.testing.assert_close(draws[0].target_log_q.exp(), 1 - (1 - UNIGRAM) ** 2)


def test_a_mixture_follows_the_weighted_sum():
    parts = [ts.UniformSampler(V), ts.UnigramSampler(COUNTS, 1), ts.NGramSampler([1, 2, 1, 3], V, smoothing=1)]
    by_part = [part.log_prob(ALL[None], torch.tensor([[1]]))[0].exp() for part in parts]
    assert_draws_follow(ts.MixtureSampler(parts, [1, 2, 5]), by_part[0] + 2 * by_part[1] + 5 * by_part[2], [1])


@pytest.mark.parametrize("in_batch", [False, True])
def test_a_union_reports_how_often_a_class_is_in_it(in_batch):
    first = ts.InBatchSampler(COUNTS) if in_batch else ts.UnigramSampler(COUNTS, 1)
    sampler = ts.MixtureSampler([first, ts.UniformSampler(V)])
    target = UNIGRAM.multinomial(80_000, replacement=True)
    drawn = sampler(target, 8, groups=20_000, unique=not in_batch)
    assert drawn.unique
    ordered = drawn.samples.sort(descending=True).values
    assert ((ordered.diff() < 0) | (ordered[:, 1:] == -1)).all()
    # A class counts 1 / Q where it is there, and so 1 on average.
    weights = (-drawn.sample_log_q).exp().where(drawn.samples == 0, 0).sum(1)
    assert weights.mean().item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ts.MixtureSampler([]),
        lambda: ts.MixtureSampler([ts.UniformSampler(3), ts.UniformSampler(4)]),
        lambda: ts.MixtureSampler([ts.UniformSampler(3)], [0]),
        lambda: ts.MixtureSampler([ts.UniformSampler(3)], [1, 1]),
        lambda: ts.MixtureSampler([ts.InBatchSampler([1]), ts.InBatchSampler([1])]),
        ts.InBatchSampler,
        lambda: ts.LearnedUnigramSampler(3, decay=0),
        lambda: ts.LearnedUnigramSampler(3, smoothing=0),
        lambda: ts.NGramSampler([0, 1], 2, order=4),
        lambda: ts.NGramSampler([0, 1], 2, mix=1),
        lambda: ts.NGramSampler([-1], 2),
        lambda: ts.AdaptiveSampler([1, 1]).update(torch.tensor([0])),
    ],
)
def test_bad_settings_are_errors(make):
    with pytest.raises(ValueError, match="Sampler"):
        make()


@pytest.mark.parametrize("name", LAYERS)
def test_empty_and_ignored_batches(name):
    layer = make_layer(name, sparse=True)
    for rows in (0, 3):
        input, target, context = torch.ones(rows, D), torch.full((rows,), -100), torch.zeros(rows, 2, dtype=torch.long)
        loss = layer(input, target, context=context)
        loss.backward()
        layer.update_sampler(input, target, context=context)
        assert loss == 0
        assert not layer.weight.grad.to_dense().any()
