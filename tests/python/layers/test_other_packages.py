"""The layers inside the models and trainers of other packages."""

import accelerate
import lightning
import peft
import pytest
import torch
import transformers
from torch import nn
from zoo import COUNTS, LAYERS, TEXT, D, V, fingerprint_of, make_batch, make_layer, seeded_loss, train

import torch_sampled as ts


class Config(transformers.PretrainedConfig):
    model_type = "with_a_sampled_head"


class Pretrained(transformers.PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.body = nn.Linear(D, D)
        if config.head == "counts on the meta device":
            self.head = ts.SampledSoftmaxLoss(D, ts.AdaptiveSampler(torch.ones(V)), 5)
        elif config.head:
            self.head = make_layer(config.head, learn_temperature=True, temperature=0.5)
        self.post_init()


@pytest.mark.parametrize("name", [*LAYERS, "counts on the meta device"])
def test_save_pretrained_and_from_pretrained(name, tmp_path):
    model = Pretrained(Config(head=name))
    if name in LAYERS:
        assert torch.equal(model.head.bias, make_layer(name).bias)
    train(model.head, ts.optim.LazyAdam(model.head.parameters(), 0.1), 2)
    model.save_pretrained(tmp_path)
    loaded = Pretrained.from_pretrained(tmp_path)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(fingerprint_of(loaded.head), fingerprint_of(model.head))
    half = Pretrained.from_pretrained(tmp_path, dtype=torch.bfloat16)
    torch.testing.assert_close(half.head.sampler.state_dict(), model.head.sampler.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("name", LAYERS)
def test_a_head_that_the_checkpoint_lacks_starts_as_a_new_one(name, tmp_path):
    Pretrained(Config(head="")).save_pretrained(tmp_path)
    head = Pretrained.from_pretrained(tmp_path, head=name).head
    expected = make_layer(name, learn_temperature=True, temperature=0.5)
    expected.weight.data = head.weight.data
    torch.testing.assert_close(head.state_dict(), expected.state_dict())
    torch.testing.assert_close(fingerprint_of(head), fingerprint_of(expected))


class Tied(nn.Module):
    def __init__(self, tied=True, sparse=False):
        super().__init__()
        self.tokens = nn.Embedding(V, D, sparse=sparse)
        self.head = ts.SampledSoftmaxLoss(D, ts.UnigramSampler(COUNTS), 5, embedding=self.tokens if tied else None)

    def forward(self, text):
        return self.head(self.tokens(text[:-1]), text[1:])


@pytest.mark.parametrize(("tied", "targets"), [(False, ["head.embedding"]), (True, ["tokens"])])
def test_lora_on_the_table_trains_and_merges_to_the_same_model(tied, targets):
    model = peft.get_peft_model(Tied(tied), peft.LoraConfig(r=2, target_modules=targets))
    before, optimizer = model.eval()(TEXT).item(), ts.optim.LazyAdam(model.parameters(), 0.05)
    for _ in range(10):
        optimizer.zero_grad()
        model.train()(TEXT).backward()
        optimizer.step()
    after = model.eval()(TEXT).item()
    assert after < before - 0.05
    assert model.merge_and_unload()(TEXT).item() == pytest.approx(after, rel=1e-5)


def test_a_wrapper_that_is_no_adapter_leaves_the_tie_alone():
    model = Tied()
    table = model.tokens
    model.tokens = nn.Sequential(table, nn.Dropout())
    assert model.head.weight is table.weight


def test_an_adapter_on_a_linear_is_refused_by_name():
    model = nn.ModuleDict({"head": ts.SampledSoftmaxLoss.from_linear(nn.Linear(D, V), ts.UniformSampler(V))})
    peft.inject_adapter_in_model(peft.LoraConfig(r=2, target_modules=["head.embedding"]), model)
    with pytest.raises(ValueError, match=r"merge an adapter.*peft.*Linear"):
        seeded_loss(model.head)


def test_accelerate_trains_saves_and_loads_into_an_empty_model(tmp_path):
    accelerator, layer = accelerate.Accelerator(cpu=True), make_layer("learned", sparse=True)
    prepared, optimizer = accelerator.prepare(layer, ts.optim.LazyAdam(layer.parameters(), 0.1))
    before = seeded_loss(layer.eval())
    for _ in range(5):
        accelerator.backward(prepared.train()(*make_batch()[:2]))
        layer.update_sampler(*make_batch()[:2])
        optimizer.step()
        optimizer.zero_grad()
    assert seeded_loss(layer.eval()) < before
    accelerator.save_model(prepared, tmp_path)
    with accelerate.init_empty_weights():
        empty = make_layer("learned", sparse=True)
    loaded = accelerate.load_checkpoint_and_dispatch(empty, str(tmp_path), device_map={"": "cpu"})
    torch.testing.assert_close(fingerprint_of(loaded), fingerprint_of(layer))


class Lit(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = Tied(sparse=True)

    def training_step(self, text):
        return self.model(text)

    def configure_optimizers(self):
        return ts.optim.LazyAdam(self.parameters(), 0.05)


@pytest.mark.filterwarnings("ignore")
def test_lightning_trains_and_loads_its_checkpoint(tmp_path):
    module = Lit()
    before = module.eval().model(TEXT)
    options = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "default_root_dir": tmp_path}
    trainer = lightning.Trainer(max_epochs=1, **options)
    trainer.fit(module.train(), torch.utils.data.DataLoader([TEXT] * 10, batch_size=None))
    assert module.eval().model(TEXT) < before - 0.5
    loaded = Lit.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert loaded.eval().model(TEXT) == module.model(TEXT)
