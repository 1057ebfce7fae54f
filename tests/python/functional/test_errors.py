"""Bad arguments give errors that name them."""

import math

import pytest
import torch
from reference import LOSSES, SAMPLED, make_problem, ours
from torch import nn

import torch_sampled as ts
from torch_sampled import functional as sampled

pytestmark = pytest.mark.cpu  # On a device, a bad value is an assert.

P = make_problem(rows=12, features=8, classes=30, groups=3, samples=6)
ONE = torch.tensor([0])


def with_first(ids, value):
    return ids.flatten().index_fill(0, ONE, value).view(ids.shape)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"input": P.input[:, :7]}, RuntimeError, r"input must have the shape \[\.\.\., 8\].*\[12, 7\]"),
        ({"input": P.input.double()}, RuntimeError, "input is Double but weight is Float"),
        ({"input": P.input.long()}, RuntimeError, "input must be float32.*Long"),
        ({"input": P.input.to("meta")}, RuntimeError, "input is on meta"),
        ({"input": P.input.to_sparse()}, RuntimeError, "input must be a dense tensor"),
        ({"weight": P.weight[0]}, RuntimeError, r"weight must have the shape \[V, D\]"),
        ({"weight": P.weight[:0]}, RuntimeError, r"weight must have the shape.*\[0, 8\]"),
        ({"weight": P.weight[:1].expand(2**31, 8), "bias": None}, RuntimeError, "classes is 2147483648, but the limit"),
        ({"bias": P.bias[:29]}, RuntimeError, r"bias must have the shape.*30.*\[29\]"),
        ({"bias": P.bias.to("meta")}, RuntimeError, "bias is on meta"),
        ({"target": P.target[:11]}, RuntimeError, r"target must have.*\[12\].*\[11\]"),
        ({"target": P.target.float()}, RuntimeError, "target must hold class ids.*Float"),
        ({"target": with_first(P.target, 30)}, IndexError, r"target holds 30.*\[0, 30\)"),
        ({"target": with_first(P.target, -1)}, IndexError, "target holds -1"),
        ({"exclude": torch.full((12, 1), 30)}, IndexError, "exclude holds 30"),
        ({"exclude": torch.zeros(11, 1, dtype=torch.long)}, RuntimeError, r"exclude must have.*\[11, 1\]"),
        ({"reduction": "average"}, ValueError, "reduction must be.*average"),
        ({"temperature": 0.0}, RuntimeError, "temperature must be above 0"),
        ({"temperature": math.nan}, RuntimeError, "temperature must be above 0"),
        ({"temperature": torch.ones(2)}, RuntimeError, "temperature must be a scalar"),
    ],
)
def test_bad_arguments_of_every_loss(name, change, error, message):
    with pytest.raises(error, match=f"{name}: .*{message}"):
        ours(name, P.but(**change))


@pytest.mark.parametrize("name", SAMPLED)
@pytest.mark.parametrize(
    ("samples", "error", "message"),
    [
        (with_first(P.samples, 30), IndexError, "samples holds 30"),
        (with_first(P.samples, -2), IndexError, "samples holds -2"),
        (with_first(P.samples, 2**32), IndexError, "samples holds 4294967296"),
        (P.samples.float(), RuntimeError, "samples must hold class ids"),
        (P.samples[None], RuntimeError, "samples must have the shape"),
        (P.samples[:0], RuntimeError, "samples must have the shape"),
        (ONE.expand(2**40), RuntimeError, "the limit is"),
    ],
)
def test_bad_samples(name, samples, error, message):
    with pytest.raises(error, match=f"{name}: .*{message}"):
        ours(name, P.but(samples=samples, sample_log_q=None))


