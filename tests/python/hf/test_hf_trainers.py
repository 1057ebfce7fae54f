"""patch(trainer) with the real trainers of transformers and TRL, against the same runs without it."""

import gc
import logging
import os
import weakref

import datasets
import peft
import pytest
import torch
import torch.nn.functional as F
import transformers
import trl
from processes import run
from test_hf import Shapes, V, make_batch, make_model, make_t5, warns_once
from test_hf_heads import ADAPTERS, adapted, in_four_bits
from test_hf_loss import Calls
from tokenizers import Tokenizer, models, pre_tokenizers

from torch_sampled import hf

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

RUN = {"use_cpu": True, "bf16": False, "report_to": [], "disable_tqdm": True, "save_strategy": "no", "logging_steps": 1}
RUN |= {"max_steps": 2, "per_device_train_batch_size": 4, "optim": "sgd", "learning_rate": 0.5, "max_grad_norm": 0}
CHAT = "{% for m in messages %}{% if m.role == 'user' %}{{ m.content }} {% else %}"
CHAT += "{% generation %}{{ m.content }} w2 {% endgeneration %}{% endif %}{% endfor %}"


def make_trainer(folder, model="llama", kind=transformers.Trainer, given=None, **options):
    torch.manual_seed(0)
    data = [{key: value[0] for key, value in make_batch(1, 24).items()} for _ in range(16)]
    if model == "t5":
        model, kind = make_t5(decoder_start_token_id=0, dropout_rate=0.0), transformers.Seq2SeqTrainer
        data = [row | {"decoder_input_ids": row["input_ids"].roll(1)} for row in data]
    elif isinstance(model, str):
        model = make_model(model)
    arguments = transformers.Seq2SeqTrainingArguments(folder, **RUN | options)
    return kind(model, arguments, train_dataset=data, eval_dataset=data, **given or {})


