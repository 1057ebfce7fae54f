"""from_linear gives the module's own result or refuses, and leaves what the model has learned."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from zoo import D, V, make_batch, train

import torch_sampled as ts

every_kind = pytest.mark.parametrize("kind", [ts.SampledSoftmaxLoss, ts.NCELoss, ts.ImportanceSampledLoss])


@every_kind
@pytest.mark.parametrize("bias", [False, True])
def test_the_layer_trains_that_linear_and_nothing_else(kind, bias):
    linear, (input, target, _) = nn.Linear(D, V, bias), make_batch()
    first = copy.deepcopy(linear.state_dict())
    layer = kind.from_linear(linear, ts.UniformSampler(V), 8)
    layer.reset_parameters()
    torch.testing.assert_close(linear.state_dict(), first, rtol=0, atol=0)
    assert set(layer.parameters()) == set(linear.parameters())
    assert layer.num_samples == 8
    train(layer, ts.optim.LazyAdam(layer.parameters(), 0.1), 3)
    assert not any(torch.equal(first[key], value) for key, value in linear.state_dict().items())
    torch.testing.assert_close(layer.eval()(input, target), F.cross_entropy(linear(input), target))


class Named(nn.Linear):
    """A subclass that changes nothing."""


@every_kind
@pytest.mark.parametrize(
    "change",
    [
        lambda linear: linear,
        parametrizations.weight_norm,
        parametrizations.spectral_norm,
        nn.utils.spectral_norm,
        lambda linear: prune.l1_unstructured(linear, "weight", 0.5),
        lambda linear: prune.l1_unstructured(linear, "bias", 0.5),
    ],
)
def test_a_computed_weight_gives_the_modules_own_loss_and_gradients(kind, change):
    linear, (input, target, _) = change(Named(D, V)), make_batch()
    first = copy.deepcopy(linear.state_dict())
    layer = kind.from_linear(linear, ts.UniformSampler(V))
    torch.testing.assert_close(linear.state_dict(), first, rtol=0, atol=0)
    layer.eval()
    losses = layer(input, target), F.cross_entropy(linear(input), target)
    torch.testing.assert_close(*((loss, torch.autograd.grad(loss, [*linear.parameters()])) for loss in losses))


class Scaled(nn.Linear):
    def forward(self, input):
        return super().forward(input) / 8


CHANGES = {
    "forward hook": lambda linear: linear.register_forward_hook(lambda module, input, output: output / 8),
    "pre-hook": lambda linear: linear.register_forward_pre_hook(lambda module, input: input[0] / 8),
    "backward hook": lambda linear: linear.register_full_backward_pre_hook(lambda module, grad: (grad[0] / 8,)),
    "method": lambda linear: setattr(linear, "forward", lambda input: F.linear(input, linear.weight)),
    "subclass": lambda linear: setattr(linear, "__class__", Scaled),
}


@pytest.mark.parametrize("change", CHANGES)
def test_code_that_would_be_skipped_is_refused_whenever_it_comes(change):
    linear, sampler = nn.Linear(D, V), ts.UniformSampler(V)
    layer = ts.SampledSoftmaxLoss.from_linear(linear, sampler)
    CHANGES[change](linear)
    for use in (
        lambda: layer(*make_batch()[:2]),
        lambda: layer.topk(make_batch()[0], 1),
        lambda: ts.SampledSoftmaxLoss.from_linear(linear, sampler),
        lambda: ts.SampledSoftmaxLoss(D, sampler, embedding=linear),
        lambda: ts.SampledSoftmaxLoss(D, sampler).load_linear(linear),
    ):
        with pytest.raises(ValueError, match=r"linear must be .*parametrization.* with a (hook|forward of its own)"):
            use()


def test_a_sampler_of_another_size_is_named_with_its_cure():
    with pytest.raises(ValueError, match=r"sampler.num_classes must be the table's 20 rows.*count of 0.* is 17"):
        ts.SampledSoftmaxLoss.from_linear(nn.Linear(D, V), ts.UnigramSampler(torch.ones(17)))


def test_negative_sampling_is_refused_with_its_way_out():
    with pytest.raises(ValueError, match="embedding=linear"):
        ts.NegativeSamplingLoss.from_linear(nn.Linear(D, V), ts.UniformSampler(V))


def loaded(linear, sampler):
    layer = ts.NCELoss(16, sampler)
    layer.load_linear(linear)
    return layer


@pytest.mark.parametrize(
    ("make", "keeps"),
    [
        (ts.SampledSoftmaxLoss.from_linear, True),
        (ts.ImportanceSampledLoss.from_linear, True),
        (ts.NCELoss.from_linear, True),
        (loaded, True),
        (lambda linear, sampler: ts.NCELoss.from_linear(linear, sampler, self_normalize=True), False),
    ],
)
@pytest.mark.unsimulated
def test_training_on_a_models_own_distribution_keeps_it(make, keeps):
    linear, input = nn.Linear(16, 1000), torch.randn(2048, 16)
    nn.init.normal_(linear.weight, std=0.5)
    truth = linear(input).softmax(1).detach()
    layer = make(linear, ts.UnigramSampler(truth.sum(0)))
    before, optimizer = F.cross_entropy(layer.log_prob(input), truth), torch.optim.Adam(layer.parameters(), 0.01)
    for _ in range(60):
        optimizer.zero_grad()
        layer(input, truth.multinomial(1)[:, 0]).backward()
        optimizer.step()
    rise = F.cross_entropy(layer.log_prob(input), truth) - before
    assert rise < 0.03 if keeps else rise > 0.1
