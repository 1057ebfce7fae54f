"""A layer teaches its sampler each training batch, once."""

import copy

import pytest
import torch
from processes import run
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint
from zoo import COUNTS, SAMPLERS, TEXT, D, V, make_batch, make_layer, seeded_loss, trained

import torch_sampled as ts

LEARNING = ["learned", "learned_in_batch", "in_batch_mixture", "tiled", "nearby", "adaptive", "adaptive_bigram"]
INPUT = make_batch()[0]
BATCHES = TEXT[:96].view(6, 16)


def counting(kind=ts.SampledSoftmaxLoss, wrap=lambda sampler: sampler):
    counter = ts.LearnedUnigramSampler(V)
    return kind(D, wrap(counter), 5), counter


def assert_counted(counter, target):
    assert counter.counts.tolist() == target.flatten().bincount(minlength=V).tolist()


@pytest.mark.parametrize("kind", [ts.SampledSoftmaxLoss, ts.NCELoss, ts.ImportanceSampledLoss, ts.NegativeSamplingLoss])
@pytest.mark.parametrize("hand", ["never", "first", "between", "last", "the sampler", "its part"])
def test_each_batch_counts_once(kind, hand):
    layer, counter = counting(kind, ts.TiledSampler)
    for target in BATCHES:
        if hand == "first":
            layer.update_sampler(INPUT, target)
        loss = layer(INPUT, target)
        if hand == "between":
            layer.update_sampler(INPUT, target)
        loss /= 2
        loss.backward()
        if hand == "last":
            layer.update_sampler(INPUT.view(2, 8, D), target.view(2, 8).clone())
        elif hand in ("the sampler", "its part"):
            (counter if hand == "its part" else layer.sampler).update(target)
    assert_counted(counter, BATCHES)


def test_accumulated_batches_that_are_given_as_one_count_once():
    layer, counter = counting()
    for step in BATCHES.view(2, 3, 16):
        for target in step:
            layer(INPUT, target).backward()
        layer.sampler.update(step)
    assert_counted(counter, BATCHES)


def test_other_data_by_hand_adds_to_the_lessons():
    layer, counter = counting()
    for first, second in BATCHES.view(3, 2, 16):
        layer.sampler.update(first)
        layer(INPUT, second).backward()
    assert_counted(counter, BATCHES)


def test_a_users_sampler_is_taught_once():
    class Own(ts.UniformSampler):
        seen = 0

        def update(self, target, **batch):
            self.seen += target.numel()

    layer = ts.SampledSoftmaxLoss(D, ts.MixtureSampler([Own(V)]), 5)
    for step, target in enumerate(BATCHES):
        layer(INPUT, target).backward()
        if step > 2:
            layer.update_sampler(INPUT, target)
    assert layer.sampler.samplers[0].seen == BATCHES.numel()


@pytest.mark.parametrize("name", LEARNING)
def test_a_program_that_updates_by_hand_gets_what_it_would_alone(name):
    (input, target, context), states = make_batch(), []
    for backward in (False, True):
        torch.manual_seed(0)
        layer = make_layer(name)
        for _ in range(3):
            loss = layer(input, target, context=context)
            if backward:
                loss.backward()
            layer.update_sampler(input, target, context=context)
        states.append(layer.sampler.state_dict())
    torch.testing.assert_close(*states, rtol=0, atol=0)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_recomputed_or_retained_graph_counts_once(reentrant):
    layer, counter = counting()
    loss = sum(checkpoint(layer, INPUT.clone().requires_grad_(), each, use_reentrant=reentrant) for each in BATCHES[:5])
    loss.backward()
    loss = layer(INPUT, BATCHES[5])
    loss.backward(retain_graph=True)
    loss.backward()
    assert_counted(counter, BATCHES)


@pytest.mark.parametrize("name", LEARNING)
def test_a_compiled_layer_learns_what_an_eager_one_does(name):
    torch.compiler.reset()
    eager = make_layer(name)
    twin, (input, target, context) = copy.deepcopy(eager), make_batch()
    compiled, first = torch.compile(twin, fullgraph=True, backend="aot_eager"), copy.deepcopy(eager.state_dict())
    for step in range(3):
        for layer in (eager, compiled):
            torch.manual_seed(step)
            with torch.compiler.set_stance("fail_on_recompile" if step else "default"):
                layer(input, target, context=context).backward()
    torch.testing.assert_close(twin.state_dict(), eager.state_dict())
    assert not all(torch.equal(first[key], value) for key, value in eager.state_dict().items())


