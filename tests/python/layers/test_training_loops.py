"""The layers among PyTorch's other features."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from reference import LOSSES, make_problem, ours, value_and_gradients
from torch.utils.checkpoint import checkpoint
from zoo import KINDS, LAYERS, D, V, make_batch, make_layer, seeded_loss, train, trained

import torch_sampled as ts

every_layer = pytest.mark.parametrize("name", LAYERS)
every_kind = pytest.mark.parametrize("name", KINDS)


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@every_layer
def test_resumed_training_gives_the_same_bits(name):
    layers = [make_layer(name, sparse=True) for _ in range(2)]
    optimizers = [ts.optim.LazyAdam(layer.parameters(), 0.1) for layer in layers]
    train(layers[0], optimizers[0], 3)
    saved = through_a_file([layers[0].state_dict(), optimizers[0].state_dict(), torch.get_rng_state()])
    layers[1].load_state_dict(saved[0])
    optimizers[1].load_state_dict(saved[1])
    for layer, optimizer in zip(layers, optimizers, strict=True):
        torch.set_rng_state(saved[2])
        train(layer, optimizer, 3)
    torch.testing.assert_close(layers[1].state_dict(), layers[0].state_dict(), rtol=0, atol=0)


@every_layer
def test_copies_are_equal_and_independent(name):
    layer = trained(name)
    expected = seeded_loss(layer)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(seeded_loss(twin), expected)
        train(twin, ts.optim.LazyAdam(twin.parameters()), 1)
    assert torch.equal(seeded_loss(layer), expected)


@every_layer
def test_casting_a_layer_leaves_its_sampler_alone(name):
    layer = trained(name)
    expected = layer.sampler.log_prob(torch.arange(V))
    for cast in (layer.half, lambda: layer.to(torch.bfloat16), layer.double):
        assert torch.equal(cast().sampler.log_prob(torch.arange(V)), expected)
        assert seeded_loss(layer).isfinite()


@every_layer
def test_a_layer_built_on_the_meta_device_comes_to_life(name):
    def make_on_meta():
        with torch.device("meta"):
            return make_layer(name)

    input, target, context = (tensor.to("meta") for tensor in make_batch())
    layer = make_on_meta()
    assert layer(input, target, context=context).is_meta
    assert layer.eval()(input, target).is_meta

    torch.manual_seed(2)
    layer.train().to_empty(device=torch.get_default_device()).reset_parameters()
    torch.manual_seed(2)
    assert torch.equal(seeded_loss(make_layer(name)), seeded_loss(layer))

    source, layer = trained(name), make_on_meta()
    layer.load_state_dict(source.state_dict(), assign=True)
    assert torch.equal(seeded_loss(layer), seeded_loss(source))


def test_counts_on_the_meta_device_wait_for_a_checkpoint():
    source = ts.NCELoss(D, ts.UnigramSampler(torch.arange(1, V + 1)))
    with torch.device("meta"):
        layer = ts.NCELoss(D, ts.UnigramSampler(torch.ones(V)))
    layer.to_empty(device=torch.get_default_device()).load_state_dict(source.state_dict())
    assert torch.equal(seeded_loss(layer), seeded_loss(source))


@every_layer
def test_inference_mode(name):
    layer = trained(name)
    expected = seeded_loss(layer), seeded_loss(layer.eval()), layer.topk(make_batch()[0], 2)
    with torch.inference_mode():
        actual = seeded_loss(layer.train()), seeded_loss(layer.eval()), layer.topk(make_batch()[0], 2)
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


@every_layer
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_replays_the_draw(name, reentrant):
    first = trained(name, sparse=True)
    input, target, context = make_batch()

    def gradients(run):
        layer = copy.deepcopy(first)
        torch.manual_seed(1)
        leaf = input.clone().requires_grad_()
        run(lambda x: layer(x, target, context=context), leaf).backward()
        return leaf.grad, layer.weight.grad.to_dense(), layer.sampler.state_dict()

    expected = gradients(lambda function, x: function(x))
    actual = gradients(lambda function, x: checkpoint(function, x, use_reentrant=reentrant))
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


@every_kind
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_gives_a_float32_loss_from_the_uncast_table(name, dtype):
    layer = KINDS[name](D, ts.UnigramSampler([1e-9] + [1 / (V - 1)] * (V - 1), power=1), sparse=True, cosine=True)
    input, target = make_batch()[0].to(dtype).requires_grad_(), torch.zeros(16, dtype=torch.long)
    drawn = layer.sampler(target, 5)
    with torch.autocast("cpu", dtype):
        losses = layer(input, target, drawn), layer.eval()(input, target)
    expected = layer.train()(input.float(), target, drawn), layer.eval()(input.float(), target)
    # A CPU may round a product's operands to bfloat16, which moves a cosine by up to 2**-8, but never to float16.
    tolerance = 2**-8 if dtype == torch.bfloat16 else 0
    torch.testing.assert_close(losses, expected, rtol=tolerance, atol=tolerance)
    losses[0].backward()
    assert losses[0].isfinite()
    assert (input.grad.dtype, layer.weight.grad.dtype) == (dtype, torch.float32)


@every_kind
@pytest.mark.parametrize("sparse", [False, True])
def test_gradient_scaling_changes_nothing_and_skips_overflows(name, sparse):
    plain = trained(name, sparse=sparse)
    scaled = copy.deepcopy(plain)
    optimizer, scaler = ts.optim.LazyAdam(scaled.parameters()), torch.amp.GradScaler("cpu")
    for factor in (torch.inf, 1):
        optimizer.zero_grad()
        scaler.scale(seeded_loss(scaled) * factor).backward()
        scaler.step(optimizer)
        scaler.update()
    seeded_loss(plain).backward()
    ts.optim.LazyAdam(plain.parameters()).step()
    torch.testing.assert_close(scaled.state_dict(), plain.state_dict())


def test_calls_from_several_threads_at_once():
    problems = [make_problem(200, 64, 3000, groups, 100, seed=groups, sparse=True) for groups in (1, 8, 200)]
    sampler = ts.LogUniformSampler(3000)

    def work(job):
        p = problems[job % 3]
        drawn = sampler(p.target, 100, groups=len(p.samples), generator=torch.Generator().manual_seed(job))
        ts.release_scratch()
        return value_and_gradients(ours, LOSSES[job % 5], p.but(samples=drawn.samples))

    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(work, range(30))), [work(job) for job in range(30)], rtol=0, atol=0)


@pytest.mark.cpu
def test_scratch_is_kept_until_it_is_released():
    value_and_gradients(ours, "nce_loss", make_problem(500, 64, 3000, 1, 500))
    assert 0 < ts.release_scratch() <= 512 << 20
    assert ts.release_scratch() == 0
