"""Importance sampling that grows row by row."""

import math

import pytest
import torch
from reference import IGNORE
from torch import nn
from zoo import TEXT, D, V, make_batch, make_layer

import torch_sampled as ts

CLASSES = 4000


class OwnSampler(ts.Sampler):
    """A sampler as a user would write one."""

    def forward(self, target, num_samples, *, context=None, **options):
        return ts.functional.sample_uniform(target, self.num_classes, num_samples, **options)

    def log_prob(self, classes, context=None):
        return torch.full(classes.shape, -math.log(self.num_classes), dtype=torch.float64)


def three_kinds_of_rows(conditional=False, **options):
    """Rows take turns to see a flat model, a moderately peaked one, and one class with all the mass."""
    sampler = OwnSampler(CLASSES)
    sampler.conditional = conditional
    layer = ts.ImportanceSampledLoss(
        2, sampler, 32, min_ess=25, group_size=1 if conditional else 12, dtype=torch.float64, **options
    )
    layer.weight.data = torch.stack([torch.randn(CLASSES), torch.linspace(0, 3e4, CLASSES)], 1).double()
    input = torch.tensor([[0.0, 0], [1, 0], [0, 1]]).double().repeat(8, 1).requires_grad_()
    return layer, input, torch.arange(24).index_fill(0, torch.tensor(3), IGNORE)


@pytest.mark.parametrize("conditional", [False, True])
def test_each_row_gets_the_samples_that_it_needs(conditional):
    layer, input, target = three_kinds_of_rows(conditional, reduction="none")
    sizes = []
    for kind in range(3):
        layer(input[kind::3], target[kind::3])
        sizes.append(layer.mean_samples.item())
    assert sizes[0] == 32
    assert 32 + 128 <= sizes[1] <= 32 + 128 + 512
    assert sizes[2] == 32 + 128 + 512 + CLASSES

    loss, exact = layer(input, target), layer.eval()(input, target)
    assert layer.mean_samples < sum(sizes) / 2.5
    torch.testing.assert_close(loss, exact, rtol=0, atol=0.5)
    assert (loss[1::3] != exact[1::3]).all()
    torch.testing.assert_close(loss[2::3], exact[2::3])


@pytest.mark.parametrize("reduction", ["none", "mean", "sum"])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("rows", [slice(None), slice(1, None, 3)])
@pytest.mark.parametrize("options", [{}, {"label_smoothing": 0.1, "z_loss": 1e-3, "class_weight": torch.rand(CLASSES)}])
def test_the_gradient_is_that_of_the_value(reduction, sparse, rows, options):
    layer, input, target = three_kinds_of_rows(reduction=reduction, sparse=sparse, **options)
    leaves = input, layer.weight, layer.bias

    def value():
        torch.manual_seed(1)
        loss = layer(input[rows], target[rows], exclude=torch.tensor([CLASSES - 2]))
        return (loss * torch.linspace(-1, 2, loss.numel(), dtype=loss.dtype).view_as(loss)).sum()

    gradients = torch.autograd.grad(value(), leaves)
    assert gradients[1].is_sparse == gradients[2].is_sparse == sparse
    for leaf, gradient in zip(leaves, gradients, strict=True):
        step, first = torch.randn_like(leaf) * (1e-8 if leaf is input else 1e-5), leaf.detach().clone()
        ends = []
        for sign in (1, -1):
            leaf.data = first + sign * step
            ends.append(value().item())
        leaf.data = first
        assert (gradient.to_dense() * step).sum().item() == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-3)


def test_several_targets_estimate_the_mean_of_their_losses():
    layer, input, _ = three_kinds_of_rows(reduction="none")
    target = torch.randint(CLASSES, (24, 3)).index_fill(1, torch.tensor(1), IGNORE)
    torch.testing.assert_close(layer(input, target), layer.eval()(input, target), rtol=0, atol=0.5)


def test_a_target_that_would_swamp_the_draw_makes_its_row_go_on():
    layer = ts.ImportanceSampledLoss(1, ts.UniformSampler(CLASSES), 32)
    layer.bias.data[7] += 10
    for target, size in [(8, 32), (7, 32 + 128 + 512 + CLASSES)]:
        layer(torch.zeros(1, 1), torch.tensor([target]))
        assert layer.mean_samples == size


def test_it_is_exact_where_its_first_draw_costs_as_much():
    layer = ts.ImportanceSampledLoss(2, ts.UnigramSampler([1e9, 1, 1, 1]), 8)
    nn.init.zeros_(layer.bias)
    assert layer(torch.zeros(16, 2), torch.arange(16) % 4).item() == pytest.approx(math.log(4))
    assert layer.mean_samples == 4


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_batch_without_targets_gives_zeros(rows, sparse):
    layer = make_layer("ess_rule", sparse=sparse)
    loss = layer(torch.full((rows, D), math.nan), torch.full((rows,), IGNORE))
    loss.backward()
    assert loss == 0
    assert not layer.weight.grad.to_dense().any()


def test_it_draws_from_what_its_sampler_has_learned():
    layer = ts.ImportanceSampledLoss(D, ts.LearnedUnigramSampler(V, power=1), 2, min_ess=1e-9, bias=False, sparse=True)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for frequent, count in [(5, 1000), (9, 100_000)]:
        layer.update_sampler(torch.ones(count, D), torch.full((count,), frequent))
        for module in (compiled, layer):
            (gradient,) = torch.autograd.grad(module(make_batch(2)[0], TEXT[2:4]), layer.weight)
            assert gradient.to_dense()[frequent].any()


@pytest.mark.parametrize("sparse", [False, True])
def test_a_second_backward_pass_gives_the_gradient_of_the_first(sparse):
    layer = ts.ImportanceSampledLoss(6, ts.UniformSampler(400), 4, min_ess=5, group_size=16, sparse=sparse)
    input = torch.randn(32, 6, requires_grad=True)
    loss = 3 * layer(input, torch.arange(32))
    first, second = (torch.autograd.grad(loss, [input, *layer.parameters()], retain_graph=True) for _ in range(2))
    torch.testing.assert_close([part.to_dense() for part in first], [part.to_dense() for part in second])
    assert layer.mean_samples > 8
