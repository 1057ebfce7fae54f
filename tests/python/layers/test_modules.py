"""Layers, samplers and optimizers behave as ordinary modules under PyTorch's own tools."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.nn.utils import parametrize, prune
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from zoo import COUNTS, KINDS, LAYERS, TEXT, D, V, fingerprint_of, make_batch, make_layer, seeded_loss, train, trained

import torch_sampled as ts

every_layer = pytest.mark.parametrize("name", LAYERS)
every_kind = pytest.mark.parametrize("name", KINDS)


def changed(name):
    """A trained layer whose fixed counts and weights differ from a new one's too."""
    layer = trained(name)
    state = layer.state_dict()
    layer.load_state_dict(
        {k: v.flip(0) if k.endswith(("counts", "r.weights")) and v.dim() == 1 else v for k, v in state.items()}
    )
    return layer


@every_layer
def test_every_key_can_be_got_and_set_by_its_name(name):
    source, layer = changed(name), make_layer(name)
    for key, value in source.state_dict(keep_vars=True).items():
        path, _, attribute = key.rpartition(".")
        assert (source.get_parameter if isinstance(value, nn.Parameter) else source.get_buffer)(key) is value
        setattr(layer.get_submodule(path), attribute, value)
    torch.testing.assert_close(fingerprint_of(layer), fingerprint_of(source))


@every_layer
def test_the_state_dict_functions_of_distributed_checkpoint(name):
    source, layer = changed(name), make_layer(name)
    set_model_state_dict(layer, get_model_state_dict(source))
    torch.testing.assert_close(fingerprint_of(layer), fingerprint_of(source))


@every_layer
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_what_is_derived_follows_a_load_in_place(name, tmp_path):
    source, layer = changed(name), make_layer(name)
    fingerprint_of(layer)
    dcp.save(source.state_dict(), storage_writer=dcp.FileSystemWriter(tmp_path, per_thread_copy_ahead=0))
    dcp.load(layer.state_dict(), checkpoint_id=tmp_path)
    for each in (copy.deepcopy(layer), layer):
        torch.testing.assert_close(fingerprint_of(each), fingerprint_of(source))


@every_layer
def test_a_step_rebuilds_no_table(name, monkeypatch):
    layer = copy.deepcopy(trained(name)).half().float()
    for module in layer.sampler.modules():
        monkeypatch.setattr(module, "_derive", lambda state: pytest.fail("rebuilt"), raising=False)
    for _ in range(2):
        for buffer in layer.buffers():  # As DistributedDataParallel does.
            buffer.copy_(buffer.clone())
        train(layer, ts.optim.LazyAdam(layer.parameters()), 1)


def test_a_bad_assignment_leaves_a_sampler_unchanged():
    sampler = ts.UnigramSampler([1, 2, 5], power=1)
    for counts in (torch.ones(4), -torch.ones(3)):
        with pytest.raises((ValueError, RuntimeError), match="counts"):
            sampler.counts = counts
    assert sampler.log_prob(torch.tensor(2)).exp().item() == pytest.approx(5 / 8)
    sampler.power = 0
    assert sampler.log_prob(torch.tensor(2)).exp().item() == pytest.approx(1 / 3)


@every_layer
@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_averaged_model_has_the_sampler_of_its_buffers(name, use_buffers):
    layer = make_layer(name)
    average = AveragedModel(layer, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=use_buffers)
    for _ in range(3):
        train(layer, ts.optim.LazyAdam(layer.parameters(), 0.1), 1)
        average.update_parameters(layer)
        twin = make_layer(name)
        twin.load_state_dict(average.module.state_dict())
        torch.testing.assert_close(fingerprint_of(average.module), fingerprint_of(twin))
    if not use_buffers or name == "trigram":
        torch.testing.assert_close(fingerprint_of(average.module)[2], fingerprint_of(layer)[2])