@pytest.mark.parametrize("name", LEARNING)
def test_nothing_is_learned_from_held_out_data(name):
    layer, (input, target, context) = trained(name), make_batch()
    layer = copy.deepcopy(layer)
    before = copy.deepcopy(layer.sampler.state_dict())
    layer(input, target, context=context)  # Scored in train(), but never trained on.
    layer.eval()(input, target).backward()
    layer.update_sampler(input, target, context=context)
    layer.train().sampler.eval()
    layer(input, target, context=context).backward()
    layer.update_sampler(input, target, context=context)
    torch.testing.assert_close(layer.sampler.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["nearby", "adaptive", "adaptive_bigram"])
def test_a_step_that_overflows_teaches_nothing(name):
    layer, (input, target, context) = make_layer(name), make_batch()
    before = copy.deepcopy(layer.sampler.state_dict())
    input[3, 0] = torch.inf
    layer(input, target, context=context).backward()
    layer.update_sampler(input, target, context=context)
    torch.testing.assert_close(layer.sampler.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("wrap", [lambda part: part, lambda part: ts.MixtureSampler([part, ts.UniformSampler(V)])])
def test_without_a_layer_an_in_batch_sampler_that_is_never_updated_is_refused(wrap):
    sampler = wrap(ts.InBatchSampler(num_classes=V))
    with pytest.raises(ValueError, match="never been updated"):
        [sampler(TEXT, 5) for _ in range(10)]
    sampler.update(TEXT)
    assert all(sampler(TEXT, 5).unique for _ in range(20))


def replicated_steps(rank):
    source = ts.NegativeSamplingLoss(D, ts.LearnedUnigramSampler(V))
    source.sampler.update(TEXT[:7])
    layer = ts.NegativeSamplingLoss(D, ts.LearnedUnigramSampler(V))
    seeded_loss(layer.eval())
    if rank == 0:
        layer.load_state_dict(source.state_dict())
    replicated = DistributedDataParallel(layer)
    assert seeded_loss(layer) == seeded_loss(source.eval())
    layer.train()
    with replicated.no_sync():  # The ranks need not take the same number of these.
        for target in BATCHES[:2] if rank == 0 else BATCHES[2:3]:
            replicated(INPUT, target).backward()
    replicated(INPUT, BATCHES[3 + rank]).backward()
    assert_counted(layer.sampler, torch.cat([TEXT[:7], TEXT[:7], BATCHES[:5].flatten()]))

    sharded, counter = counting(wrap=lambda part: ts.MixtureSampler([part, ts.AdaptiveSampler(COUNTS)]))
    fully_shard(sharded, mesh=init_device_mesh("cpu", (2,)))
    for target in BATCHES[rank::2]:
        sharded(INPUT, target).backward()
    assert_counted(counter, BATCHES)

    adaptive = DistributedDataParallel(ts.SampledSoftmaxLoss(D, ts.AdaptiveSampler(COUNTS), 5))
    for target in BATCHES[rank::2]:
        adaptive(INPUT, target).backward()
    if rank == 0:  # A layer that the other ranks do not share waits for none.
        alone, counter = counting()
        alone(INPUT, BATCHES[0]).backward()
        assert_counted(counter, BATCHES[0])
    return adaptive.module.sampler.log_prob(torch.arange(V))


@pytest.mark.cpu
def test_replicas_start_from_one_sampler_and_learn_from_all_their_batches():
    first, second = run(2, replicated_steps)
    assert torch.equal(first, second)
    assert not torch.allclose(first, SAMPLERS["adaptive"]().log_prob(torch.arange(V)))


def test_a_model_can_be_deleted_before_its_backward_pass():
    table = nn.Embedding(V, D)
    ts.SampledSoftmaxLoss(D, ts.LearnedUnigramSampler(V), embedding=table)(INPUT, BATCHES[0]).backward()
    assert table.weight.grad.any()
