"""Layers, optimizers, compile and graph capture on a GPU, and what can be told of them without one."""

import contextlib

import pytest
import torch
from other_kernels import PORTABLE, on_the_cpu
from zoo import KINDS, LAYERS, make_batch, make_layer

import torch_sampled as ts

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def batch_on(device):
    return [tensor.to(device) for tensor in make_batch()]


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize(("optimizer", "sparse"), [(ts.optim.LazyAdam, True), (ts.optim.LazyAdagrad, False)])
def test_a_layer_trains_with_the_kernels_of_other_devices_as_on_the_cpu(name, optimizer, sparse, device):
    def train(device):
        torch.manual_seed(0)
        layer = make_layer(name, sparse=sparse).to(device)
        input, target, context = batch_on(device)
        steps = optimizer(layer.parameters(), 0.05, eps=1e-3)
        keywords = {"context": context, "generator": torch.Generator().manual_seed(0)}
        before = layer.weight.detach().clone()
        for _ in range(5):
            steps.zero_grad()
            layer(input, target, **keywords).backward()
            layer.update_sampler(input, target, **keywords)
            steps.step()
        assert (layer.weight - before).abs().max() > 0.01
        return layer.log_prob(input)

    with on_the_cpu(PORTABLE) if device.type == "cpu" else contextlib.nullcontext():
        actual = train(device)
    torch.testing.assert_close(actual, train("cpu"), rtol=1e-3, atol=1e-3, check_device=False)


@needs_gpu
@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
def test_a_compiled_layer_gives_the_eager_gradient(name, mode):
    layer = make_layer(name).cuda()
    input, target, _ = batch_on("cuda")
    drawn = layer.sampler(target, 5, groups=2)
    expected = torch.autograd.grad(layer(input, target, drawn), layer.weight)
    compiled = torch.compile(layer, fullgraph=True, mode=mode)
    for _ in range(3):
        torch.testing.assert_close(torch.autograd.grad(compiled(input, target, drawn), layer.weight), expected)


@needs_gpu
@pytest.mark.parametrize("name", ["softmax", "nce", "negative"])
def test_a_captured_layer_draws_afresh_and_the_optimizer_refuses_capture(name):
    layer = make_layer(name, temperature=0.5).cuda()
    input, target, _ = batch_on("cuda")
    optimizer = ts.optim.LazyAdam(layer.parameters())
    with torch.cuda.stream(torch.cuda.Stream()):
        layer(input, target).backward()
    torch.cuda.synchronize()
    optimizer.zero_grad()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        loss = layer(input, target)
        loss.backward()
        with pytest.raises(RuntimeError, match="cannot be captured"):
            optimizer.step()
    losses = set()
    for _ in range(5):
        graph.replay()
        losses.add(loss.item())
        assert layer.weight.grad.isfinite().all()
    assert len(losses) > 1


def test_the_ops_that_wait_for_the_device_are_tagged():
    names = [name.removeprefix("sampled::") for name in torch._C._dispatch_get_all_op_names() if "sampled::" in name]
    tagged = {name for name in names if torch.Tag.cudagraph_unsafe in getattr(torch.ops.sampled, name).default.tags}
    assert tagged >= {"_draw_unique", "_alias_table"}
    assert not tagged & {"_draw", "_sampled_loss", "_sampled_backward"}
