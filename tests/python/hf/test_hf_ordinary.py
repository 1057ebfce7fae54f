"""A patched model is copied, wrapped, unwrapped, pickled, shared by threads and freed as an unpatched one is."""

import copy
import gc
import inspect
import pickle
import threading
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import accelerate
import pytest
import torch
import transformers
from accelerate import hooks
from programs import ROOT
from test_hf import V, loss_and_gradients, make_batch, make_model, warns_once
from test_hf_heads import ADAPTERS, adapted

from torch_sampled import hf

CLONES = {"deepcopy": copy.deepcopy, "pickle": lambda model: pickle.loads(pickle.dumps(model))}


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.fixture
def accelerator():
    accelerate.state.AcceleratorState._reset_state(True)
    yield accelerate.Accelerator(cpu=True, mixed_precision="bf16")
    accelerate.state.AcceleratorState._reset_state(True)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("adapter", [None, "LoRA"])
def test_the_graph_dies_with_its_loss(adapter, backward, no_collector):
    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            alive.add(self)

    model, alive = make_model("gemma2", tie_word_embeddings=False), weakref.WeakSet()
    model = hf.patch(adapted(model, ADAPTERS[adapter]) if adapter else model, num_samples=100)
    for _ in range(2):
        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            loss = model(**make_batch()).loss
        if backward:
            loss.backward(retain_graph=True)
        assert alive
        del loss
        assert not alive


@pytest.mark.parametrize("clone", [lambda model: model, *CLONES.values()], ids=["itself", *CLONES])
@pytest.mark.parametrize("name", ["gpt2", "bert"])
def test_the_weights_die_with_the_model(name, clone, no_collector):
    model = clone(hf.patch(make_model(name), num_samples=100))
    model(**make_batch()).loss.backward()
    parts = [weakref.ref(part) for part in (*model.modules(), *model.parameters())]
    del model
    assert not [part for part in parts if part() is not None]


@pytest.mark.parametrize("size", [340, V + 2, V - 2])
@pytest.mark.parametrize("name", ["gpt2", "phi"])
def test_the_table_may_be_resized_between_steps(name, size, no_collector):
    model, batch = hf.patch(make_model(name, resid_pdrop=0, embd_pdrop=0, attn_pdrop=0), num_samples=130), make_batch()
    for _ in range(2):
        model(**batch).loss.backward()
    model.zero_grad()
    model.resize_token_embeddings(size, mean_resizing=False)
    tokens = torch.randint(size, (4, 32))
    output = model(tokens, labels=tokens)
    output.loss.backward()
    assert output.logits is None and model.lm_head.weight.grad.any(1).tolist() == [True] * size
    assert output.loss.item() == pytest.approx(hf.unpatch(model)(tokens, labels=tokens).loss.item(), rel=0.03)


def test_the_class_passes_for_the_models_own(tmp_path):
    plain = make_model("llama")
    model, batch = hf.patch(copy.deepcopy(plain)), make_batch()
    model(**batch)
    assert isinstance(model, type(plain)) and str(type(model)) == str(type(plain)) and str(model) == str(plain)
    assert inspect.signature(model.forward) == inspect.signature(plain.forward)
    assert type(model.lm_head) is torch.nn.Linear and vars(model.lm_head).keys() == vars(plain.lm_head).keys()
    assert model.forward(**batch).logits is None
    assert len(copy.deepcopy(model)(**batch, output_hidden_states=True).hidden_states) == 2
    assert type(model)(model.config)(**batch).logits is not None
    model.save_pretrained(tmp_path)
    assert transformers.AutoConfig.from_pretrained(tmp_path).architectures == ["LlamaForCausalLM"]
    assert type(hf.unpatch(model)) is type(plain) and b"torch_sampled" not in pickle.dumps(model)


@pytest.mark.parametrize("clone", CLONES)
def test_a_copy_goes_on_alike_and_apart(clone):
    model, batch = hf.patch(make_model("llama"), num_samples=100), make_batch()
    loss_and_gradients(model, batch)
    other, third = CLONES[clone](model), CLONES[clone](model)
    third._torch_sampled.loss = copy.copy(model._torch_sampled.loss)
    with warns_once(None):
        expected, *others = (
            [loss_and_gradients(each, batch, seed) for seed in (2, 3)] for each in (third, other, model)
        )
    torch.testing.assert_close(others, [expected] * 2, rtol=0, atol=0)
    assert hf.unpatch(other)(**batch).logits is not None and model(**batch).logits is None


def rebound(model):
    def forward(self, input_ids, labels=None):
        return type(self).forward(self, input_ids=input_ids, labels=labels)

    model.forward = types.MethodType(forward, model)


