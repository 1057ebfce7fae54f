"""Sentences and look-ups in the containers that people hold them in."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
import torch

from torch_sampled import word2vec

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

QUICK = {"vector_size": 4, "sample": 0, "workers": 1, "min_count": 1}
EVEN = [[10, 50, 0], [50, 7, 10], [0, 1, 7]] * 9
RAGGED = [[10, 50, 0], [50, 7], [0, 1, 7]] * 9


@pytest.fixture(scope="module")
def model():
    return word2vec.train(EVEN, **QUICK)


def as_frame(rows):
    return pd.read_csv(io.StringIO("\n".join(",".join(map(str, row)) for row in rows)), header=None)


def assert_same(model, expected):
    assert [(type(word), word) for word in model] == [(type(word), word) for word in expected]
    assert torch.equal(model.vectors, expected.vectors)


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        pd.Series,
        lambda rows: pd.Series(map(np.array, rows)),
        lambda rows: [pd.Series(row) for row in rows],
        lambda rows: np.array(rows, dtype=float),
        lambda rows: [list(row) for row in np.array(rows)],
        lambda rows: [list(row) for row in torch.tensor(rows)],
        lambda rows: (map(int, row) for row in rows),
    ],
)
def test_any_rows_train_as_lists_do(model, convert):
    assert_same(word2vec.train(convert(EVEN), **QUICK), model)


def test_a_dataset_trains_by_its_column(model):
    dataset = pytest.importorskip("datasets").Dataset.from_dict({"items": EVEN})
    for column in (dataset["items"], dataset.with_format("torch")["items"], dataset.data["items"]):
        assert_same(word2vec.train(column, **QUICK), model)
    with pytest.raises(TypeError, match=r"record of \['items'\]"):
        word2vec.train(dataset)


@pytest.mark.parametrize(
    "convert",
    [
        as_frame,
        lambda rows: as_frame(rows).values.tolist(),
        lambda rows: as_frame(rows).astype("Int64"),
        lambda rows: [[*row, None, "", pd.NaT] for row in rows],
        lambda rows: pd.Series([*rows, np.nan, None]),
    ],
)
def test_what_is_missing_is_left_out_with_a_warning(convert):
    with pytest.warns(match="missing .* are left out") as caught:
        model = word2vec.train(convert(RAGGED), **QUICK)
    assert [warning.filename for warning in caught] == [__file__]
    assert_same(model, word2vec.train(RAGGED, **QUICK))


@pytest.mark.parametrize(
    ("sentence", "doubt"),
    [([0.25, 1], "0.25 is taken"), ([True, False], "True is"), (["a", "b\n"], "blanks"), ({"a": 1, "b": 2}, "keys")],
)
def test_what_is_hardly_a_token_is_warned_of(sentence, doubt):
    with pytest.warns(match=doubt):
        word2vec.train([sentence], **QUICK)


def test_a_table_with_a_column_of_lists_is_refused():
    with pytest.raises(TypeError, match="pass that column alone"):
        word2vec.train(pd.DataFrame({"user": range(len(EVEN)), "items": EVEN}))


@pytest.mark.parametrize("convert", [tuple, np.array, torch.tensor, pd.Series, lambda ids: np.array(ids, dtype=float)])
@pytest.mark.parametrize("ids", [[50, 7], [50, 7, 0, 10]])
def test_any_row_looks_up_as_a_list_does(model, convert, ids):
    row = convert(ids)
    assert row[0] in model
    assert torch.equal(model[row[0]], model.vectors[model.words.index(50)])
    assert torch.equal(model[row], torch.stack([model[id] for id in ids]))
    assert model.similarity(row[0], row[1]) == model.similarity(50, 7)
    assert model.most_similar(row[0]) == model.most_similar(50)
    assert model.most_similar(row) == model.most_similar(ids)
    assert model.most_similar([row[0], row[1]]) == model.most_similar([50, 7])
    assert model.predict_output_word(row) == model.predict_output_word(ids)


def test_a_query_leaves_gaps_out_and_refuses_what_is_no_vector(model):
    assert model.most_similar(pd.Series([50, 7, None, None])) == model.most_similar([50, 7])
    for vector in (torch.full((3,), 0.5), np.array([0.5, np.nan, 0, 0])):
        with pytest.raises(ValueError, match="must be 4 finite numbers"):
            model.most_similar(vector)
    with pytest.raises(ValueError, match="at least one"):
        model.most_similar([])
    with pytest.raises(KeyError, match="99 has no vector"):
        model.most_similar([50, 99])


def test_a_tuple_may_be_a_token():
    model = word2vec.train([[("a", 1), ("b", 2), "a"]], **QUICK)
    assert model["b", 2].shape == (4,)
    assert {word for word, _ in model.most_similar(("a", 1))} == {("b", 2), "a"}
    assert [word for word, _ in model.most_similar([("a", 1), ("b", 2)])] == ["a"]


def test_an_id_that_a_file_made_a_string_says_so(model, tmp_path):
    model.save_word2vec_format(tmp_path / "vectors")
    with pytest.raises(KeyError, match="the string '50' has one"):
        word2vec.load_word2vec_format(tmp_path / "vectors")[50]


def test_no_sum_of_look_ups_changes_the_model(model):
    before = model.vectors.clone()
    for each in (model, model.wv):
        for key in (0, [0, 50]):
            total = each[key]
            total += each[50]
    model.to_keyed_vectors().vectors[:] = 0
    assert torch.equal(model.vectors, before)


def test_wv_stays_with_its_model(model):
    wv = copy.deepcopy(model.wv)
    wv.vectors[wv.key_to_index[50]] = 1
    wv.vectors = wv.vectors * 2
    assert wv[50].tolist() == [2] * 4 != model[50].tolist()