def make_tokenizer():
    words = Tokenizer(models.WordLevel({f"w{id}": id for id in range(V)}, unk_token="w1"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="w0", eos_token="w2", chat_template=CHAT
    )


def make_texts(*columns):
    def text(length):
        return "".join(f" w{id}" for id in make_batch(1, length)["input_ids"][0].tolist() if id != 2)

    rows = [{column: text(3 + row % 7) for column in columns} for row in range(32)]
    if columns == ("user", "assistant"):
        rows = [{"messages": [{"role": role, "content": content} for role, content in row.items()]} for row in rows]
    return datasets.Dataset.from_list(rows)


def make_sft(folder, model="llama", columns=("text",), adapter=None, kind=trl.SFTTrainer, before=None, **options):
    torch.manual_seed(0)
    model, data = make_model(model) if isinstance(model, str) else model(), make_texts(*columns)
    arguments = trl.SFTConfig(folder, max_length=32, **RUN | options)
    return kind((before or (lambda it: it))(model), arguments, None, data, data, make_tokenizer(), peft_config=adapter)


def weights_of(trainer):
    return torch.cat([parameter.detach().flatten() for parameter in trainer.model.parameters()])


def trained(trainer, **options):
    torch.manual_seed(0)
    trainer.train(**options)
    return weights_of(trainer)


def logged(trainer, name):
    return [entry[name] for entry in trainer.state.log_history if name in entry]


def assert_same_run(make):
    """With every class scored the run is the trainer's own, and with samples it is another one near it."""
    plain, exact, sampled = make(), hf.patch(make(), exact=True), hf.patch(make(), num_samples=100)
    start = weights_of(plain)
    with warns_once(None):
        weights = [trained(trainer) for trainer in (plain, exact, sampled)]
    torch.testing.assert_close(weights[1], weights[0], rtol=1e-3, atol=2e-5)
    for name in {
        name for entry in exact.state.log_history[:-1] for name in entry if not name.endswith(("second", "runtime"))
    }:
        assert logged(exact, name) == pytest.approx(logged(plain, name), rel=1e-3), name
    assert 10 * (weights[1] - weights[0]).norm() < (weights[2] - weights[0]).norm() < 0.4 * (weights[0] - start).norm()
    assert logged(sampled, "loss") == pytest.approx(logged(plain, "loss"), rel=0.15)


def assert_stays_exact(make, reason, patched=None):
    with warns_once(reason):
        actual = trained(patched() if patched else hf.patch(make(), num_samples=16))
    assert torch.equal(actual, trained(make()))


@pytest.mark.parametrize("model", ["llama", "mixtral", "bert", "t5"])
@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_trainers_of_transformers(model, smoothing, tmp_path):
    options = {"label_smoothing_factor": smoothing, "gradient_accumulation_steps": 2, "eval_strategy": "steps"}
    assert_same_run(lambda: make_trainer(tmp_path, model, **options))


@pytest.mark.parametrize(
    "options",
    [
        {"gradient_accumulation_steps": 2, "eval_strategy": "steps"},
        {"packing": True},
        {"padding_free": True, "packing": True, "packing_strategy": "wrapped"},
        {"columns": ("prompt", "completion")},
        {"columns": ("user", "assistant"), "assistant_only_loss": True},
        {"loss_type": "dft"},
        {"label_smoothing_factor": 0.1, "eval_strategy": "steps"},
        {"model": "gemma2"},
        {"model": "mixtral", "router_aux_loss_coef": 0.3},
        {"adapter": peft.LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM")},
        {"adapter": peft.PromptTuningConfig(num_virtual_tokens=3, task_type="CAUSAL_LM")},
        {"before": hf.patch},
    ],
    ids=lambda options: ",".join(options),
)
@pytest.mark.slow
def test_sft_trainer(options, tmp_path):
    assert_same_run(lambda: hf.unpatch(make_sft(tmp_path, **options)))


def test_sft_trainer_with_qlora_in_bfloat16(tmp_path):
    plain, exact = (make_sft(tmp_path, lambda: in_four_bits(tmp_path), bf16=True) for _ in range(2))
    with warns_once(None):
        plain.train()
        hf.patch(exact, exact=True).train()
    for name in ("loss", "grad_norm"):
        assert logged(exact, name) == pytest.approx(logged(plain, name), rel=0.03)
    assert not logged(exact, "entropy")


def test_sft_trainer_leaves_out_the_metrics_that_need_every_logit(tmp_path, caplog):
    trainer = hf.patch(make_sft(tmp_path, bf16=True, before=hf.patch), num_samples=16)
    with caplog.at_level(logging.WARNING, "torch_sampled.hf"), warns_once(None):
        trainer.train()
    assert caplog.text.count("entropy and mean_token_accuracy") == 1
    assert logged(trainer, "num_tokens") and not logged(trainer, "entropy") + logged(trainer, "mean_token_accuracy")
    assert trainer.evaluate()["eval_entropy"] > 0


def test_a_patched_model_alone_says_to_patch_the_trainer(tmp_path):
    def patch_its_model(trainer):
        hf.patch(trainer.model, num_samples=16)
        return trainer

    def smoothed():
        return make_trainer(tmp_path, label_smoothing_factor=0.1)

    def sft(**options):
        return make_sft(tmp_path, **options)

    advice = r"call patch\(trainer\)"
    assert_stays_exact(sft, advice, lambda: sft(before=hf.patch))
    assert_stays_exact(sft, advice, lambda: patch_its_model(sft()))
    assert_stays_exact(smoothed, advice, lambda: patch_its_model(smoothed()))


def test_dpo_stays_exact(tmp_path):
    def make(before=lambda model: model):
        torch.manual_seed(0)
        model, reference, data = make_model("llama"), make_model("llama"), make_texts("prompt", "chosen", "rejected")
        arguments = trl.DPOConfig(tmp_path, **RUN)
        return trl.DPOTrainer(
            before(model), reference, arguments, train_dataset=data, processing_class=make_tokenizer()
        )

    assert_stays_exact(make, "DPOTrainer .* stays exact")
    assert_stays_exact(make, "DPO's .* stays exact", lambda: make(hf.patch))


class Distilling(transformers.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        output = model(**inputs)
        loss = output.loss - F.log_softmax(output.logits, -1)[..., 5].mean()
        return (loss, output) if return_outputs else loss


class Doubling(trl.SFTTrainer):
    def compute_loss(self, *args, **kwargs):
        return 2 * super().compute_loss(*args, **kwargs)


def test_objectives_of_the_users_own_stay_exact(tmp_path):
    given = {"compute_loss_func": lambda output, *_, **__: output.logits.square().mean()}
    assert_stays_exact(lambda: make_trainer(tmp_path, given=given), "compute_loss_func")
    assert_stays_exact(lambda: make_trainer(tmp_path, kind=Distilling), "fails without the logits")
    assert_stays_exact(lambda: make_sft(tmp_path, kind=Doubling), "is not SFTTrainer's")
    losses = [each(make_trainer(tmp_path, kind=Distilling)).evaluate()["eval_loss"] for each in (hf.patch, hf.unpatch)]
    assert losses[0] == losses[1]


def test_an_unknown_version_of_trl_trains_without_us(tmp_path, monkeypatch):
    with monkeypatch.context() as context, warns_once("version of TRL"):
        context.delattr("trl.trainer.utils.FusedCausalLMOutput")
        trainer = hf.patch(make_sft(tmp_path), num_samples=16)
    assert torch.equal(trained(trainer), trained(make_sft(tmp_path)))


def test_a_refusal_comes_through_the_trainer(tmp_path):
    model = make_model("llama")
    model.loss_function = lambda logits, **_: logits.logsumexp(-1).mean()
    with pytest.raises(ValueError, match="uses logsumexp"):
        hf.patch(make_trainer(tmp_path, model)).train()
    with pytest.raises(ValueError, match="label_smoothing must be 0 or the trainer's"):
        hf.patch(make_trainer(tmp_path, label_smoothing_factor=0.1), label_smoothing=0.2)


@pytest.mark.parametrize(("smoothing", "lora"), [(0, False), (0.1, False), (0, True)])
def test_evaluation_of_the_loss_is_exact_and_forms_no_logits(smoothing, lora, tmp_path):
    model = make_model("llama", vocab_size=9000)
    model = adapted(model, ADAPTERS["LoRA"]) if lora else model
    trainer = make_trainer(tmp_path, model, label_smoothing_factor=smoothing)
    losses = []
    for patched in (False, True):
        with Shapes() as shapes:
            losses.append(
                (hf.patch(trainer, num_samples=16, z_loss=1.0) if patched else trainer).evaluate()["eval_loss"]
            )
        assert (shapes.largest < 8 * 24 * 9000 / 6) == patched
    assert losses[1] == pytest.approx(losses[0], rel=1e-5)
    assert trainer.predict(trainer.eval_dataset).predictions.shape == (16, 24, 9000)


@pytest.mark.parametrize("make", [make_trainer, make_sft])
def test_a_resumed_run_equals_an_unbroken_one(make, tmp_path):
    def train(**options):
        trainer = make(tmp_path, max_steps=6, save_strategy="steps", save_steps=3)
        return trained(hf.patch(trainer, num_samples=16), **options)

    unbroken, checkpoint = train(), tmp_path / "checkpoint-3"
    assert torch.equal(train(resume_from_checkpoint=str(checkpoint)), unbroken)
    (tmp_path / "checkpoint-6").rename(tmp_path / "done")
    assert torch.equal(train(resume_from_checkpoint=True), unbroken)
    assert "forward" not in vars(transformers.AutoModelForCausalLM.from_pretrained(checkpoint))
    assert not any(b"torch_sampled." in file.read_bytes() for file in checkpoint.iterdir())

    (checkpoint / "torch_sampled_0.pt").write_bytes(b"cut short")
    with pytest.raises(ValueError, match=r"torch_sampled_0\.pt cannot be read"):
        train(resume_from_checkpoint=str(checkpoint))
    (checkpoint / "torch_sampled_0.pt").unlink()
    anew = train(resume_from_checkpoint=str(checkpoint))
    assert not torch.equal(anew, unbroken)
    torch.save({"predicted": torch.ones(V).double()}, checkpoint / "torch_sampled_0.pt")  # As 0.3 wrote it.
    assert torch.equal(train(resume_from_checkpoint=str(checkpoint)), anew)


@pytest.mark.parametrize(("make", "smoothing"), [(make_trainer, 0.1), (make_sft, 0)])
def test_no_step_outlives_itself(make, smoothing, tmp_path):
    trainer, states = hf.patch(make(tmp_path, label_smoothing_factor=smoothing), num_samples=16), []

    def note(head, args):
        assert all(state() is None for state in states)
        states.append(weakref.ref(args[0]))

    trainer.model.lm_head.register_forward_pre_hook(note)
    gc.disable()
    try:
        trainer.train()
    finally:
        gc.enable()
    assert len(states) == 2


def test_the_state_is_in_every_kind_of_checkpoint(tmp_path):
    def make(**options):
        given = {"model_init": lambda: make_model("llama")}
        return hf.patch(make_trainer(tmp_path, None, given=given, max_steps=6, **options), num_samples=16)

    trainer = make(save_strategy="steps", save_steps=3)
    trainer._get_output_dir = lambda trial: tmp_path / "run-0"  # As in a trial of hyperparameter_search.
    unbroken = trained(trainer)
    assert torch.equal(trained(make(), resume_from_checkpoint=str(tmp_path / "run-0/checkpoint-3")), unbroken)
    trainer._tune_save_checkpoint(tmp_path / "ray")
    trainer._save_checkpoint(trainer.model, None)  # As on SIGTERM, when no callback runs.
    trainer.save_model(tmp_path / "final")
    trained(make(save_strategy="steps", save_only_model=True))
    folders = {file.parent.relative_to(tmp_path).as_posix() for file in tmp_path.rglob("torch_sampled*")}
    assert folders == {"run-0/checkpoint-3", "run-0/checkpoint-6", "ray/checkpoint-6"}


@pytest.mark.parametrize("evaluated", [False, True])
@pytest.mark.parametrize(("make", "smoothing"), [(make_trainer, 0), (make_trainer, 0.1), (make_sft, 0)])
def test_the_loss_runs_under_the_trainers_autocast(make, smoothing, evaluated, tmp_path):
    trainer = make(tmp_path, bf16=True, label_smoothing_factor=smoothing, max_steps=1)
    if evaluated:
        trainer.evaluate()  # accelerate binds the forward method here.
    with Calls() as seen:
        hf.patch(trainer, num_samples=100).train()
    (arguments,) = (args for function, args in seen.calls if function is torch.ops.sampled._routed_loss.default)
    assert torch.bfloat16 in [each for each in arguments if isinstance(each, torch.dtype)]


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_each_call_within_a_step_follows_train_and_eval(smoothing, tmp_path):
    class Comparing(transformers.Trainer):
        def compute_loss(self, model, inputs, **options):
            with torch.no_grad():
                seen.append(model.eval()(**inputs).logits is None)
                seen.append(model(inputs["input_ids"]).logits is None)
            seen.append(model.train()(**inputs).logits is None)
            return super().compute_loss(model, inputs, **options)

    seen = []
    with warns_once(None):
        hf.patch(make_trainer(tmp_path, kind=Comparing, label_smoothing_factor=smoothing), num_samples=16).train()
    assert seen == [False, False, True] * 2


def trains_and_resumes(rank, folder):
    os.environ.update(LOCAL_RANK=str(rank), LOCAL_WORLD_SIZE="2", MASTER_ADDR="127.0.0.1")
    assert_same_run(lambda: make_trainer(folder, label_smoothing_factor=0.1))
    assert_same_run(lambda: make_sft(folder))
    weights = []
    for checkpoint in (None, f"{folder}/checkpoint-2"):
        trainer = hf.patch(make_sft(folder, max_steps=3, save_strategy="steps", save_steps=2), num_samples=16)
        weights.append(trained(trainer, resume_from_checkpoint=checkpoint))
        assert isinstance(trainer.model_wrapped, torch.nn.parallel.DistributedDataParallel)
    return weights


@pytest.mark.slow
def test_two_processes(tmp_path):
    first, *others = (weights for each in run(2, trains_and_resumes, tmp_path) for weights in each)
    assert all(torch.equal(first, other) for other in others)


def test_each_model_of_model_init_is_patched_and_starts_anew(tmp_path):
    def make():
        return make_trainer(tmp_path, None, given={"model_init": lambda: make_model("llama")})

    trainer = hf.patch(make(), num_samples=16)
    first = trained(trainer)
    assert torch.equal(trained(trainer), first) and not torch.equal(trained(make()), first)


@pytest.mark.parametrize("make", [make_trainer, make_sft])
def test_unpatch_leaves_no_trace(make, tmp_path):
    trainer, plain = make(tmp_path), make(tmp_path)
    assert hf.unpatch(hf.patch(hf.patch(trainer), num_samples=16)) is trainer
    assert vars(trainer).keys() == vars(plain).keys() and vars(trainer.model).keys() == vars(plain.model).keys()
    assert type(trainer.model) is type(plain.model)
    assert len(trainer.callback_handler.callbacks) == len(plain.callback_handler.callbacks)
    with warns_once(None):
        assert torch.equal(trained(trainer), trained(plain))
