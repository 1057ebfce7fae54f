"""What the losses estimate, and what they learn."""

import math

import pytest
import torch
import torch.nn.functional as F
from reference import make_problem, ours, scores, value_and_gradients

import torch_sampled as ts
from torch_sampled import functional as sampled


@pytest.fixture(autouse=True)
def _one_thread(set_threads):
    """Thousands of tiny steps crawl when a busy machine keeps their threads waiting for each other."""
    set_threads(1)


@pytest.mark.parametrize("name", ["importance_sampled_loss", "sampled_softmax_loss", "nce_loss"])
def test_the_gradient_approaches_the_softmaxs_as_k_grows(name):
    p = make_problem(16, 6, 40, dtype=torch.float64)
    p = p.but(log_z=scores(p).logsumexp(1))
    exact = value_and_gradients(lambda _, q: F.cross_entropy(scores(q), q.target), "full_cross_entropy", p)["weight"]

    def error(size, corrected=True):
        drawn = ts.LogUniformSampler(40)(p.target, size, groups=16)
        q = p.but(samples=drawn.samples, sample_log_q=drawn.sample_log_q * corrected, target_log_q=drawn.target_log_q)
        return ((value_and_gradients(ours, name, q)["weight"] - exact).norm() / exact.norm()).item()

    errors = [error(size) for size in (10, 1000, 100_000)]
    # The error falls as 1 / sqrt(K), so tenfold from each size to the next.
    assert errors[0] > 4 * errors[1] > 16 * errors[2]
    assert errors[2] < 0.01 < error(100_000, corrected=False) / 10


def test_negative_sampling_equals_nce_when_every_expected_count_is_one():
    p = make_problem(16, 6, 40, dtype=torch.float64, log_z=None)
    drawn = ts.UniformSampler(40)(p.target, 40, groups=2)
    p = p.but(samples=drawn.samples, sample_log_q=drawn.sample_log_q, target_log_q=drawn.target_log_q)
    torch.testing.assert_close(*(value_and_gradients(ours, name, p) for name in ("nce_loss", "negative_sampling_loss")))


def learned_distribution(layer, truth, rows=4096, steps=150):
    """Trains a model that has only a bias, and averages its distribution over the last steps."""
    layer.weight.requires_grad_(False)
    optimizer = ts.optim.LazyAdam([layer.bias], lr=0.2, betas=(0.5, 0.9))
    input, total = torch.zeros(rows, 1), 0
    for step in range(steps):
        late = step >= steps * 2 // 3
        optimizer.param_groups[0]["lr"] = 0.02 if late else 0.15
        target = truth.multinomial(rows, replacement=True)
        optimizer.zero_grad()
        layer(input, target).backward()
        optimizer.step()
        total += late * layer.log_prob(input[0]).detach().exp()
    return total / total.sum()


TRUTH = torch.tensor([0.5, 0.3, 0.15, 0.05])
SKEWED = [1, 2, 4, 12]


@pytest.mark.parametrize("kind", [ts.SampledSoftmaxLoss, ts.NCELoss, ts.NegativeSamplingLoss, ts.ImportanceSampledLoss])
def test_four_classes_with_replacement_recover_the_truth(kind):
    layer = kind(1, ts.UnigramSampler(SKEWED), 3, group_size=8)
    torch.testing.assert_close(learned_distribution(layer, TRUTH), TRUTH, rtol=0, atol=0.015)
    entropy = -(TRUTH * TRUTH.log()).sum()
    exact = layer.eval()(torch.zeros(20, 1), torch.arange(4).repeat_interleave((TRUTH * 20).round().long()))
    assert exact.item() == pytest.approx(entropy.item(), abs=0.005)


@pytest.mark.parametrize(("rows", "seed"), [(4096, 0), (4096, 1), (4096, 2), (64, 3)])
@pytest.mark.slow
def test_importance_sampling_recovers_the_truth_from_a_poor_proposal(rows, seed):
    torch.manual_seed(seed)
    truth = torch.arange(1.0, 25).pow(-1.3)[torch.randperm(24)]
    truth /= truth.sum()
    layer = ts.ImportanceSampledLoss(1, ts.UnigramSampler(torch.linspace(1, 6, 24), power=1), 8, group_size=8)
    distance = (learned_distribution(layer, truth, rows, 150 if rows > 100 else 900) - truth).abs().sum() / 2
    assert distance < 0.05


def test_removing_hits_from_draws_with_replacement_biases_the_result():
    layer = ts.SampledSoftmaxLoss(1, ts.UnigramSampler(SKEWED[::-1]), 3, group_size=8, remove_hits=True)
    assert (learned_distribution(layer, TRUTH) - TRUTH).abs().max() > 0.03


@pytest.mark.parametrize("kind", [ts.SampledSoftmaxLoss, ts.NCELoss])
def test_unique_draws_recover_the_truth_closely(kind):
    truth = 1 / torch.arange(200.0, 0, -1).sqrt()
    truth /= truth.sum()
    learned = learned_distribution(kind(1, ts.LogUniformSampler(200), 64, unique=True, group_size=32), truth)
    assert (learned - truth).abs().sum() / 2 < 0.025


def mixed(*parts):
    return ts.MixtureSampler(parts, [1, 3][: len(parts)])


@pytest.mark.parametrize(
    ("make", "right"),
    [
        (lambda: ts.InBatchSampler(TRUTH), True),
        (lambda: ts.InBatchSampler(num_classes=4, decay=0.9), True),
        (lambda: mixed(ts.UniformSampler(4), ts.UnigramSampler(SKEWED)), True),
        (lambda: mixed(ts.UnigramSampler(SKEWED), ts.InBatchSampler(TRUTH)), True),
        (lambda: ts.InBatchSampler([1, 1, 1, 1]), False),
    ],
)
@pytest.mark.slow
def test_in_batch_and_mixed_samples_recover_the_truth_only_when_corrected(make, right):
    layer = ts.SampledSoftmaxLoss(1, make(), 3, group_size=2)  # A larger draw would hold every class, right or not.
    error = (learned_distribution(layer, TRUTH) - TRUTH).abs().max()
    assert error < 0.02 if right else error > 0.04


@pytest.mark.parametrize("options", [{}, {"bias": False}, {"learn_log_z": True}])
def test_nce_starts_at_the_sampler_and_keeps_itself_normalised(options):
    classes, with_bias = 200, options.get("bias", True)
    input = torch.randn(2048, 16).index_fill(1, torch.arange(4), 1)  # Constant features can stand in for a bias.
    target = (input @ torch.randn(16, classes) / 3).softmax(1).multinomial(1)[:, 0]
    sampler = ts.UnigramSampler(target.bincount(minlength=classes) + 1) if with_bias else ts.UniformSampler(classes)
    layer = ts.NCELoss(16, sampler, 64, **options)
    start = layer.eval()(input, target).item()
    assert start == pytest.approx(-sampler.log_prob(target).mean().item(), abs=0.03)
    optimizer = ts.optim.LazyAdam(layer.parameters(), lr=0.01)
    for _ in range(40):
        optimizer.zero_grad()
        layer.train()(input, target).backward()
        optimizer.step()
    assert layer.eval()(input, target) < start - 0.2
    _, log_z = sampled.sample_diagnostics(input, layer.weight, layer.bias, torch.arange(classes))
    fitted = layer.log_z.item() if layer.log_z is not None else 0 if with_bias else math.log(classes)
    assert abs(log_z.mean() - fitted) < 0.35