@every_layer
def test_what_is_derived_follows_a_write_that_autograd_does_not_see(name):
    source, layer = changed(name), make_layer(name)
    seeded_loss(layer)
    for ours, theirs in zip(layer.state_dict().values(), source.state_dict().values(), strict=True):
        ours.data.copy_(theirs)
    assert seeded_loss(layer) == seeded_loss(source)


def test_a_functional_call_draws_from_the_buffers_that_it_is_given():
    source, layer, (input, target, _) = changed("negative").eval(), make_layer("negative").eval(), make_batch()
    before = torch.export.export(layer, (input, target)).module()(input, target)
    assert torch.func.functional_call(layer, source.state_dict(), (input, target)) == source(input, target)
    assert layer(input, target) == before


def test_a_cast_of_the_buffers_by_mixed_precision_is_undone():
    sampler = ts.UnigramSampler([1e5, 3e5 + 1], power=1)
    for buffer in sampler.buffers():
        buffer.data = buffer.half()
    assert sampler.log_prob(torch.tensor(0)).exp().item() == pytest.approx(1e5 / (4e5 + 1), rel=1e-9)


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


def pruned(module):
    prune.l1_unstructured(module, "weight", 0.5)
    return lambda: module.weight_orig * module.weight_mask


def parametrized(module):
    parametrize.register_parametrization(module, "weight", Doubled())
    return lambda: 2 * module.parametrizations.weight.original


@pytest.mark.parametrize("change", [pruned, parametrized])
@pytest.mark.parametrize("part", ["embedding", "bias_embedding"])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_computed_table_trains_and_is_never_written_to(change, part, sparse):
    layer, plain = make_layer("softmax", sparse=sparse), make_layer("softmax")
    effective, before = change(getattr(layer, part)), seeded_loss(layer.eval()).item()
    train(layer.train(), ts.optim.LazyAdam(layer.parameters(), 0.05), 3)
    plain.load_linear(layer.to_linear())
    torch.testing.assert_close(getattr(plain, part).weight, effective())
    assert seeded_loss(layer.eval()).item() == pytest.approx(seeded_loss(plain.eval()).item())
    assert seeded_loss(layer).item() < before

    state = copy.deepcopy(layer.state_dict())
    for write in (
        layer.reset_parameters,
        lambda: layer.load_linear(nn.Linear(D, V)),
        lambda: layer.resize(layer.sampler),
    ):
        with pytest.raises(ValueError, match="Remove or merge its adapter, parametrization or pruning"):
            write()
    torch.testing.assert_close(layer.state_dict(), state)


@every_kind
@pytest.mark.parametrize("tie", ["own", "tied", "already grown", "linear"])
def test_a_vocabulary_can_grow(name, tie):
    shared = nn.Linear(D, V) if tie == "linear" else nn.Embedding(V, D)
    layer = make_layer(name, embedding=None if tie == "own" else shared)
    loss = seeded_loss(layer)  # Its graph is still alive.
    loss.backward()
    weight, bias = layer.weight.detach().clone(), layer.bias.detach().clone()
    if tie == "already grown":
        shared.weight = nn.Parameter(torch.cat([weight, torch.ones(2, D)]))
        with pytest.raises(ValueError, match=r"resize\(sampler\)"):
            seeded_loss(layer)
    layer.resize(ts.UnigramSampler(torch.ones(V + 2)))
    torch.testing.assert_close((layer.weight[:V], layer.bias[:V]), (weight, bias), rtol=0, atol=0)
    assert tie == "own" or shared.weight is layer.weight
    layer(torch.ones(2, D), torch.tensor([V, V + 1])).backward()
    assert layer.weight.grad[V:].any(1).all()
    assert layer.log_prob(torch.ones(D)).isfinite().sum() == V + 2


