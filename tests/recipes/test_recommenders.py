"""The docs' recipes, in the real RecTools and RePlay. `make test-recipes` runs them."""

import sys
import types

import lightning
import pandas as pd
import pytest
import torch
from programs import snippets
from rectools.dataset import Dataset
from rectools.models import BERT4RecModel, SASRecModel, load_model
from replay.data import FeatureHint, FeatureType
from replay.data.nn import TensorFeatureInfo, TensorSchema
from replay.nn.lightning import LightningModule
from replay.nn.lightning.optimizer import OptimizerFactory
from replay.nn.sequential import SasRec

ITEMS, USERS = 40, 256
# Each item follows the one before. The last column is held out.
HISTORIES = (torch.arange(USERS)[:, None] + torch.arange(7)) % ITEMS
REAL = torch.arange(7) >= torch.arange(USERS)[:, None] % 3

# RecTools stores a class by the name of its module.
recipes = sys.modules["recipes"] = types.ModuleType("recipes")
for snippet in snippets("docs/recommenders.md", "py"):
    exec(snippet, vars(recipes))


@pytest.fixture(autouse=True)
def scratch_folder_and_seed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lightning.seed_everything(0)


def assert_same_gradients(loss, expected, model):
    """With 20,000 samples of 40 items, the sampled softmax has nearly the gradients of the full one."""
    ours, theirs = (
        torch.cat([part.flatten() for part in torch.autograd.grad(x, list(model.parameters()), materialize_grads=True)])
        for x in (loss, expected)
    )
    assert (ours - theirs).norm() < 0.02 * theirs.norm()


def fitted(kind, **options):
    user, day = REAL[:, :-1].nonzero().T
    log = {"user_id": user, "item_id": HISTORIES[user, day], "weight": 1.0 + user % 2, "datetime": day}
    shelves = pd.DataFrame({"id": range(ITEMS), "feature": "shelf", "value": [item % 3 for item in range(ITEMS)]})
    log = pd.DataFrame({name: column.numpy() for name, column in log.items()})
    data = Dataset.construct(log, item_features_df=shelves, cat_item_features=["shelf"])
    sizes = {"n_factors": 32, "n_blocks": 1, "session_max_len": 6, "dropout_rate": 0, "lr": 0.01}
    return kind(lightning_module_type=recipes.SampledModule, **sizes, **options).fit(data), data


@pytest.mark.parametrize(("kind", "distance"), [(SASRecModel, "dot"), (SASRecModel, "cosine"), (BERT4RecModel, "dot")])
def test_the_rectools_recipe_tends_to_its_softmax(kind, distance):
    scoring = {"similarity_module_kwargs": {"distance": distance}, "lightning_module_kwargs": {"logits_t": 0.5}}
    model, _ = fitted(kind, epochs=1, **scoring)
    module, batch = model.lightning_model, next(iter(model.data_preparator.get_dataloader_train()))
    module.num_samples, module.log = 20_000, lambda *_, **__: None
    theirs = super(recipes.SampledModule, module).training_step(batch, 0)
    assert_same_gradients(module.training_step(batch, 0), theirs, module)


def test_rectools_learns_which_item_follows_and_loads_again():
    model, data = fitted(SASRecModel, epochs=15)
    model.save("model")
    best = load_model("model").recommend(range(USERS), data, k=1, filter_viewed=False).sort_values("user_id")
    assert (best["item_id"].to_numpy() == HISTORIES[:, -1].numpy()).mean() > 0.9


def replay_model_and_batch():
    sizes = {"embedding_dim": 32, "padding_value": ITEMS, "cardinality": ITEMS}
    item = TensorFeatureInfo("item_id", FeatureType.CATEGORICAL, is_seq=True, feature_hint=FeatureHint.ITEM_ID, **sizes)
    model = SasRec.from_params(TensorSchema([item]), 32, num_blocks=1, max_sequence_length=5, dropout=0)
    items = HISTORIES.masked_fill(~REAL, ITEMS)
    return model, {
        "feature_tensors": {"item_id": items[:, :-2]},
        "padding_mask": REAL[:, :-2],
        "positive_labels": items[:, 1:-1, None],
        "target_padding_mask": REAL[:, :-2, None],
    }


def test_the_replay_recipe_tends_to_its_cross_entropy():
    model, batch = replay_model_and_batch()
    theirs, keys = model(**batch)["loss"], list(model.state_dict())
    model.loss = recipes.SampledSoftmax(model.body.embedder, ITEMS, 20_000)
    assert_same_gradients(model(**batch)["loss"], theirs, model)
    assert list(model.state_dict()) == keys


def test_replay_learns_which_item_follows():
    model, batch = replay_model_and_batch()
    model = SasRec(model.body, recipes.SampledSoftmax(model.body.embedder, ITEMS))
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, devices=1)
    trainer.fit(LightningModule(model, OptimizerFactory(learning_rate=0.01)), iter([batch] * 40))
    logits = model.eval()({"item_id": HISTORIES[:, 1:-1]}, torch.ones(USERS, 5, dtype=torch.bool))["logits"]
    assert (logits.argmax(1) == HISTORIES[:, -1]).float().mean() > 0.9
