"""The fixed samplers: what they draw, and what they say that they draw."""

import math

import numpy as np
import pytest
import torch
from statistics_of_draws import assert_follows

import torch_sampled as ts

V = 300
CLASSES = torch.arange(V, dtype=torch.float64)
COUNTS = (1e4 / (CLASSES + 1)).round() * (CLASSES % 7 != 3)
SAMPLERS = {
    "unigram": (lambda: ts.UnigramSampler(COUNTS), COUNTS**0.75),
    "smoothed": (lambda: ts.UnigramSampler(COUNTS, 0.5, 20), (COUNTS + 20) ** 0.5),
    "log_uniform": (lambda: ts.LogUniformSampler(V), ((CLASSES + 2) / (CLASSES + 1)).log()),
    "uniform": (lambda: ts.UniformSampler(V), torch.ones_like(CLASSES)),
}
ONE = torch.tensor([0])


@pytest.fixture(params=SAMPLERS)
def sampler_and_probs(request, device):
    make, weights = SAMPLERS[request.param]
    return make().to(device), (weights / weights.sum()).to(device)


def test_draws_follow_the_distribution_that_is_reported(sampler_and_probs, device):
    sampler, probs = sampler_and_probs
    target = torch.tensor([[0, -100], [5, 7]], device=device)
    drawn = sampler(target, 50_000, groups=4)
    assert_follows(drawn.samples, probs)
    torch.testing.assert_close(drawn.sample_log_q, (50_000 * probs[drawn.samples]).log())
    torch.testing.assert_close(drawn.target_log_q, (50_000 * probs[target]).log().masked_fill(target < 0, 0))
    torch.testing.assert_close(sampler.log_prob(torch.arange(V, device=device)), probs.log())


def test_neighbouring_draws_and_streams_are_independent():
    first, second = (
        ts.functional.sample_uniform(
            ONE, 10, 100_000, stream=stream, generator=torch.Generator().manual_seed(1)
        ).samples[0]
        for stream in (0, 1)
    )
    assert_follows(first[::2] * 10 + first[1::2], torch.ones(100))
    assert_follows(first * 10 + second, torch.ones(100))


def test_unique_draws_report_how_often_a_class_is_drawn(sampler_and_probs, device):
    sampler, probs = sampler_and_probs
    groups, drawable = 4000, probs.nonzero()[:, 0]
    drawn = sampler(drawable.expand(groups, -1), 64, groups=groups, unique=True, multi_target=True)
    assert drawn.unique
    assert (drawn.samples.sort().values.diff() > 0).all()
    assert (probs[drawn.samples] > 0).all()
    torch.testing.assert_close(
        drawn.sample_log_q, drawn.target_log_q.gather(1, torch.searchsorted(drawable, drawn.samples))
    )
    observed = drawn.samples.flatten().bincount(minlength=V)[drawable] / groups
    assert (observed - drawn.target_log_q.exp().mean(0)).abs().max() < 0.03
    assert (observed - 64 * probs[drawable]).abs().max() > 0.03 or probs.std() < 1e-9


def test_skipping_repeats_draws_as_redrawing_would(device):
    # Class 0 holds nearly all the mass, so the other two samples come from skipping.
    rare = torch.tensor([1.0, 2, 3, 4], dtype=torch.float64)
    sampler = ts.UnigramSampler([1e12, *rare], power=1).to(device)
    drawn = sampler(torch.ones(200_000, dtype=torch.long, device=device), 3, groups=200_000, unique=True)
    in_order = (rare[:, None] / 10 * rare / (10 - rare[:, None])).fill_diagonal_(0)
    assert_follows((drawn.samples[:, 1] - 1) * 4 + drawn.samples[:, 2] - 1, in_order.flatten())
    tries = (-drawn.target_log_q.exp()).log1p() / math.log1p(-1e-12)
    assert tries.mean().item() == pytest.approx(1e11 + (rare / 10 * 1e12 / (10 - rare)).sum().item(), rel=0.03)


@pytest.mark.parametrize("power", [0.75, 0])
def test_a_million_counts_with_zeros_among_them(power):
    counts = (1e7 / torch.arange(1, 1_000_001)).floor().double() * (torch.rand(1_000_000) > 0.3)
    samples = ts.UnigramSampler(counts, power)(counts.argmax(), 1_000_000).samples
    assert (counts[samples] > 0).all()
    assert_follows(samples // 1000, (counts**power * (counts > 0)).view(1000, 1000).sum(1))


def test_ids_past_float32_are_all_reached():
    classes = 2**24 + 2**22
    counts = torch.zeros(classes, dtype=torch.uint8)
    counts[-8:] = torch.arange(1, 9)
    sampler = ts.UnigramSampler(counts, power=1)
    assert_follows(sampler(torch.tensor([classes - 1]), 100_000).samples - (classes - 8), torch.arange(1, 9))
    for sampler in (ts.UniformSampler(2**31 - 1), ts.LogUniformSampler(2**31 - 1)):
        samples = sampler(ONE, 2_000_000).samples
        assert_follows(samples[samples > 2**27] % 16, torch.ones(16))


def test_unique_draws_of_every_class(device):
    target = ONE.to(device)
    for sampler in (
        ts.UniformSampler(4),
        ts.LogUniformSampler(4),
        ts.UnigramSampler([1, 1e-30, 0, 5, 1e-200], power=1),
    ):
        drawn = sampler.to(device)(target, 4, unique=True)
        assert drawn.samples.unique().numel() == 4
        assert not drawn.sample_log_q.any()
        assert not drawn.target_log_q.any()
        with pytest.raises(RuntimeError, match=r"5 unique.*only 4"):
            sampler(target, 5, unique=True)


@pytest.mark.parametrize("unique", [False, True])
def test_a_seed_fixes_the_draws_at_any_thread_count(sampler_and_probs, unique, device, set_threads):
    sampler, _ = sampler_and_probs
    results = []
    for threads in (1, 2, 8):
        set_threads(threads)
        torch.manual_seed(5)
        results.append(sampler(torch.zeros(500, dtype=torch.long, device=device), 40, groups=500, unique=unique)[:3])
    torch.testing.assert_close(results[1:], results[:1] * 2, rtol=0, atol=0)
    assert not torch.equal(results[0][0], sampler(ONE.to(device), 40, groups=500, unique=unique).samples)


def test_a_generator_leaves_the_global_one_alone():
    before = torch.get_rng_state()
    draws = [ts.UniformSampler(V)(ONE, 20, generator=torch.Generator().manual_seed(3)).samples for _ in range(2)]
    assert torch.equal(*draws)
    assert torch.equal(before, torch.get_rng_state())


def test_counts_in_any_form_give_the_same_sampler():
    counts = [0, 5, 3, 100]
    forms = [
        tuple(counts),
        np.array(counts),
        np.array(counts, dtype=np.uint16),
        np.array(counts[::-1], dtype=">f4")[::-1],
    ]
    forms += [torch.tensor(counts, dtype=dtype) for dtype in (torch.uint8, torch.int32, torch.half, torch.bfloat16)]
    expected = ts.UnigramSampler(counts).log_prob(torch.arange(4))
    assert all(torch.equal(ts.UnigramSampler(form).log_prob(torch.arange(4)), expected) for form in forms)


@pytest.mark.parametrize("counts", [[], [0, 0], [1, -1], [1, math.nan], [1, math.inf], [[1, 2]], np.array([1j])])
def test_bad_counts_are_errors(counts):
    with pytest.raises((ValueError, RuntimeError), match="counts"):
        ts.UnigramSampler(counts)
