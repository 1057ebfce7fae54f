"""torch_sampled.hf on tiny random models, against the models' own losses."""

import copy
import re
import runpy
import sys
import warnings
from contextlib import contextmanager

import peft
import pytest
import torch
import transformers
from programs import ROOT, assert_snippet_trained, readme_snippet, run
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.utils._python_dispatch import TorchDispatchMode

from torch_sampled import hf

V = 211
SIZES = {"vocab_size": V, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "initializer_range": 0.3}
SIZES |= {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
LLAMA = {"intermediate_size": 24, "num_key_value_heads": 2}
CAUSAL = {
    "gpt2": {},
    "llama": LLAMA,
    "phi": LLAMA,  # A head with a bias.
    "gemma2": LLAMA | {"head_dim": 8, "final_logit_softcapping": 1.5},
    "cohere": LLAMA | {"logit_scale": 0.25},
    "granite": LLAMA | {"logits_scaling": 3.0},
    "mixtral": LLAMA | {"num_local_experts": 2, "output_router_logits": True, "router_aux_loss_coef": 0.5},
}
MASKED = {"bert": {"intermediate_size": 24}, "distilbert": {"hidden_dim": 24}, "esm": {"intermediate_size": 24}}


def make_model(name, **changes):
    kind = transformers.AutoModelForCausalLM if name in CAUSAL else transformers.AutoModelForMaskedLM
    model = kind.from_config(
        transformers.AutoConfig.for_model(name, **SIZES | (CAUSAL | MASKED).get(name, {}) | changes)
    )
    for key, parameter in model.named_parameters():
        if key.endswith("bias"):
            parameter.data.normal_()
    return model.train()


def make_t5(**changes):
    config = transformers.T5Config(vocab_size=V, d_model=16, d_kv=8, d_ff=16, num_layers=1, num_heads=2, **changes)
    return transformers.T5ForConditionalGeneration(config).train()


def make_batch(rows=3, length=12):
    tokens = (torch.rand(rows, length) ** 3 * (V - 3)).long() + 3
    return {"input_ids": tokens, "labels": tokens.masked_fill(torch.rand(rows, length) < 0.3, -100)}


def loss_and_gradients(model, batch, seed=1):
    torch.manual_seed(seed)
    loss = model(**batch).loss
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return loss, torch.autograd.grad(loss, parameters, allow_unused=True, materialize_grads=True)


def assert_same_objective(model, batch, **options):
    expected = loss_and_gradients(model, batch)
    with warns_once(None):
        actual = loss_and_gradients(hf.patch(model, **options), batch)
    assert model(**batch).logits is None
    torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-5)


