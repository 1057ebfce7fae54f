"""State follows the device, as BatchNorm's buffers do."""

import copy
import io

import pytest
import torch
from zoo import COUNTS, LAYERS, TEXT, D, V, make_batch, make_layer, trained

import torch_sampled as ts

every_layer = pytest.mark.parametrize("name", LAYERS)


def step_on(device, layer):
    """The loss and the table's gradient."""
    input, target, context = (tensor.to(device) for tensor in make_batch())
    loss = layer(input.to(layer.weight.dtype), target, context=context, generator=torch.Generator().manual_seed(0))
    return loss.cpu(), torch.autograd.grad(loss, layer.weight)[0].cpu()


def saved_and_loaded(value, device):
    torch.save(value, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, map_location=device, weights_only=False)


def assigned(name, source, device):
    layer = make_layer(name)
    layer.load_state_dict(saved_and_loaded(source.state_dict(), device), assign=True)
    return layer


def loaded(name, source, device):
    layer = make_layer(name, device=device)
    layer.load_state_dict(source.state_dict())
    return layer


def set_by_name(name, source, device):
    layer = make_layer(name, embedding=copy.deepcopy(source.embedding).to(device))
    layer.load_state_dict(dict(source.named_parameters()), strict=False)
    for key, value in source.named_buffers():
        path, _, attribute = key.rpartition(".")
        setattr(layer.get_submodule(path), attribute, value)
    return layer


def materialized(name, source, device):
    with torch.device("meta"):
        layer = make_layer(name)
    layer.to_empty(device=device).load_state_dict(source.state_dict())
    return layer


WAYS = {
    "to": lambda name, source, device: copy.deepcopy(source).to(device),
    "there and back": lambda name, source, device: copy.deepcopy(source).to(device).cpu().to(device),
    "copied there": lambda name, source, device: copy.deepcopy(copy.deepcopy(source).to(device)),
    "map_location": lambda name, source, device: saved_and_loaded(source, device),
    "assign": assigned,
    "load": loaded,
    "set": set_by_name,
    "to_empty": materialized,
}


@every_layer
def test_every_way_to_the_device_takes_all_state_along(name, device):
    source = trained(name)
    twin = copy.deepcopy(source)
    expected = step_on("cpu", twin)
    for way, move in WAYS.items():
        layer = move(name, source, device)
        assert {tensor.device for tensor in layer.state_dict().values()} == {device}, way
        torch.testing.assert_close(step_on(device, layer), expected, msg=lambda text, way=way: f"{way}: {text}")
        torch.testing.assert_close(layer.state_dict(), twin.state_dict(), check_device=False, rtol=1e-5, atol=1e-6)


@every_layer
def test_a_cast_on_the_way_leaves_the_sampler_whole(name, device):
    layer = trained(name)
    expected = copy.deepcopy(layer.sampler.state_dict())
    layer.to(device, torch.bfloat16).half()
    torch.testing.assert_close(layer.sampler.state_dict(), expected, rtol=0, atol=0, check_device=False)
    assert step_on(device, layer)[0].isfinite()


def test_a_sampler_is_made_where_its_counts_are(device):
    counts, text = COUNTS.to(device), TEXT.to(device)
    for sampler in (ts.UnigramSampler(counts), ts.AdaptiveSampler(counts, 2), ts.NGramSampler(text, V)):
        assert {tensor.device for tensor in sampler.buffers()} == {device}
        assert sampler(text, 3, groups=len(text), context=text).samples.device == device


def test_otherwise_it_is_made_on_the_default_device(device):
    with device:
        samplers = ts.UnigramSampler(COUNTS.numpy()), ts.InBatchSampler(num_classes=V), ts.NGramSampler([0, 1], V)
        assert {tensor.device for sampler in samplers for tensor in sampler.buffers()} == {device}


def test_the_default_loss_takes_its_state_and_class_weights_along(device):
    loss = ts.LinearCrossEntropyLoss(D, 3000, weight=torch.rand(3000), num_samples=768)
    input, target = torch.randn(64, D), torch.randint(3000, (64,))
    expected = copy.deepcopy(loss).eval()(input, target).item()
    for place in (device, "cpu", device):
        assert loss.to(place)(input.to(place), target.to(place)).item() == pytest.approx(expected, rel=0.02)
        assert loss.share < 0.5
    resumed = saved_and_loaded(loss, device)
    losses = [(torch.manual_seed(0), each(input.to(device), target.to(device)))[1] for each in (loss, resumed)]
    torch.testing.assert_close(*losses)