def test_a_padding_row_under_cosine_leaves_the_other_gradients_alone():
    embedding = nn.Embedding(6, D, padding_idx=0)
    layer = ts.SampledSoftmaxLoss(D, ts.UniformSampler(6), embedding=embedding, cosine=True, temperature=0.1)
    input, target = embedding(torch.arange(6)), torch.arange(6).flip(0)
    for loss in (layer(input, target), F.nll_loss(layer.log_prob(input), target)):
        (gradient,) = torch.autograd.grad(loss, embedding.weight, retain_graph=True)
        assert not gradient[0].any()
        assert 0 < gradient.norm() < 100


def test_one_list_keeps_padding_out_of_every_row():
    layer, (input, target, _) = make_layer("softmax"), make_batch()
    assert (layer.topk(input, 1).indices == 0).any()
    assert (layer.topk(input, 3, exclude=torch.tensor([0])).indices != 0).all()
    layer(input, target.masked_fill(target == 0, 1), exclude=torch.tensor([0])).backward()
    assert not layer.weight.grad[0].any()
    flat = ts.SampledSoftmaxLoss(D, ts.UniformSampler(V))
    assert flat.target_rank(torch.zeros(3, D), torch.arange(3), ties="worst").tolist() == [V - 1] * 3


def test_counts_from_pandas():
    counts = pytest.importorskip("pandas").Series([2, 0, 1, 0, 0, 2]).value_counts()
    for wrong in (counts, counts.sort_index()[1:]):
        with pytest.raises(ValueError, match=r"index is not 0 to V - 1 in order.*reindex"):
            ts.UnigramSampler(wrong)
    for right in (counts.sort_index(), counts.reindex(range(3), fill_value=0).astype("Int64")):
        assert ts.UnigramSampler(right).counts.tolist() == [3, 1, 2]


@pytest.mark.parametrize("learned", [False, True])
def test_the_temperature_can_be_set(learned):
    layer, expected = (make_layer("softmax", temperature=t, learn_temperature=learned) for t in (2.0, 0.5))
    expected.weight.data = layer.weight.data
    layer.temperature = 0.5
    with pytest.raises(ValueError, match="temperature must be finite and above 0"):
        layer.temperature = 0
    torch.testing.assert_close(seeded_loss(layer), seeded_loss(expected))


@every_layer
def test_a_layer_draws_from_the_generator_it_is_given(name):
    layer, (input, target, context) = make_layer(name), make_batch()
    expected, state = seeded_loss(layer), torch.get_rng_state()
    assert layer(input, target, context=context, generator=torch.Generator().manual_seed(1)) == expected
    layer.update_sampler(input, target, context=context, generator=torch.Generator())
    assert torch.equal(state, torch.get_rng_state())


def test_clipping_by_value_equals_the_dense_result():
    gradients = []
    for sparse, clip in [(True, ts.optim.clip_grad_value_), (False, nn.utils.clip_grad_value_)]:
        torch.manual_seed(0)
        table = nn.Embedding(V, D, sparse=sparse)
        (table(TEXT[:30]) * torch.randn(30, D)).sum().backward()
        clip(table.parameters(), 0.5)
        gradients.append(table.weight.grad.to_dense())
    torch.testing.assert_close(*gradients)
    assert gradients[0].max() == 0.5


def stepped(make, param, steps=2):
    optimizer = make([param]) if callable(make) else make
    for step in range(steps):
        grad = torch.arange(1.0, 13).view(4, 3) * (step + 1)
        param.grad = grad.to_sparse(1) if isinstance(optimizer, torch.optim.SparseAdam) else grad
        optimizer.step()
    return optimizer


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (lambda params: torch.optim.SparseAdam(params, 0.1), ts.optim.LazyAdam),
        (lambda params: torch.optim.Adam(params, 0.1, betas=(0.5, 0.9)), ts.optim.LazyAdam),
        (lambda params: torch.optim.AdamW(params, 0.1, weight_decay=0.5), ts.optim.LazyAdam),
        (lambda params: torch.optim.Adagrad(params, 0.1, lr_decay=0.5), ts.optim.LazyAdagrad),
    ],
)
def test_training_goes_on_from_the_state_of_pytorchs_optimizer(theirs, ours):
    first = nn.Parameter(torch.ones(4, 3))
    original = stepped(theirs, first)
    second = copy.deepcopy(first)
    resumed = ours([second])
    resumed.load_state_dict(original.state_dict())
    stepped(original, first), stepped(resumed, second)
    torch.testing.assert_close(second, first)


