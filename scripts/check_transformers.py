"""Compares hf.patch with the model's own loss, for a tiny random model of every language-model class of transformers.

Each model trains one step with every class scored. Its loss and all its gradients must be those of an unpatched copy.
"""

import argparse
import collections
import copy
import inspect
import re
import resource
import sys
import warnings
from typing import Any

import torch
import transformers
from transformers.models.auto import modeling_auto

import torch_sampled.hf

KINDS = ("CAUSAL_LM", "MASKED_LM", "SEQ_TO_SEQ_CAUSAL_LM", "SPEECH_SEQ_2_SEQ", "IMAGE_TEXT_TO_TEXT", "MULTIMODAL_LM")
CLASSES, FEATURES, LENGTH, MOST_PARAMETERS = 320, 32, 12, 30_000_000
# Each size, and the names that it goes by in a configuration.
NAMES = {
    CLASSES: "vocab_size src_vocab_size tgt_vocab_size decoder_vocab_size vocab_size_per_layer_input",
    FEATURES: """hidden_size d_model n_embd dim emb_dim embed_dim embedding_size embedding_dim word_embed_proj_dim
        hidden_dim intermediate_size ffn_dim d_ff d_inner n_inner dff encoder_ffn_dim decoder_ffn_dim ffn_hidden_size
        moe_intermediate_size shared_expert_intermediate_size shared_intermediate_size intermediate_size_mlp
        expert_ffn_hidden_size attention_hidden_size lru_width out_hidden_size output_embedding_size
        input_embedding_size pooler_hidden_size cross_attention_hidden_size projection_dim mamba_d_ssm""",
    64: "image_size",
    16: "head_dim d_kv d_head kv_channels global_head_dim v_head_dim kv_lora_rank q_lora_rank mamba_d_state state_size",
    8: "qk_rope_head_dim qk_nope_head_dim rotary_dim hidden_size_per_layer_input mamba_chunk_size chunk_size",
    4: "num_experts num_local_experts n_routed_experts moe_num_experts mamba_n_heads",
    2: """num_attention_heads num_key_value_heads n_head n_heads num_heads attention_heads encoder_attention_heads
        decoder_attention_heads num_encoder_attention_heads num_decoder_attention_heads num_experts_per_tok moe_k""",
    1: "n_group topk_group n_groups mamba_n_groups first_k_dense_replace",
}
SIZES = {name: size for size, names in NAMES.items() for name in names.split()}
DEPTHS = """num_hidden_layers n_layer n_layers num_layers encoder_layers decoder_layers num_encoder_layers
    num_decoder_layers depth"""
# What a few classes need beside that.
SETTINGS: dict[str, dict[str, Any]] = {
    "big_bird": {"block_size": 1, "num_random_blocks": 2},  # So that the batch is long enough for sparse attention.
    "bigbird_pegasus": {"block_size": 1, "num_random_blocks": 2},
    "xmod": {"default_language": None},
    "mamba2": {"num_heads": 4},
    "gpt_neo": {"attention_types": [[["global", "local"], 1]]},
    "codegen": {"n_head": 4},
    # It seeds its own dropout at random.
    "reformer": {"axial_pos_embds": False, "hidden_dropout_prob": 0.0, "local_attention_probs_dropout_prob": 0.0},
    "luke": {"entity_vocab_size": 8},
    "zaya": {"num_experts_per_tok": 1},
    "dots1": {"n_shared_experts": 1},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"]},
    "kimi_linear": {"num_experts_per_token": 2},
    "gemma3n_text": {"num_kv_shared_layers": 0},
    "perceiver": {"d_latents": FEATURES, "num_self_attends_per_block": 1, "max_position_embeddings": LENGTH},
}
# Settings that a configuration can work out from the others.
DERIVED = ("layer_types", "per_layer_config", "head_dim", "qk_head_dim", "mamba_d_head", "attention_head_dim")


def shrunk(settings: dict[str, Any], depth: int | None, left_out: tuple[str, ...]) -> dict[str, Any]:
    """Smaller settings. With a depth, the lists that describe each layer are cut to it."""
    layers, result = settings.get("num_hidden_layers"), {}
    for name, value in settings.items():
        if name in left_out:
            continue
        if isinstance(value, dict) and name.endswith(("config", "encoder", "decoder")):
            value = shrunk(value, depth, left_out)
        elif (
            isinstance(value, dict)
            and name == "rope_parameters"
            and re.search("vl|glm4v|ocr|omni", settings["model_type"])
        ):
            value = value | {"mrope_section": [2, 3, 3]}
        elif value is None and name in SIZES and not left_out:
            value = SIZES[name]
        elif isinstance(value, list) and depth and len(value) == layers:
            value = value[: depth - 1] + value[-1:]
        elif type(value) is int and name.endswith(("token_id", "token_index", "_index")) and value >= CLASSES:
            value = CLASSES - 1 - value % 50
        elif type(value) is int:
            value = depth if depth and name in DEPTHS.split() else SIZES.get(name, value)
        elif value is None and name in ("pad_token_id", "decoder_start_token_id"):
            value = 0
        result[name] = value
    return result


