"""Output layers that are adapted, quantised, offloaded or partitioned, against the models' own gradients."""

import accelerate
import peft
import pytest
import torch
import transformers
from bare_model import BareModel
from test_hf import V, assert_same_objective, loss_and_gradients, make_batch, make_model, warns_once
from torch import nn

from torch_sampled import hf

HEAD, TRUNK = {"target_modules": ["lm_head"]}, {"target_modules": ["q_proj"]}
ADAPTERS = {
    "LoRA on the trunk": peft.LoraConfig(**TRUNK),
    "LoRA": peft.LoraConfig(**HEAD, lora_dropout=0.2),
    "a rank above the vocabulary": peft.LoraConfig(**HEAD, r=V + 1),
    "a saved copy": peft.LoraConfig(**TRUNK, modules_to_save=["lm_head"]),
    "trainable tokens": peft.LoraConfig(**TRUNK, trainable_token_indices=[3, 4, 9]),
    "DoRA": peft.LoraConfig(**HEAD, use_dora=True),
    "DoRA with dropout": peft.LoraConfig(**HEAD, use_dora=True, lora_dropout=0.2),
    "IA3": peft.IA3Config(**HEAD, feedforward_modules=[]),
    "AdaLoRA": peft.AdaLoraConfig(**HEAD, total_step=10),
    "VeRA": peft.VeraConfig(**HEAD, r=4),
    "LoHa": peft.LoHaConfig(**HEAD),
    "prompt tuning": peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3),
}

pytestmark = pytest.mark.filterwarnings("ignore:.*tie_word_embeddings")


def adapted(model, config):
    model = peft.get_peft_model(model, config).train()
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.data += 0.1 * torch.randn_like(parameter)
    return model


def assert_trains_without_us(model, reason):
    batch = make_batch()
    expected = loss_and_gradients(model, batch)
    with warns_once(reason):
        actual = loss_and_gradients(hf.patch(model, num_samples=16), batch)
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["phi", "gemma2"], ids=["with a bias", "tied and capped"])
@pytest.mark.parametrize("adapter", ADAPTERS)
def test_adapters(adapter, name):
    assert_same_objective(adapted(make_model(name), ADAPTERS[adapter]), make_batch(), exact=True)


@pytest.mark.parametrize("adapter", ["LoRA on the trunk", "LoRA", "a saved copy"])
def test_a_model_may_be_adapted_after_it_is_patched(adapter):
    model, batch = adapted(hf.patch(make_model("llama"), exact=True), ADAPTERS[adapter]), make_batch()
    assert model(**batch).logits is None
    actual = loss_and_gradients(model, batch)
    torch.testing.assert_close(actual, loss_and_gradients(hf.unpatch(model), batch), rtol=1e-3, atol=1e-5)


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(context, input):
        return input * 2

    @staticmethod
    def backward(context, gradient):
        return -gradient


def changed_in_place(logits):
    logits.clamp_(max=0.5)
    return logits


@pytest.mark.parametrize("change", [torch.sin, changed_in_place, Reversed.apply])
def test_a_head_that_needs_its_logits_trains_on_them(change):
    model = make_model("llama")
    own = model.lm_head.forward
    model.lm_head.forward = lambda hidden: change(own(hidden))
    assert_trains_without_us(model, "does not end in a linear map")


def test_a_hook_that_changes_the_logits_in_place():
    def halve(module, inputs, logits):
        logits /= 2

    model = make_model("phi")
    model.lm_head.register_forward_hook(halve)
    assert_same_objective(model, make_batch(), exact=True)


def test_a_head_with_more_features_than_classes():
    model, tokens = BareModel(classes=5), torch.arange(20) % 5
    model.head = nn.Sequential(nn.Linear(4, 30), nn.GELU(), nn.LayerNorm(30), nn.Linear(30, 5))
    expected = torch.autograd.grad(model(tokens, tokens)[0], list(model.parameters()))
    loss, logits = hf.patch(model)(tokens, tokens)
    assert logits is None
    torch.testing.assert_close(torch.autograd.grad(loss, list(model.parameters())), expected)


@pytest.mark.slow
def test_a_long_batch_on_a_large_vocabulary_trains():
    model, tokens = hf.patch(BareModel(262_144), num_samples=32_768), torch.randint(262_144, (65_536,))
    loss = model(tokens, tokens)[0]
    loss.backward()
    assert loss.item() == pytest.approx(hf.unpatch(model)(tokens[:300], tokens[:300])[0].item(), rel=0.02)
    assert model.head.weight.grad.any(1).all()


def in_four_bits(folder, **options):
    make_model("llama", hidden_size=64, intermediate_size=64, vocab_size=256).save_pretrained(folder)
    config = transformers.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4", **options)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, quantization_config=config, device_map="cpu")
    return adapted(model, peft.LoraConfig(**TRUNK))


def test_qlora(tmp_path):
    model, batch = in_four_bits(tmp_path), make_batch()
    assert_same_objective(model, batch, exact=True)
    assert all(gradient.any() for gradient in loss_and_gradients(model, batch)[1])


def test_a_head_in_four_bits(tmp_path):
    assert_trains_without_us(in_four_bits(tmp_path, llm_int8_skip_modules=[]), r"quantised \(Params4bit\)")


def test_a_head_in_torchaos_int8():
    from torchao.quantization import Int8WeightOnlyConfig, quantize_

    model = make_model("llama")
    quantize_(model.lm_head, Int8WeightOnlyConfig())
    assert_trains_without_us(model, "quantised")


def test_an_offloaded_head():
    model = make_model("phi")
    accelerate.cpu_offload(model.lm_head.requires_grad_(False), "cpu")
    assert_same_objective(model, make_batch(), exact=True)
    assert model.lm_head.weight.is_meta


def test_a_head_that_deepspeed_has_marked_as_partitioned():
    model = make_model("llama")
    model.lm_head.weight.ds_id = 0
    assert_trains_without_us(model, "ZeRO-3")


def test_a_tensor_parallel_head():
    from torch.distributed.tensor import Replicate, init_device_mesh, parallel

    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    try:
        model, style = make_model("llama"), parallel.ColwiseParallel(output_layouts=Replicate())
        parallel.parallelize_module(model.lm_head.requires_grad_(False), init_device_mesh("cpu", (1,)), style)
        assert_trains_without_us(model, "tensor parallelism")
    finally:
        torch.distributed.destroy_process_group()