@pytest.mark.parametrize(
    ("name", "change", "error", "message"),
    [
        ("nce_loss", {"sample_log_q": P.sample_log_q[0]}, RuntimeError, "sample_log_q must have the shape of samples"),
        ("nce_loss", {"sample_log_q": with_first(P.sample_log_q, -math.inf)}, RuntimeError, "sample_log_q is -inf"),
        ("nce_loss", {"target_log_q": P.target_log_q[:3]}, RuntimeError, "target_log_q must have the shape of target"),
        ("nce_loss", {"log_z": torch.zeros(5)}, RuntimeError, "log_z must be a scalar"),
        ("sampled_softmax_loss", {"softcap": 0.0}, ValueError, "softcap must be finite and above 0"),
        ("importance_sampled_loss", {"z_loss": math.nan}, ValueError, "z_loss must be finite and at least 0"),
        ("full_cross_entropy", {"label_smoothing": 1.5}, ValueError, "label_smoothing must be from 0 to 1"),
        (
            "full_cross_entropy",
            {"class_weight": torch.ones(29)},
            RuntimeError,
            r"class_weight must have the shape \[30\]",
        ),
        (
            "full_cross_entropy",
            {"target_weight": torch.ones(11)},
            RuntimeError,
            "target_weight must have the shape of target",
        ),
        ("full_cross_entropy", {"class_weight": P.bias, "target": P.target + 30}, IndexError, "target holds"),
        ("negative_sampling_loss", {"pos_weight": -1.0}, ValueError, "pos_weight"),
    ],
)
def test_bad_arguments_of_one_loss(name, change, error, message):
    with pytest.raises(error, match=message):
        ours(name, P.but(**change))


@pytest.mark.parametrize("k", [-1, 31])
def test_bad_k(k):
    with pytest.raises(RuntimeError, match=f"k must be between 0 and .*30, but it is {k}"):
        sampled.topk(P.input, P.weight, P.bias, k)