@contextmanager
def warns_once(reason):
    """Expects one warning of patch's, which gives the reason. With None, it expects none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "patch")
        yield
    messages = [str(each.message) for each in caught if str(each.message).startswith("patch")]
    assert len(messages) == (reason is not None), messages
    assert all(re.search(reason, message) for message in messages), messages


@pytest.mark.parametrize("name", [*CAUSAL, *MASKED])
def test_the_exact_loss_and_its_gradients_are_the_models_own(name):
    assert_same_objective(make_model(name), make_batch(), exact=True)


@pytest.mark.parametrize("name", ["gemma2", "cohere", "bert"])
def test_the_sampled_loss_is_close_to_the_models_own(name):
    plain = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    model, batch = make_model(name, vocab_size=2000, initializer_range=0.1, **plain), make_batch(8, 40)
    # The draw is made for labels that follow the model, and for 16 blocks or more.
    drawn = torch.distributions.Categorical(logits=model(batch["input_ids"]).logits).sample()
    batch["labels"] = (drawn.roll(1, 1) if name in CAUSAL else drawn).where(batch["labels"] >= 0, -100)
    loss, gradients = loss_and_gradients(model, batch)
    hf.patch(model, num_samples=950)
    steps = [loss_and_gradients(model, batch, seed) for seed in range(30)]
    errors = torch.stack([ours - loss for ours, _ in steps]).abs()
    assert errors.median() > 1e-6 and errors.max() < 0.02 * loss
    *ours, theirs = (torch.cat([part.flatten() for part in parts]) for _, parts in [*steps, (loss, gradients)])
    assert (torch.stack(ours).mean(0) - theirs).norm() < 0.06 * theirs.norm()


def test_the_number_of_items_in_an_accumulated_batch():
    assert_same_objective(make_model("llama"), make_batch() | {"num_items_in_batch": torch.tensor(77)}, exact=True)


def test_patching_does_not_run_the_model():
    """A run in eval() would repack the weights of bitsandbytes for inference, on processors with AVX512-BF16."""
    model, calls = make_model("llama"), []
    for module in model.modules():
        module.register_forward_pre_hook(lambda module, _: calls.append(module))
    hf.patch(model)
    assert not calls
    model(**make_batch())
    assert calls.count(model.model) == 1


def test_big_bird_keeps_its_sparse_attention():
    model = make_model("big_bird", intermediate_size=8, block_size=4, num_random_blocks=1, sep_token_id=3)
    assert_same_objective(model, make_batch(2, 64), exact=True)
    assert model.bert.attention_type == "block_sparse"


def test_models_that_need_more_than_tokens():
    batch = make_batch()
    assert_same_objective(
        make_model("xmod", intermediate_size=8), batch | {"lang_ids": torch.zeros(3).long()}, exact=True
    )
    assert_same_objective(make_t5(), batch | {"decoder_input_ids": batch["input_ids"].flip(1)}, exact=True)


class Shapes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        for tensor in result if isinstance(result, tuple) else [result]:
            if isinstance(tensor, torch.Tensor) and not tensor.is_meta:
                self.largest = max(self.largest, tensor.numel())
        return result


@pytest.mark.parametrize("options", [{"num_samples": 900}, {"exact": True}])
def test_no_tensor_has_the_size_of_the_logits(options):
    model, batch = make_model("gemma2", vocab_size=9000), make_batch(8, 32)
    for patched in (False, True):
        model = hf.patch(model, **options) if patched else model
        with Shapes() as shapes:
            model(**batch).loss.backward()
        assert (shapes.largest < 8 * 32 * 9000 / 6) == patched
    assert model.lm_head.weight.grad.any(1).all()


def test_everything_but_training_is_unchanged(tmp_path):
    model, batch = make_model("gpt2"), make_batch()
    plain = copy.deepcopy(model)
    state = torch.get_rng_state()
    hf.patch(model, torch.ones(V - 5), num_samples=20)
    assert torch.equal(state, torch.get_rng_state())
    assert all(module.training for module in model.modules())
    assert model(batch["input_ids"]).logits.shape == (3, 12, V)
    assert model(**batch, return_dict=False)[1] is None
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert model.eval()(**batch).loss == plain.eval()(**batch).loss
    assert torch.equal(*(each.generate(batch["input_ids"], max_new_tokens=3) for each in (model, plain)))
    model.save_pretrained(tmp_path)
    assert not any(b"torch_sampled" in file.read_bytes() for file in tmp_path.iterdir())
    assert transformers.AutoModelForCausalLM.from_pretrained(tmp_path)(**batch).loss == plain(**batch).loss
    assert vars(hf.unpatch(model)).keys() == vars(plain).keys()
    assert model.train()(**batch).logits is not None


def test_a_step_that_overflows_leaves_the_draw_usable():
    model, batch = hf.patch(make_model("llama"), num_samples=20), make_batch()
    embeddings = model.get_input_embeddings()(batch["input_ids"])
    assert model(inputs_embeds=embeddings * torch.nan, labels=batch["labels"]).loss.isnan()
    assert model(**batch).loss.isfinite()


@pytest.mark.slow
def test_it_compiles():
    model, batch = hf.patch(make_model("gemma2"), num_samples=100), make_batch()
    plain, compiled = copy.deepcopy(model), torch.compile(model, backend="aot_eager")
    with warns_once(None):
        for seed in range(2):
            torch.testing.assert_close(*(loss_and_gradients(each, batch, seed) for each in (compiled, plain)))
    torch.testing.assert_close(*(each.eval()(**batch).logits for each in (compiled, plain)))


@pytest.mark.slow
def test_inference_is_still_one_graph():
    model, inputs = hf.patch(make_model("llama")).eval(), {"input_ids": make_batch()["input_ids"], "use_cache": False}
    for graph in (
        torch.compile(model, fullgraph=True, backend="eager"),
        torch.export.export(model, (), inputs).module(),
    ):
        torch.testing.assert_close(graph(**inputs).logits, model(**inputs).logits)


@pytest.mark.parametrize(
    ("loss", "reason"),
    [
        (lambda logits, **_: logits.logsumexp(-1).mean(), "uses logsumexp on its logits"),
        (lambda logits, **_: torch.clamp(logits, -1, 1).mean(), "uses clamp on its logits"),
        (lambda logits, **_: (logits**2).mean(), "uses pow on its logits"),
        (lambda logits, **_: torch.ones(()), "does not give the result of its output layer"),
    ],
)
def test_another_objective_is_refused_by_name(loss, reason):
    model = make_model("llama")
    model.loss_function = loss
    with pytest.raises(ValueError, match=f"LlamaForCausalLM cannot be reproduced, because it {reason}"):
        hf.patch(model)(**make_batch())
    assert hf.unpatch(model)(**make_batch()).logits.shape == (3, 12, V)


@pytest.mark.parametrize(
    ("loss", "reason"),
    [
        (lambda model, batch: model(batch["input_ids"]).logits.square().mean(), "called without labels"),
        (lambda model, batch: model.eval()(**batch).loss, r"in eval\(\). Call train"),
        (lambda model, batch: model.model(batch["input_ids"])[0].square().mean(), r"trunk .* call patch\(trainer\)"),
    ],
)
def test_training_without_our_loss_warns_once(loss, reason):
    model, batch = hf.patch(make_model("llama")), make_batch()
    with warns_once(None):
        model(**batch).loss.backward()
        loss(model, batch)  # No gradient, so no training.
    with warns_once(reason):
        loss(model, batch).backward()
    with warns_once(None):
        loss(model, batch).backward()
        loss(hf.unpatch(hf.patch(make_model("llama"))), batch).backward()


def test_a_second_objective_beside_ours_does_not_warn():
    model, batch = hf.patch(make_model("llama")), make_batch()
    parts = [lambda: model(**batch).loss, lambda: model.model(batch["input_ids"])[0].square().mean()]
    with warns_once(None):
        for order in (parts, parts[::-1]):
            sum(part() for part in order).backward()


def test_data_parallel_is_refused():
    model = hf.patch(make_model("llama"))
    with pytest.raises(ValueError, match="DataParallel is not supported"):
        model._replicate_for_data_parallel()  # DataParallel calls it on each module, given two devices.
    assert hf.unpatch(model)._replicate_for_data_parallel()._is_replica


def test_a_composite_model_that_does_not_name_its_output_layer(monkeypatch):
    configs = (make_model("bert").config for _ in range(2))
    config = transformers.EncoderDecoderConfig.from_encoder_decoder_configs(*configs)
    model, batch = transformers.EncoderDecoderModel(config).train(), make_batch()
    monkeypatch.setattr(type(model), "get_output_embeddings", lambda self: None)
    config.pad_token_id, config.decoder_start_token_id = 0, 1
    assert_same_objective(model, batch, exact=True)


def test_of_several_models_the_one_that_trains_is_patched():
    pair = torch.nn.ModuleDict({"teacher": make_model("llama").requires_grad_(False), "student": make_model("llama")})
    with warns_once(None):
        hf.patch(pair)
    assert [each(**make_batch()).logits is None for each in pair.values()] == [False, True]
    with warns_once("several language models"):
        hf.patch(hf.unpatch(pair).requires_grad_())


def test_a_head_that_bypasses_its_linear_is_refused():
    with pytest.raises(ValueError, match="MobileBertForMaskedLM cannot be reproduced"):
        hf.patch(make_model("mobilebert", embedding_size=8, intra_bottleneck_size=8, intermediate_size=8))(
            **make_batch()
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": 1024}, "num_samples must be given by name"),
        ({"num_samples": 1e3}, "num_samples must be None or an integer"),
        ({"num_samples": 0}, "num_samples"),
        ({"num_samples": 5, "exact": True}, "None with exact=True"),
        ({"label_smoothing": 2.0}, "label_smoothing"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        hf.patch(make_model("llama"), **options)
    with pytest.raises(ValueError, match="LlamaModel is not a language model"):
        hf.patch(make_model("llama").model)


@pytest.mark.parametrize(
    "options",
    [{}, {"gradient_accumulation_steps": 2}, {"bf16": True}, {"gradient_checkpointing": True}, {"lora": True}],
)
@pytest.mark.slow
def test_trainer_ends_where_it_does_without_the_patch(options, tmp_path):
    data = [{key: value[0] for key, value in make_batch(1, 24).items()} | {"unused": 1} for _ in range(32)]
    first, results = make_model("llama", vocab_size=2000, initializer_range=0.02), []
    if options.pop("lora", False):
        first = peft.get_peft_model(first, peft.LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM"))
    before = first(**make_batch(8, 24)).loss.item()
    for model in (copy.deepcopy(first), hf.patch(copy.deepcopy(first), num_samples=950)):
        arguments = transformers.TrainingArguments(
            tmp_path, use_cpu=True, max_steps=20, learning_rate=2e-2, disable_tqdm=True, report_to=[], **options
        )
        trainer = transformers.Trainer(model, arguments, train_dataset=data, eval_dataset=data)
        results.append((trainer.train().training_loss, trainer.evaluate()["eval_loss"]))
    assert results[0][1] < before - 0.03
    assert results[0] != results[1]
    # At this rate, seeds scatter to both sides by up to a twenty-fifth of what is learned.
    assert results[1] == pytest.approx(results[0], abs=0.08 * (before - results[0][1]))


@pytest.fixture
def folder(tmp_path):
    """A tiny model, and a tokenizer of the Austen text's commonest words."""
    words = dict.fromkeys(["?", *(ROOT / "examples/data/austen.txt").read_text(encoding="utf-8").split()[:3000]])
    tokenizer = Tokenizer(models.WordLevel({word: id for id, word in enumerate(words)}, unk_token="?"))
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token="?").save_pretrained(tmp_path)
    make_model("llama", vocab_size=2000, initializer_range=0.02).save_pretrained(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_the_example_learns_as_much_with_either_loss(folder):
    output = run(
        sys.executable, ROOT / "examples/fine_tune.py", "--model", folder, "--steps", 20, "--lr", 0.02, "--held-out", 8
    )
    sampled, full = map(float, re.findall(r"(\d+\.\d+) on test text", output))
    assert full < 500
    assert sampled == pytest.approx(full, rel=0.02)


@pytest.mark.slow
def test_the_example_of_sft_learns_as_much_with_either_loss(folder, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    (text := folder / "text").write_text((ROOT / "examples/data/austen.txt").read_text("utf-8")[:50_000], "utf-8")
    for loss in ("sampled", "fused"):
        arguments = [text, "--model", folder, "--loss", loss, "--steps", 15, "--lr", 0.02, "--held-out", 8]
        monkeypatch.setattr(sys, "argv", ["sft_lora.py", *map(str, arguments)])
        runpy.run_module("sft_lora", run_name="__main__")
    sampled, fused = map(float, re.findall(r"(\d+\.\d+) on test text", capsys.readouterr().out))
    assert fused < 1900  # It starts at 2,000, and the table is frozen.
    assert sampled != fused and sampled == pytest.approx(fused, rel=0.02)


def test_the_readmes_loss_falls(folder, capsys):
    exec(readme_snippet("Hugging Face").replace("distilbert/distilgpt2", str(folder)), names := {})
    assert_snippet_trained(capsys.readouterr().out, by=0.01)
    assert names["model"](names["tokens"], labels=names["tokens"]).logits is None