@pytest.mark.parametrize(
    "order",
    [
        "patch prepare",
        "prepare patch",
        "prepare patch patch",
        "patch prepare unwrap",
        "prepare patch unwrap",
        "prepare patch unwrap prepare",
        "prepare patch unwrap pickle",
        "patch prepare unwrap pickle",
        "patch prepare unpatch",
        "prepare patch unpatch",
        "patch prepare unpatch patch",
        "prepare patch unpatch unwrap pickle",
        "patch prepare unpatch unwrap pickle",
        "patch hook",
        "hook patch",
        "hook patch unhook",
        "patch hook unhook",
        "hook patch unpatch unhook",
        "hook prepare patch unwrap",
        "prepare hook patch unwrap",
        "rebind patch prepare",
        "rebind prepare patch unwrap",
    ],
)
def test_tools_that_bind_the_forward_method_in_any_order(order, accelerator):
    """The model, and a copy of it with other weights, give what they give if the patch is left out."""
    tools = {
        "patch": lambda model: hf.patch(model, exact=True),
        "unpatch": hf.unpatch,
        "prepare": lambda model: accelerator.prepare(model),
        "unwrap": lambda model: accelerator.unwrap_model(model, keep_fp32_wrapper=False),
        "hook": lambda model: hooks.add_hook_to_module(model, hooks.ModelHook()),
        "unhook": hooks.remove_hook_from_module,
        "rebind": lambda model: rebound(model) or model,
        "pickle": CLONES["pickle"],
    }
    steps, batch, results = order.split(), make_batch(), []
    is_patched = [step for step in steps if step.endswith("patch")][-1] == "patch"
    for chosen in ([step for step in steps if not step.endswith("patch")], steps):
        torch.manual_seed(0)
        model, types_seen = make_model("llama"), []
        for step in chosen:
            if step == "prepare":
                vars(model).pop("_is_accelerate_prepared", None)
            model = tools[step](model)
        other = copy.deepcopy(model)
        other.lm_head.weight.data *= 3
        model.model.layers[0].mlp.register_forward_hook(lambda *args, seen=types_seen: seen.append(args[2].dtype))
        with warns_once(None):
            outputs = [each(**batch) for each in (model, other)]
            outputs[1].loss.backward()
        assert [output.logits is None for output in outputs] == [is_patched and chosen is steps] * 2
        assert model.lm_head.weight.grad is None
        results.append(([output.loss.item() for output in outputs], types_seen, inspect.signature(model.forward)))
    assert results[1][0] == pytest.approx(results[0][0], rel=0.005)
    assert results[1][1:] == results[0][1:]


@pytest.mark.parametrize("ends_first", [0, 1])
def test_two_threads_train_while_a_third_predicts_and_copies(ends_first):
    model, batches = make_model("llama"), [make_batch(), make_batch(2)]
    expected, logits = [loss_and_gradients(model, batch) for batch in batches], model(batches[0]["input_ids"]).logits
    inside, release, turns = threading.Semaphore(0), [threading.Event(), threading.Event()], [0, 1]

    def wait(*_):
        if threading.current_thread() is not threading.main_thread():
            event = release[turns.pop(0)]
            inside.release()
            assert event.wait(60)

    hf.patch(model, exact=True).model.register_forward_pre_hook(wait)
    with warns_once(None), ThreadPoolExecutor(2) as pool:
        futures = []
        try:
            for batch in batches:
                futures.append(pool.submit(loss_and_gradients, model, batch))
                assert inside.acquire(timeout=60)
            meanwhile, other = model(batches[0]["input_ids"]).logits, copy.deepcopy(model)
            release[ends_first].set()
            futures[ends_first].result()
        finally:
            for event in release:
                event.set()
    torch.testing.assert_close([future.result() for future in futures], expected, rtol=1e-3, atol=1e-5)
    assert torch.equal(meanwhile, logits) and "forward" not in vars(model.lm_head)
    assert b"torch_sampled" not in pickle.dumps(other.lm_head)
    for each in (model, other):
        torch.testing.assert_close(each(**batches[0]).loss, expected[0][0])
        assert torch.equal(each.eval()(**batches[0]).logits, logits)


def test_a_call_that_fails_leaves_nothing_behind():
    model, batch = hf.patch(make_model("llama")), make_batch()
    with pytest.raises(IndexError):
        model(batch["input_ids"] + V, labels=batch["labels"])
    assert "forward" not in vars(model.lm_head) and model(**batch).logits is None


@pytest.mark.parametrize("which", range(3), ids=["default", "given counts", "exact"])
@pytest.mark.parametrize("release", ["0.2", "0.3", "0.4"])
def test_a_model_that_a_release_patched_and_pickled_still_trains(release, which):
    model = torch.load(ROOT / f"tests/data/patched_model_{release}.pt", weights_only=False)[which]
    assert model._torch_sampled.loss.exact == (which == 2)
    assert vars(model).keys() == vars(hf.patch(type(model).__base__())).keys() and len(model._forward_hooks) == 1
    model, tokens = CLONES["pickle"](model), torch.arange(40) % 7
    optimizer, before = torch.optim.SGD(model.parameters(), 0.5), model.eval()(tokens, tokens)[0]
    with warns_once(None):
        for _ in range(20):
            loss, logits = model.train()(tokens, tokens)
            assert logits is None
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    assert hf.unpatch(model)(tokens, tokens)[0] < before / 2
    assert model(tokens, tokens)[1].shape == (40, 60) and not model._forward_hooks