@pytest.mark.parametrize(
    "sampler",
    [
        ts.UniformSampler(4),
        ts.LogUniformSampler(4),
        ts.UnigramSampler([1, 2, 3, 4]),
        ts.LearnedUnigramSampler(4),
        ts.TiledSampler(ts.UniformSampler(4)),
        ts.InBatchSampler([1, 2, 3, 4]),
        ts.MixtureSampler([ts.UniformSampler(4), ts.InBatchSampler(num_classes=4)]),
        ts.NGramSampler([0, 1, 2, 3], 4),
        ts.AdaptiveSampler([1, 2, 3, 4], order=2),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
def test_bad_arguments_of_every_sampler(sampler):
    for target, size, groups, error, message in [
        (torch.tensor([4]), 2, 1, IndexError, r"holds 4, which is .* a class in \[0, 4\)"),
        (torch.tensor([-1]), 2, 1, IndexError, r"holds -1, which is .* a class in \[0, 4\)"),
        (ONE.float(), 2, 1, RuntimeError, "must hold class ids as int64 or int32, but it is Float"),
        (ONE, 0, 1, RuntimeError, "num_samples .*must be at least 1"),
        (ONE, 2, 0, RuntimeError, "groups must be at least 1"),
        (ONE, 2**40, 2**31, RuntimeError, "but the limit is 2147483647"),
        (ONE, 2, 2**40, RuntimeError, "but the limit is 2147483647"),
    ]:
        with pytest.raises(error, match=message):
            sampler(target, size, groups=groups, context=ONE[None])
    for classes in (4, -1):
        with pytest.raises(IndexError, match=f"classes holds {classes}, which is not a class"):
            sampler.log_prob(torch.tensor([classes]))


@pytest.mark.parametrize("kind", [ts.UniformSampler, ts.LogUniformSampler, ts.LearnedUnigramSampler])
@pytest.mark.parametrize("num_classes", [0, 2**31, 2**40])
def test_bad_number_of_classes(kind, num_classes):
    with pytest.raises(ValueError, match=f"num_classes.*{num_classes}"):
        kind(num_classes)


@pytest.mark.parametrize("kind", [ts.SampledSoftmaxLoss, ts.NCELoss, ts.ImportanceSampledLoss, ts.NegativeSamplingLoss])
def test_a_target_that_the_sampler_cannot_draw(kind):
    layer, input = kind(2, ts.UnigramSampler([0, 5, 3]), 4), torch.ones(1, 2)
    assert layer(input, ONE).isfinite()
    # Negative sampling needs the sampler's own q to evaluate, and the others to train on its own draw.
    with pytest.raises(RuntimeError, match=r"class 0 has probability 0.*smoothing"):
        layer.train(kind is not ts.NegativeSamplingLoss)(input, ONE, layer.sampler(ONE, 4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_samples": 0}, "num_samples"),
        ({"group_size": 0}, "group_size"),
        ({"reduction": "avg"}, "reduction"),
        ({"temperature": -1.0}, "temperature"),
        ({"softcap": -1.0}, "softcap"),
        ({"label_smoothing": 2}, "label_smoothing"),
        ({"z_loss": -1}, "z_loss"),
        ({"class_weight": torch.ones(3)}, r"class_weight must be a tensor \[4\]"),
        ({"embedding": nn.Embedding(5, 2)}, r"sampler.num_classes.*5 rows.* is 4"),
        ({"embedding": nn.Embedding(4, 3)}, r"in_features.*3 columns.* is 2"),
        ({"embedding": nn.Embedding(4, 2, max_norm=1)}, "max_norm"),
        ({"sampler": [1, 2]}, "sampler"),
        ({"sampler": ts.NGramSampler([0, 1], 4)}, "group_size must be 1"),
    ],
)
def test_bad_options_of_a_layer(options, message):
    with pytest.raises(ValueError, match=message):
        ts.SampledSoftmaxLoss(2, **{"sampler": ts.UniformSampler(4)} | options)


def test_a_sampler_of_another_size():
    layer = ts.SampledSoftmaxLoss(2, ts.UniformSampler(4))
    layer.sampler = ts.UniformSampler(3)
    with pytest.raises(ValueError, match=r"num_classes.*4.*3"):
        layer(torch.ones(1, 2), ONE)


def test_a_bad_checkpoint_leaves_a_sampler_unchanged():
    sampler = ts.UnigramSampler([1, 2, 3])
    before = sampler.log_prob(torch.arange(3))
    for counts in (torch.ones(4), -torch.ones(3)):
        with pytest.raises(RuntimeError, match="counts"):
            sampler.load_state_dict(sampler.state_dict() | {"counts": counts})
    assert torch.equal(sampler.log_prob(torch.arange(3)), before)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda layer, x, y: layer((x, x), y), "input must be a tensor, but it is tuple"),
        (lambda layer, x, y: layer(x, y.tolist()), "target must be a tensor"),
        (lambda layer, x, y: layer(x, y, y), "candidates must be what a sampler returns"),
        (lambda layer, x, y: setattr(layer, "weight", layer.weight), "embedding="),
        (lambda layer, x, y: ts.NCELoss(2, layer.sampler, embedding=layer.weight), "must be an nn.Embedding"),
        (lambda layer, x, y: ts.NCELoss(2, layer.sampler, 9 / 3), "num_samples must be an integer"),
        (lambda layer, x, y: ts.NCELoss(2, layer.sampler, ignore_index=None), "ignore_index must be an integer"),
        (lambda layer, x, y: ts.SampledSoftmaxLoss(2, ts.InBatchSampler([1, 2]), group_size=1), "above 1"),
        (lambda layer, x, y: ts.UniformSampler(y), "num_classes must be an integer"),
        (lambda layer, x, y: ts.InBatchSampler(9), "how often each class occurs"),
        (lambda layer, x, y: ts.UnigramSampler({0: 4, 1: 2}), "how often each class occurs"),
    ],
)
def test_a_newcomers_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, AttributeError), match=message):
        mistake(ts.SampledSoftmaxLoss(2, ts.UniformSampler(9)), torch.ones(3, 2), torch.arange(3))
