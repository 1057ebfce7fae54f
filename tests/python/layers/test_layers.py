"""The layers as replacements for Linear + CrossEntropyLoss."""

import re
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from reference import Problem, formula
from torch import nn
from zoo import COUNTS, KINDS, D, V, make_batch, make_layer

import torch_sampled as ts

every_kind = pytest.mark.parametrize("kind", KINDS)
OPS = {
    "softmax": "sampled_softmax_loss",
    "nce": "nce_loss",
    "importance": "importance_sampled_loss",
    "negative": "negative_sampling_loss",
}


def trained_looking(layer):
    for param in layer.parameters():
        nn.init.normal_(param, std=0.5)
    return layer


def loss_by_formula(kind, layer, input, target, drawn, **options):
    log_z = getattr(layer, "log_z", None)
    return formula(OPS[kind], Problem(input, layer.weight, layer.bias, target, *drawn[:3], log_z, **options))


@pytest.mark.parametrize("kind", OPS)
@pytest.mark.parametrize(("group_size", "groups"), [(None, 1), (1, 16), (5, 4), (100, 1)])
def test_training_is_the_op_on_the_layers_own_draw(kind, group_size, groups):
    layer = trained_looking(
        make_layer(kind, group_size=group_size, reduction="none", cosine=True, learn_temperature=True)
    )
    input, target, exclude = make_batch()
    torch.manual_seed(1)
    loss = layer(input.view(2, 8, D), target.view(2, 8), exclude=exclude.view(2, 8, 2))
    torch.manual_seed(1)
    drawn = layer.sampler(target, 5, groups=groups)
    options = {"reduction": "none", "cosine": True, "temperature": layer.temperature, "exclude": exclude}
    torch.testing.assert_close(loss.flatten(), loss_by_formula(kind, layer, input, target, drawn, **options).float())
    loss.sum().backward()
    assert all(param.grad.any() for param in layer.parameters())


def test_pos_weight_gives_gbce():
    layer = trained_looking(make_layer("negative", pos_weight=0.3, bias=False))
    input, target = make_batch()[0], torch.arange(16)
    drawn = layer.sampler(target, 5, groups=16)
    probs = (input @ layer.weight.T).sigmoid()
    expected = -(probs.diagonal() ** 0.3).log() - (1 - probs.gather(1, drawn.samples)).log().sum(1)
    torch.testing.assert_close(layer(input, target, drawn), expected.mean())


def test_a_half_layers_log_prob_survives_a_zero_row():
    layer = make_layer("softmax", embedding=nn.Embedding(V, D, padding_idx=0), cosine=True).half()
    input = make_batch()[0].half()
    rounding = {} if input.is_cpu else {"rtol": 0, "atol": torch.finfo(torch.float16).eps}  # Of the products' operands.
    torch.testing.assert_close(layer.log_prob(input).topk(3).values, layer.topk(input, 3).values, **rounding)


def test_sampled_softmax_removes_hits_from_unique_draws_alone():
    layer = trained_looking(make_layer("softmax"))
    input, target, _ = make_batch()
    for unique in (False, True):
        drawn = layer.sampler(target, 15, unique=unique)
        expected = loss_by_formula("softmax", layer, input, target, drawn, remove_hits=unique)
        torch.testing.assert_close(layer(input, target, drawn), expected.float())


@every_kind
@pytest.mark.parametrize("options", [{}, {"bias": False}, {"temperature": 0.5, "cosine": True}])
def test_exact_results_agree_with_the_fitted_model(kind, options):
    layer = trained_looking(make_layer(kind, **options)).eval()
    input, target, _ = make_batch()
    vectors = (F.normalize(input), F.normalize(layer.weight)) if layer.cosine else (input, layer.weight)
    scores = F.linear(*vectors) / layer.temperature + (0 if layer.bias is None else layer.bias.T)
    if kind == "negative":
        scores = scores + 0.5 * (COUNTS + 1).log()
    torch.testing.assert_close(layer(input, target), F.cross_entropy(scores, target))
    torch.testing.assert_close(layer.log_prob(input), scores.log_softmax(1))
    best = scores.log_softmax(1).topk(3)
    torch.testing.assert_close(layer.topk(input, 3), tuple(best))
    assert layer.target_rank(input, best.indices[:, 2], exclude=best.indices[:, :1]).eq(1).all()


