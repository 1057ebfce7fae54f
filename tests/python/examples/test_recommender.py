"""The recommender example's models and evaluation."""

import importlib
import random
import sys

import pytest
import torch
from programs import ROOT

import torch_sampled as ts


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/recommender")
    torch.manual_seed(0)
    yield importlib.import_module("train")
    for name in ("train", "models"):  # Other examples have modules of these names.
        del sys.modules[name]


@pytest.fixture
def results(example, tmp_path, monkeypatch, capsys):
    def results(histories, *flags):
        """What is said above the table, and each setting's recall and validation NDCG."""
        lines = [" ".join(map(str, [user, *items])) for user, items in enumerate(histories)]
        (tmp_path / "file").write_text("\n".join(lines))
        monkeypatch.setattr(sys, "argv", ["train.py", str(tmp_path / "file"), "--runs", "1", *flags])
        example.main()
        said, table = capsys.readouterr().out.split("validation NDCG\n")
        return said, *((float(row.split()[1]), float(row.split()[-1])) for row in table.splitlines())

    return results


@pytest.mark.parametrize("model", ["sum", pytest.param("sasrec", marks=pytest.mark.slow)])
def test_the_recommender_learns_which_item_follows(model, results):
    histories = [[(user * 7 + i) % 300 for i in range(7)] for user in range(600)]
    said, *figures = results(histories, "--model", model, "--negatives", "full", "mixed", "in-batch-uncorrected")
    assert min(map(min, figures)) > 0.9
    assert "--repeats exclude" in said


def test_padded_random_histories_score_as_chance_does(results):
    draw = random.Random(0)
    histories = [[*draw.sample(range(1, 500), draw.randint(3, 6)), *[0] * 5][:8] for _ in range(400)]
    assert max(results(histories)[1]) < 0.06


@pytest.mark.parametrize(
    ("flags", "treatment", "recall"), [([], "allow", 10 / 40), (["--repeats", "exclude"], "exclude", (39 / 40) ** 99)]
)
def test_users_who_come_back_to_favourites_score_as_chance_does(flags, treatment, recall, results):
    draw = random.Random(0)
    said, (found, _) = results([draw.choices(range(1, 41), k=100) for _ in range(300)], "--epochs", "1", *flags)
    assert found == pytest.approx(recall, abs=0.06)
    assert f"--repeats {treatment}" in said


def test_a_time_format_with_two_months_is_refused(results, capsys):
    with pytest.raises(SystemExit):
        results([[1, 2, 3]], "--time-format", "%d/%m/%Y %H:%m")
    assert "%M the minute" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["sum", "sasrec"])
def test_each_item_but_the_first_is_a_target_once(name, example):
    histories, kind = [[7, 8], list(range(51)), list(range(52)), list(range(130))], example.MODELS[name]
    targets = example.targets_of(example.cut_examples(histories, kind), kind)
    assert targets.tolist() == [item for history in histories for item in history[1:]]


def test_sasrecs_stream_equals_pytorchs_transformer_on_each_user_alone(example):
    model = example.MODELS["sasrec"](99).double().eval()
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    plain = []
    for layer in model.layers:
        plain.append(torch.nn.TransformerEncoderLayer(64, 2, 64, dropout=0, norm_first=True))
        plain[-1].norm1, projection = layer.project
        attention = plain[-1].self_attn
        attention.in_proj_weight, attention.in_proj_bias = projection.weight, projection.bias
        attention.out_proj = layer.merge[0]
        plain[-1].norm2, plain[-1].linear1, _, plain[-1].linear2, _ = layer.feed_forward
    histories, expected = [torch.randint(99, (length,)) for length in (3, 50, 1, 44, 9, 50)], []
    for items in histories:
        x = model.first(model.items(items) + model.positions.weight[-len(items) :])
        for layer in plain:
            x = layer(x, torch.ones(len(x), len(x), dtype=torch.bool).triu(1))
        expected.append(model.last(x))
    windows = torch.tensor([example.padded(items.tolist(), 50) for items in histories])
    torch.testing.assert_close(model(windows), torch.cat(expected))


def test_dropout_drops_its_share_of_each_feature_and_keeps_the_mean(example):
    result = sys.modules["models"].Dropout(0.3)(torch.ones(20_000, 8))
    assert ((result == 0).float().mean(0) - 0.3).abs().max() < 0.015
    assert result.mean() == pytest.approx(1, abs=0.01)


def test_both_full_softmaxes_leave_out_the_same_seen_items(example):
    seen = example.seen_before(torch.tensor([[-1, 4, 2], [1, 3, 1]]))
    assert seen.tolist() == [[-1, 4, -1], [-1, 4, 2], [1, -1, -1], [1, 3, -1], [1, 3, 1]]
    head = ts.SampledSoftmaxLoss(4, ts.UniformSampler(6), bias=False, cosine=True, temperature=0.5).eval()
    users, targets = torch.randn(5, 4), torch.tensor([2, 5, 3, 1, 0])
    losses = example.pytorch_loss(head, users, targets, seen), head(users, targets, exclude=seen)
    torch.testing.assert_close(*((loss, torch.autograd.grad(loss, head.weight)) for loss in losses))