def make_batch(model: Any) -> dict[str, Any]:
    tokens, config = torch.randint(5, 100, (2, LENGTH)), model.config
    names = inspect.signature(model.forward).parameters
    batch = {"labels": tokens.masked_fill(torch.rand(tokens.shape) < 0.2, -100)}
    if config.is_encoder_decoder:
        batch["decoder_input_ids"] = tokens.roll(1, 1)
    if config.is_encoder_decoder and model.main_input_name.startswith("input_") and "input_ids" not in names:
        sounds = {"whisper": (80, 3000), "speech_to_text": (50, 80), "seamless_m4t": (50, 160)}
        shape = sounds.get(config.model_type.removesuffix("_v2"), (4000,) if "input_values" in names else (64, 128))
        batch[model.main_input_name] = torch.randn(2, *shape)
    if "pixel_values" in names and names["pixel_values"].default is inspect.Parameter.empty:
        batch["pixel_values"] = torch.randn(2, 3, 64, 64)
    boxes = torch.zeros(2, LENGTH, 4, dtype=torch.float32 if config.model_type == "udop" else torch.int64)
    others = {"input_ids": tokens, "lang_ids": 0 * tokens[:, 0], "bbox": boxes}
    return batch | {name: value for name, value in others.items() if name in names}


def step(model: Any, batch: dict[str, Any]) -> tuple[list[torch.Tensor], bool]:
    """The loss and the gradients, and whether the model formed its logits."""
    transformers.set_seed(1)
    output = model(**copy.deepcopy(batch))
    output.loss.backward()
    gradients = [torch.zeros(()) if parameter.grad is None else parameter.grad for parameter in model.parameters()]
    return [output.loss.detach(), *gradients], output.get("logits") is not None


def build(kind: Any) -> tuple[Any, dict[str, Any], list[torch.Tensor]]:
    """A model that has never run, a batch, and what a copy gave for it."""
    defaults, failure = kind.config_class().to_dict(), None
    for depth, left_out in [(2, ()), (2, DERIVED[1:2]), (2, DERIVED), (None, DERIVED[1:2])]:
        try:
            torch.manual_seed(0)
            settings = (
                shrunk(defaults, depth, left_out) | SETTINGS.get(defaults["model_type"], {}) | {"use_cache": False}
            )
            if "is_decoder" in settings and kind.__name__.endswith(("CausalLM", "LMHeadModel", "WithLMHead")):
                settings["is_decoder"] = True
            config = kind.config_class.from_dict(settings)
            with torch.device("meta"):
                if kind(copy.deepcopy(config)).num_parameters() > MOST_PARAMETERS:
                    raise MemoryError("it stays too large")
            model = kind(config).train()
            for parameter in model.parameters():  # Biases start at zero, which would hide one that is left out.
                parameter.data += 0.05 * torch.randn_like(parameter)
            batch = make_batch(model)
            expected, _ = step(copy.deepcopy(model), batch)
            if all(part.isfinite().all() for part in expected):
                return model, batch, expected
        except Exception as error:
            failure = failure or error
    raise failure or ArithmeticError("its own gradients are not finite")


def judge(name: str) -> tuple[str, object]:
    try:
        model, batch, expected = build(getattr(transformers, name))
    except Exception as error:
        return "not built", repr(error)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "patch")
            actual, formed = step(torch_sampled.hf.patch(model, exact=True), batch)
    except Exception as error:
        return "refused" if str(error).startswith("patch") else "CRASHED", repr(error)
    floor = 1e-5 * max(part.norm() for part in expected[1:])
    if not all((a - b).norm() <= 1e-3 * b.norm() + floor for a, b in zip(actual, expected, strict=True)):
        return "WRONG", f"its loss is {expected[0]:.5f}, and ours is {actual[0]:.5f}"
    if caught:
        return "warned", caught[0].message
    return ("WRONG", "it formed its logits without a warning") if formed else ("right", "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="classes to try, in place of all")
    mappings = [getattr(modeling_auto, f"MODEL_FOR_{kind}_MAPPING_NAMES") for kind in KINDS]
    names = parser.parse_args().names or sorted({name for mapping in mappings for name in mapping.values()})
    resource.setrlimit(resource.RLIMIT_DATA, (6 << 30, 6 << 30))  # Some classes keep a huge size under another name.
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)
    warnings.simplefilter("ignore")
    totals: collections.Counter[str] = collections.Counter()
    for name in names:
        verdict, detail = judge(name)
        totals[verdict] += 1
        print(f"{verdict:10}{name} {str(detail)[:200]}", flush=True)
    print(f"transformers {transformers.__version__}:", ", ".join(f"{n} {verdict}" for verdict, n in totals.items()))
    sys.exit(bool(totals["CRASHED"] or totals["WRONG"]))


if __name__ == "__main__":
    main()