@every_kind
def test_an_untrained_layer_predicts_its_sampler(kind):
    layer = KINDS[kind](64, ts.UnigramSampler([0, 50, 30, 20], power=1))
    assert all(param.isfinite().all() for param in layer.parameters())
    probs = layer.log_prob(torch.randn(200, 64)).exp().mean(0)
    torch.testing.assert_close(probs, torch.tensor([0, 0.5, 0.3, 0.2]), rtol=0, atol=0.01)


@every_kind
def test_a_layer_converts_to_a_linear_and_starts_from_one(kind):
    input = make_batch()[0]
    layer = trained_looking(make_layer(kind, temperature=0.5))
    torch.testing.assert_close(layer.to_linear()(input).log_softmax(1), layer.log_prob(input))
    for linear in (nn.Linear(D, V), nn.Linear(D, V, bias=False)):
        layer.load_linear(linear)
        torch.testing.assert_close(layer.log_prob(input), linear(input).log_softmax(1))
    with pytest.raises(ValueError, match="bias"):
        make_layer(kind, bias=False).load_linear(nn.Linear(D, V))
    with pytest.raises(ValueError, match="cosine"):
        make_layer(kind, cosine=True).to_linear()


@pytest.mark.parametrize("embedding_sparse", [False, True])
@pytest.mark.parametrize("sparse", [None, False, True])
def test_one_optimizer_trains_a_tied_table(embedding_sparse, sparse):
    embedding = nn.Embedding(V, D, sparse=embedding_sparse, padding_idx=0, dtype=torch.float64)
    before = embedding.weight.detach().clone()
    layer = make_layer("softmax", embedding=embedding, sparse=sparse)
    assert layer.weight is embedding.weight
    assert torch.equal(layer.weight, before)
    assert layer.sparse == (embedding_sparse if sparse is None else sparse)

    twins = [param.detach().clone().requires_grad_() for param in layer.parameters()]
    optimizers = ts.optim.LazyAdagrad([embedding.weight, *layer.parameters()], 0.1), torch.optim.Adagrad(twins, 0.1)
    _, target, context = make_batch()
    for _ in range(3):
        drawn = layer.sampler(target, 5, groups=2)
        layer(embedding(context).sum(1), target, drawn).backward()
        input = F.embedding(context, twins[0], padding_idx=0).sum(1)
        formula("sampled_softmax_loss", Problem(input, *twins, target, *drawn[:3])).backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    torch.testing.assert_close(list(layer.parameters()), twins)


def test_two_towers_see_repeated_items_as_hits():
    items, users = torch.tensor([7, 3, 7, 9]), torch.randn(4, D, requires_grad=True)
    tower = nn.Embedding(V, D)
    sampler = ts.InBatchSampler(COUNTS)
    drawn = sampler(items, 4)
    ids, target = items.unique(return_inverse=True)
    log_q = torch.empty(len(ids), dtype=torch.float64).index_copy_(0, target, drawn.target_log_q)
    loss = ts.functional.sampled_softmax_loss(
        users, tower(ids), None, target, torch.arange(len(ids)), log_q, drawn.target_log_q, remove_hits=True
    )
    layer = ts.SampledSoftmaxLoss(D, sampler, embedding=tower, bias=False)
    torch.testing.assert_close(loss, layer(users, items, drawn))


@pytest.mark.parametrize("kind", ["nce", "importance", "negative"])
def test_only_sampled_softmax_takes_in_batch_samples(kind):
    for sampler in (ts.InBatchSampler(COUNTS), ts.MixtureSampler([ts.UniformSampler(V), ts.InBatchSampler(COUNTS)])):
        with pytest.raises(ValueError, match="own target"):
            KINDS[kind](D, sampler)


@pytest.mark.skipif(not Path("/sys/kernel/mm/transparent_hugepage").exists(), reason="needs Linux with huge pages")
@pytest.mark.cpu
def test_tables_and_optimizer_state_ask_for_huge_pages():
    def asks(tensor):
        middle = tensor.data_ptr() + tensor.nbytes // 2
        ranges = re.findall(r"(?ms)^([0-9a-f]+)-([0-9a-f]+) .*?^VmFlags:(.*?)$", Path("/proc/self/smaps").read_text())
        return next("hg" in flags.split() for first, end, flags in ranges if int(first, 16) <= middle < int(end, 16))

    layer = ts.SampledSoftmaxLoss(128, ts.UniformSampler(20_000), sparse=True)
    optimizer = ts.optim.LazyAdagrad(layer.parameters())
    layer(torch.randn(2, 128), torch.tensor([1, 2])).backward()
    optimizer.step()
    assert asks(layer.weight)
    assert asks(optimizer.state[layer.weight]["sum"])
