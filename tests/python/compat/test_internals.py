"""Each internal of PyTorch's that torch_sampled._compat leans on still does what it is taken to do."""

import inspect
import pkgutil

import pytest
import torch
import transformers
from torch.distributed._composable.replicate_with_fsdp import replicate
from torch.distributed.checkpoint.state_dict import _iterate_valid_model_state
from torch.distributed.fsdp import fully_shard
from torch.distributed.fsdp._fully_shard._fsdp_init import _get_managed_states
from zoo import make_layer

import torch_sampled as ts
from torch_sampled._compat import buffers, compiler, fsdp, loaders, old_names, steps


def test_checkpoints_see_a_samplers_state_and_casts_do_not():
    sampler = ts.UnigramSampler([1, 2, 3])
    assert dict(_iterate_valid_model_state(sampler)).keys() == {"counts", "power", "smoothing"}
    assert sampler.half().get_buffer("counts").dtype == torch.float64


def test_a_write_changes_the_version():
    tensor = torch.zeros(1)
    assert buffers.version(tensor) < buffers.version(tensor.add_(1))


def test_the_end_of_a_backward_pass_can_be_awaited():
    leaf, seen = torch.ones(1, requires_grad=True), []
    loss = leaf.sum()
    loss.register_hook(lambda _: steps.after_backward(lambda: seen.append(leaf.grad)))
    loss.register_hook(lambda _: seen.append(steps.in_backward()))
    loss.backward()
    assert seen == [True, torch.ones(1)]
    assert not steps.in_backward() and steps.replicating_wrapper() is None


@pytest.mark.parametrize("function", [fully_shard, replicate])
def test_fsdp_has_the_arguments_that_a_layer_reads(function):
    assert "mesh" in inspect.signature(function).parameters
    assert "ignored_params" in inspect.signature(_get_managed_states).parameters
    assert fsdp.MANAGED in inspect.getsource(fully_shard)


def test_transformers_marks_what_it_has_initialised():
    model = transformers.GPT2Model(transformers.GPT2Config(n_layer=1, n_embd=4, n_head=1, vocab_size=5))
    assert hasattr(model.wte, loaders.INITIALIZED)


def test_the_compiler_runs_a_marked_function_once_and_on_real_tensors():
    made, graphs = [], []

    @compiler.while_tracing
    def make():
        with compiler.real_tensors():
            made.append(torch.ones(1))

    @compiler.never_compiled
    def outside():
        return torch.compiler.is_compiling()

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph)
    def step(x):
        make()
        return x + 1, outside()

    assert not step(torch.ones(1))[1]
    assert graphs and {type(tensor) for tensor in made} == {torch.Tensor}
    made.clear()
    step(torch.ones(1))
    assert not made


def test_a_memory_budget_is_seen():
    assert not compiler._has_memory_budget()
    with torch._functorch.config.patch(activation_memory_budget=0.5):
        assert compiler._has_memory_budget()


def test_a_tied_layer_follows_a_module_that_wraps_its_table():
    model = torch.nn.ModuleDict({"tokens": torch.nn.Embedding(20, 6)})
    layer = make_layer("softmax", embedding=model.tokens)
    wrapper = torch.nn.Sequential(model.tokens)
    wrapper.weight = model.tokens.weight
    model.tokens = wrapper
    assert layer.embedding is wrapper


@pytest.mark.parametrize(("old", "new"), old_names.OLD_NAMES.items())
def test_an_old_name_gives_the_new_object(old, new):
    assert pkgutil.resolve_name(old) is pkgutil.resolve_name(new)
