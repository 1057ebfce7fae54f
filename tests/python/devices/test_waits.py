"""The manual's list of what waits for a device, against what the simulated one notes."""

import re
from functools import partial

import pytest
import torch
from programs import ROOT
from simulated import noted
from zoo import COUNTS, LAYERS, D, V, make_batch, make_layer

import torch_sampled as ts

LEARNING = ["learned", "learned_in_batch", "in_batch_mixture", "tiled", "nearby", "adaptive", "adaptive_bigram"]


def stepper(layer, device, rows=16, optimizer=None, **keywords):
    input, target, context = (tensor.to(device) for tensor in make_batch(rows))
    layer = layer.to(device)
    optimizer = optimizer and optimizer(layer.parameters())

    def step():
        layer.zero_grad()
        layer(input.to(layer.weight.dtype), target, context=context, **keywords).backward()
        if optimizer:
            optimizer.step()

    step()  # The first builds tables, and tries the device.
    return step


def default_loss(device):
    loss = ts.LinearCrossEntropyLoss(D, 3000, num_samples=768, label_smoothing=0.1, temperature=0.5, device=device)
    input, target = torch.randn(64, D, device=device), torch.arange(64, device=device)
    return lambda: loss(input, target).backward()


def large_sparse_gradient(device):
    layer = ts.SampledSoftmaxLoss(2048, ts.UniformSampler(20_000), 2048, group_size=1, sparse=True).to(device)
    input, target = torch.randn(8, 2048, device=device), torch.arange(8, device=device)
    return lambda: layer(input, target).backward()


def after_state_dict(device):
    step = stepper(layer := make_layer("unigram"), device)
    return lambda: (layer.state_dict(), step())


def clipping(device):
    stepper(layer := make_layer("unigram", sparse=True), device)
    return lambda: ts.optim.clip_grad_norm_(layer.parameters(), 1.0)


def two_towers(device):
    tower, (input, target, _) = torch.nn.Embedding(V, D, device=device), (each.to(device) for each in make_batch())
    drawn = ts.UniformSampler(V)(target, 5)
    return lambda: ts.functional.two_tower_loss(input, target, drawn, tower)


WAITING = {
    "the default loss, when it makes new blocks": default_loss,
    "a sampler that learns, and `update_sampler`": lambda device: stepper(make_layer("learned"), device),
    "making a sampler or an `alias_table`": lambda device: partial(ts.UnigramSampler, COUNTS.to(device)),
    "a draw after `train()`, or after `state_dict` or DistributedDataParallel has taken the buffers": after_state_dict,
    "`LogUniformSampler`, in its first 1,024 targets": lambda device: stepper(make_layer("log_uniform"), device),
    "`unique=True`": lambda device: stepper(make_layer("softmax", unique=True), device),
    "a `generator` on the CPU": lambda device: stepper(make_layer("softmax"), device, generator=torch.Generator()),
    "`ImportanceSampledLoss` with `min_ess`": lambda device: stepper(make_layer("ess_rule"), device),
    "`two_tower_loss`": two_towers,
    "a large sparse gradient, outside `torch.compile`": large_sparse_gradient,
    "a lazy optimizer on a sparse gradient, in plain ATen": lambda device: stepper(
        make_layer("softmax", sparse=True), device, optimizer=ts.optim.LazyAdam
    ),
    "`clip_grad_norm_` in C++, or of a sparse gradient": clipping,
}


def test_the_manual_lists_what_is_tested_here():
    section = (ROOT / "docs/devices.md").read_text().partition("## Waits")[2].partition("\n## ")[0]
    assert re.findall(r"^- (.*)", section, re.MULTILINE) == list(WAITING)


@pytest.mark.parametrize("entry", WAITING)
def test_what_is_listed_waits(entry, sim):
    assert noted("wait", WAITING[entry](sim))


@pytest.mark.parametrize("name", [name for name in LAYERS if name != "ess_rule"])
@pytest.mark.parametrize(
    "options", [{}, {"sparse": True, "temperature": 0.5, "cosine": True}, {"group_size": 1, "dtype": torch.bfloat16}]
)
def test_no_other_step_of_a_layer_waits(name, options, sim):
    if "group_size" in options and ("in_batch" in name or name == "nearby"):
        options = options | {"group_size": 2}
    layer = make_layer(name, **options)
    layer.sampler.train(name not in LEARNING)
    step = stepper(layer, sim, 350, None if layer.sparse else ts.optim.LazyAdam)
    step(), step()
    assert noted("wait", step) == []


def test_the_default_loss_waits_in_few_calls(sim):
    step = default_loss(sim)
    assert sum(bool(noted("wait", step)) for _ in range(40)) <= 4


def test_a_fixed_log_z_is_not_copied_from_the_host(sim):
    assert noted("wait", stepper(ts.NCELoss(D, ts.UniformSampler(V), 5, bias=False), sim)) == []


def test_no_evaluation_waits(sim):
    layer = make_layer("softmax", class_weight=torch.rand(V), label_smoothing=0.1).to(sim).eval()
    input, target, exclude = (tensor.to(sim) for tensor in make_batch())

    def evaluate():
        layer(input, target, exclude=exclude)
        layer.log_prob(input), layer.topk(input, 3, exclude=exclude), layer.target_rank(input, target)

    evaluate()
    assert noted("wait", evaluate) == []
