"""sampled_scores and the diagnostics, against all N x V scores."""

import math

import pytest
import torch
from reference import IGNORE, make_problem, pair_mask, random_problem, scores, value_and_gradients

from torch_sampled import functional as sampled

both_paths = pytest.mark.parametrize("groups", [48, 2])


def by_row(values, rows):
    values = torch.atleast_2d(values)
    return values[torch.arange(rows) * len(values) // max(rows, 1)]


def fused(_, p):
    options = {"temperature": p.temperature, "cosine": p.cosine, "sparse": p.sparse}
    return sampled.sampled_scores(p.input, p.weight, p.bias, p.samples, **options)


def gathered(_, p):
    s = scores(p)
    samples = by_row(p.samples.long(), len(s))
    found = s.gather(1, samples.clamp(min=0)).masked_fill(samples < 0, -math.inf)
    return found.view(*p.input.shape[:-1], samples.size(1))


def assert_matches(p, tolerance):
    actual = value_and_gradients(fused, "sampled_scores", p)
    for key, expected in value_and_gradients(gathered, "sampled_scores", p.to(dtype=torch.float64)).items():
        scale = max([1, *expected.nan_to_num(neginf=0).abs().flatten().tolist()])
        torch.testing.assert_close(actual[key], expected, rtol=0, atol=tolerance * scale, check_dtype=False)


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 3e-5), (torch.bfloat16, 1e-2)]
)
def test_scores_and_gradients_equal_gathered_ones(dtype, tolerance, device):
    for seed in range(40):
        assert_matches(random_problem(seed, dtype).to(device), tolerance)


@pytest.mark.parametrize(("rows", "groups", "size"), [(0, 1, 3), (0, 0, 3), (48, 2, 0), (48, 48, 0), (700, 1, 600)])
def test_empty_and_large_shapes(rows, groups, size, device):
    assert_matches(make_problem(rows, 20, 900, groups, size, sparse=True).to(device), 3e-5)


@both_paths
def test_an_empty_slot_is_minus_infinity_and_stops_any_gradient(groups, device):
    p = make_problem(48, 20, 30, groups).to(device)
    p.samples[:, 1::2] = -1
    leaves = [tensor.requires_grad_() for tensor in (p.input, p.weight, p.bias)]
    result = fused(None, p)
    poisoned = torch.ones_like(result).masked_fill(result.isneginf(), math.nan)
    expected = torch.autograd.grad(fused(None, p.but(samples=p.samples[:, ::2])).sum(), leaves)
    torch.testing.assert_close(torch.autograd.grad(result, leaves, poisoned), expected)
    assert fused(None, p.but(input=p.input * math.nan))[:, 1::2].isneginf().all()


def test_sparse_gradients_list_exactly_the_classes_that_were_scored(device):
    for seed in range(30):
        p = random_problem(seed, torch.float32).but(sparse=True).to(device)
        samples = by_row(p.samples.long(), math.prod(p.input.shape[:-1]))
        gradient = value_and_gradients(fused, "sampled_scores", p, dense=False)["weight"]
        assert torch.equal(gradient.coalesce().indices()[0], samples[samples >= 0].unique())


@pytest.mark.fused
@pytest.mark.parametrize("groups", [1, 10, 700])
def test_thread_count_does_not_change_the_bits(groups, set_threads):
    p = make_problem(700, 96, 5000, groups, 200, sparse=True)
    results = []
    for threads in (1, 2, 3):
        set_threads(threads)
        results.append(value_and_gradients(fused, "sampled_scores", p))
    torch.testing.assert_close(results[1:], results[:1] * 2, rtol=0, atol=0)


@pytest.mark.parametrize("seed", range(24))
def test_diagnostics_equal_the_formula(seed, device):
    p = random_problem(seed, torch.float64).to(device)
    p = p.but(target=torch.zeros_like(p.target), ignore_index=IGNORE, remove_hits=False)
    samples, mask = pair_mask("importance_sampled_loss", p)
    s = scores(p) if p.softcap is None else p.softcap * (scores(p) / p.softcap).tanh()
    log_q = 0 if p.sample_log_q is None else by_row(p.sample_log_q, len(s))
    r = (s.gather(1, samples.clamp(min=0)) - log_q).exp() * mask[:, 0]

    options = {"temperature": p.temperature, "cosine": p.cosine, "exclude": p.exclude, "softcap": p.softcap}
    ess, log_z = sampled.sample_diagnostics(p.input, p.weight, p.bias, p.samples, p.sample_log_q, **options)
    weights = sampled.importance_weights(p.input, p.weight, p.bias, p.samples, p.sample_log_q, **options)
    assert ess.shape == log_z.shape == weights.shape[:-1] == p.input.shape[:-1]
    torch.testing.assert_close(ess.flatten(), r.sum(1) ** 2 / (r**2).sum(1))
    torch.testing.assert_close(log_z.flatten(), r.sum(1).log())
    torch.testing.assert_close(weights.reshape(r.shape), r / r.sum(1, keepdim=True))


@pytest.mark.parametrize("size", [0, 3])
def test_diagnostics_of_a_row_without_samples(size):
    p = make_problem()
    ess, log_z = sampled.sample_diagnostics(p.input, p.weight, p.bias, torch.full((size,), -1))
    assert not ess.any()
    assert log_z.isneginf().all()