def test_a_rowwise_adagrad_takes_the_mean_of_adagrads_sums():
    param = nn.Parameter(torch.ones(4, 3))
    resumed = ts.optim.LazyAdagrad([param], rowwise=True)
    resumed.load_state_dict(stepped(torch.optim.Adagrad, param).state_dict())
    expected = stepped(lambda params: ts.optim.LazyAdagrad(params, rowwise=True), param)
    torch.testing.assert_close(resumed.state[param], expected.state[param])


@pytest.mark.parametrize(
    ("theirs", "message"),
    [
        (torch.optim.Adagrad, "the saved state must be .*exp_avg"),
        (lambda params: torch.optim.Adam(params, weight_decay=0.1), "decoupled as in AdamW"),
        (lambda params: torch.optim.Adam(params, amsgrad=True), "amsgrad"),
    ],
)
def test_a_state_that_means_something_else_is_refused(theirs, message):
    param = nn.Parameter(torch.ones(4, 3))
    optimizer = stepped(ts.optim.LazyAdam, param)
    before = copy.deepcopy(optimizer.state_dict())
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(stepped(theirs, param).state_dict())
    torch.testing.assert_close(optimizer.state_dict(), before)


def test_a_log_uniform_sampler_on_ids_in_another_order_warns_once(warned):
    ranks = (1 / torch.arange(1.0, 5001)).multinomial(64, replacement=True)
    for target, count in (ranks, 0), (torch.randperm(5000)[ranks], 1):
        layer = ts.SampledSoftmaxLoss(D, ts.LogUniformSampler(5000), 5)
        for _ in range(30):
            layer(torch.ones(len(target), D), target)
        assert warned().count("order of falling frequency") == count


@pytest.mark.parametrize("kind", [ts.SampledSoftmaxLoss, ts.ImportanceSampledLoss])
def test_the_softmax_layers_pass_their_options_on(kind):
    linear, (input, target, _) = nn.Linear(D, V), make_batch()
    options = {"softcap": 0.5, "label_smoothing": 0.1, "class_weight": torch.rand(V)}
    layer = kind.from_linear(linear, ts.TiledSampler(ts.UniformSampler(V)), num_samples=V, **options)
    logits = 0.5 * (linear(input) / 0.5).tanh()
    torch.testing.assert_close(layer.log_prob(input), logits.log_softmax(1))
    torch.testing.assert_close(tuple(layer.topk(input, 2)), tuple(logits.log_softmax(1).topk(2)))
    teacher = torch.rand(16, V).softmax(1)
    for training in (True, False):
        expected = F.cross_entropy(logits, target, options["class_weight"], label_smoothing=0.1)
        torch.testing.assert_close(layer.train(training)(input, target), expected)
        expected = F.cross_entropy(logits, teacher, options["class_weight"], label_smoothing=0.1)
        torch.testing.assert_close(layer(input, torch.arange(V).expand(16, V), target_weight=teacher), expected)


def test_an_uncorrected_target_makes_the_loss_read_as_the_cross_entropy():
    input, target, _ = make_batch()
    layer = ts.SampledSoftmaxLoss(D, ts.UnigramSampler(COUNTS), 2000, correct_target=False)
    assert layer(input, target).item() == pytest.approx(layer.eval()(input, target).item(), abs=0.02)
    with pytest.raises(ValueError, match="only the softmax layers"):
        make_layer("nce")(input, target, target_weight=torch.ones(16))
