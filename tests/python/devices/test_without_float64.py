"""A device that has no float64, like Apple's MPS, trains as the CPU does."""

import copy

import pytest
import torch
from bare_model import BareModel
from simulated import without_float64
from test_state import assigned, loaded, materialized, set_by_name, step_on
from torch import nn
from zoo import COUNTS, KINDS, LAYERS, SAMPLERS, TEXT, D, V, make_batch, make_layer, trained

import torch_sampled as ts


@pytest.fixture(autouse=True)
def _without_float64(sim):
    with without_float64():
        yield


def history(layer, device):
    """All that some steps of training and an evaluation give."""
    input, target, context = (tensor.to(device) for tensor in make_batch())
    optimizer, results = ts.optim.LazyAdam(layer.to(device).parameters(), 0.05, eps=1e-3), []
    for step in range(4):
        torch.manual_seed(step)
        optimizer.zero_grad()
        results.append(layer(input, target, context=context))
        results[-1].backward()
        if step >= 2:
            layer.update_sampler(input, target, context=context)
        ts.optim.clip_grad_norm_(layer.parameters(), 1.0)
        optimizer.step()
    results += [layer.eval()(input, target), layer.log_prob(input), layer.topk(input, 3).values]
    layer.load_linear(layer.to_linear())
    return results, layer.state_dict()


def assert_trains_alike(layer, device):
    actual, expected = history(copy.deepcopy(layer), device), history(layer, "cpu")
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-4, check_device=False)


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_trains(name, sim):
    assert_trains_alike(make_layer(name, sparse=True, temperature=0.5), sim)


@pytest.mark.parametrize("kind", KINDS)
def test_a_layer_reaches_the_classes_that_its_sampler_starves(kind, sim):
    counts = torch.cat([COUNTS, torch.full((180,), 1e-3)])
    assert_trains_alike(KINDS[kind](D, ts.UnigramSampler(counts), 5, group_size=8), sim)


class Own(ts.Sampler):
    """It follows the manual, and knows nothing of devices."""

    def __init__(self):
        super().__init__(V)
        self.register_buffer("counts", COUNTS.double())

    def forward(self, target, num_samples, *, groups, **_):
        samples = self.counts.expand(groups, -1).multinomial(num_samples, replacement=True)
        return ts.Candidates(samples, self.log_prob(samples), self.log_prob(target.clamp(min=0)))

    def log_prob(self, classes, context=None):
        return self.counts.log()[classes] - self.counts.sum().log()

    def update(self, target, **_):
        self.counts += target[target >= 0].bincount(minlength=V)


@pytest.mark.parametrize("kind", ["softmax", "ess_rule", "negative"])
def test_a_users_own_sampler_trains(kind, sim):
    assert_trains_alike(KINDS[kind](D, Own(), 5), sim)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_gives_the_cpus_classes_and_its_log_q_rounded(name, sim):
    def results(device):
        sampler, (_, target, context) = SAMPLERS[name]().to(device), (tensor.to(device) for tensor in make_batch())
        torch.manual_seed(0)
        drawn = sampler(target, 5, groups=16, context=context)
        weights = torch.ones_like(drawn.samples, dtype=torch.float32)
        sampler.update(target, context=context, candidates=drawn, weights=weights)
        return *drawn, sampler.log_prob(drawn.samples.clamp(min=0), context)

    for actual, expected in zip(results(sim), results("cpu"), strict=True):
        if isinstance(expected, bool):
            assert actual == expected
        else:
            assert actual.device == sim and torch.equal(actual.cpu(), expected.to(actual.dtype))


def test_the_functions_draw_from_more_classes_than_float32_can_count(sim):
    def draws(device):
        torch.manual_seed(0)
        target, functions = TEXT.to(device), ts.functional
        return [
            functions.sample_uniform(target, 2**31 - 1, 50)[:3],
            functions.sample_log_uniform(target, 2**31 - 1, 50, unique=True)[:3],
            functions.sample_unigram(target, *functions.alias_table(COUNTS.to(device)), 50)[:3],
        ]

    for actual, expected in zip(draws(sim), draws("cpu"), strict=True):
        assert {tensor.device for tensor in actual} == {sim} and torch.equal(actual[0].cpu(), expected[0])
        torch.testing.assert_close(actual[1:], expected[1:], check_device=False, check_dtype=False, rtol=1e-7, atol=0)


@pytest.mark.parametrize("name", ["unigram", "in_batch_mixture", "trigram", "adaptive_bigram"])
@pytest.mark.parametrize("move", [loaded, set_by_name, materialized])
def test_a_checkpoint_loads_whole(name, move, sim):
    source = trained(name)
    layer = move(name, source, sim)
    torch.testing.assert_close(layer.state_dict(), source.state_dict(), rtol=0, atol=0, check_device=False)
    torch.testing.assert_close(step_on(sim, layer), step_on("cpu", assigned(name, source, "cpu")))


def test_counts_may_come_from_the_device(sim):
    counts, text = COUNTS.to(sim), TEXT.to(sim)
    for sampler in (ts.AdaptiveSampler(counts), ts.InBatchSampler(counts), ts.NGramSampler(text, V, smoothing=1)):
        layer = ts.SampledSoftmaxLoss(D, sampler, group_size=1 if sampler.conditional else 8, device=sim)
        assert step_on(sim, layer)[0].isfinite()
    layer.resize(ts.UnigramSampler(torch.ones(V + 1, device=sim)))
    layer.sampler.counts = torch.arange(V + 1.0, device=sim)
    layer.load_state_dict({key: value.float().to(sim) for key, value in layer.state_dict().items()}, assign=True)
    assert layer.sampler.counts.tolist() == list(range(V + 1)) and step_on(sim, layer)[0].isfinite()


@pytest.mark.parametrize("patched", [False, True])
def test_the_default_loss_trains(patched, sim):
    model, tokens = BareModel(5000).to(sim), torch.randint(40, (256,)).to(sim)
    if patched:
        ts.hf.patch(model, num_samples=1024)
    head = ts.LinearCrossEntropyLoss.from_linear(model.head, num_samples=1024, temperature=0.5)
    optimizer = torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(25):
        optimizer.zero_grad()
        (model(tokens, labels=tokens)[0] if patched else head(model.trunk(tokens), tokens)).backward()
        optimizer.step()
    assert nn.functional.cross_entropy(model.head(model.trunk(tokens)), tokens) < 3.5  # It starts at 8.7.
