"""Scripts and queries that were written for gensim, run with both."""

import math

import numpy as np
import pytest
import torch

from torch_sampled import word2vec

models = pytest.importorskip("gensim.models")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

QUICK = {"vector_size": 16, "sample": 0, "workers": 1, "min_count": 1}


def make_baskets(count, length, items):
    """Four fifths of a basket come from one shelf of 50 items."""
    random = np.random.default_rng(0)
    from_shelf = 50 * random.integers(items // 50, size=(count, 1)) + random.integers(50, size=(count, length))
    return np.where(random.random((count, length)) < 0.8, from_shelf, random.integers(items, size=(count, length)))


def purity(wv):
    """The share of an item's ten nearest neighbours that stand on its shelf."""
    return np.mean(
        [int(other) // 50 == int(item) // 50 for item in wv.index_to_key for other, _ in wv.most_similar([item])]
    )


@pytest.fixture(scope="module")
def pair():
    """Our model, and gensim's with the same words and tables."""
    sentences = make_baskets(300, 10, 100).astype(str).tolist()
    ours = word2vec.train(sentences, sg=1, **QUICK)
    theirs = models.Word2Vec(vector_size=16)
    theirs.wv, theirs.syn1neg = ours.to_keyed_vectors(), ours._output.numpy()
    return ours, theirs


def assert_same_ranking(ours, theirs):
    assert [word for word, _ in ours] == [word for word, _ in theirs]
    np.testing.assert_allclose([score for _, score in ours], [score for _, score in theirs], atol=1e-5)


@pytest.mark.parametrize(
    "query",
    [
        lambda wv: wv.most_similar("3"),
        lambda wv: wv.most_similar(["3", "70"], topn=200),
        lambda wv: wv.most_similar(positive=["3", "70"], negative=["4"]),
        lambda wv: wv.most_similar(negative="4"),
        lambda wv: wv.most_similar([("3", 2.5), "5"], [("70", -0.3)], 4),
        lambda wv: wv.most_similar(wv["3"] - wv["4"]),
        lambda wv: wv.most_similar([wv["3"], "70", (wv["4"], 0.5)]),
        lambda wv: wv.most_similar(wv[["3", "70"]]),
        lambda wv: wv.most_similar("3", restrict_vocab=20),
        lambda wv: wv.most_similar("3", clip_start=20, clip_end=25),
        lambda wv: wv.most_similar("3", topn=0),
        lambda wv: list(enumerate(wv.most_similar("3", topn=None))),
        lambda wv: [(None, wv.similarity("3", "70"))],
        lambda wv: list(enumerate(np.mean(wv[["3", "70"]], axis=0))),
        lambda wv: [(wv.index_to_key[5], wv.vectors[wv.key_to_index["3"]].sum()), (len(wv), wv.vector_size)],
    ],
)
def test_queries_give_gensims_answers(pair, query):
    assert_same_ranking(query(pair[0].wv), query(pair[1].wv))


def test_predictions_are_gensims(pair):
    assert_same_ranking(*(model.predict_output_word(["3", "unknown", "5"], topn=7) for model in pair))
    with pytest.warns(match="none of the words"):
        assert pair[0].predict_output_word(["unknown"]) is None
    with pytest.raises(AttributeError, match="to_keyed_vectors"):
        pair[0].wv.doesnt_match(["3", "4"])


def test_printers_predict_their_inks():
    random = np.random.default_rng(0)
    kinds = [("printer", "ink"), ("kettle", "tea"), ("razor", "blade")]
    baskets = [[f"{name}{random.integers(4)}" for name in kind] for _ in range(500) for kind in kinds]
    model = word2vec.train(baskets, **QUICK)
    assert {word for word, _ in model.predict_output_word(["printer0"], 4)} == {f"ink{i}" for i in range(4)}
    assert {word for word, _ in model.most_similar("printer0", topn=3)} == {f"printer{i}" for i in range(1, 4)}


@pytest.mark.parametrize("binary", [False, True])
def test_gensims_files_load(pair, binary, tmp_path):
    pair[1].wv.save_word2vec_format(tmp_path / "vectors", binary=binary)
    loaded = word2vec.load_word2vec_format(tmp_path / "vectors", binary=binary)
    assert loaded.words == pair[0].words
    assert torch.equal(loaded.vectors, pair[0].vectors)


@pytest.mark.parametrize("most", [1, 7, 30, 1000])
def test_max_final_vocab_keeps_gensims_words(most):
    sentences = (np.random.default_rng(0).zipf(1.5, (100, 10)) % 99).tolist()
    ours, theirs = (make(sentences, max_final_vocab=most, min_count=2) for make in (word2vec.train, models.Word2Vec))
    assert set(ours.words) == set(theirs.wv.index_to_key)


def test_a_script_that_trains_in_steps_and_adds_words_runs_with_both(tmp_path):
    first, second = (make_baskets(6 * items, 10, items).astype(str).tolist() for items in (100, 150))

    class Watcher(models.callbacks.CallbackAny2Vec):
        def __init__(self):
            self.events, self.losses, self.vectors = [], [], []

        def on_train_begin(self, model):
            self.events.append("begin")

        def on_epoch_end(self, model):
            self.events.append("epoch")
            self.losses.append(model.get_latest_training_loss())
            self.vectors.append(model.wv["3"].copy())

        def on_train_end(self, model):
            self.events.append("end")

    def script(Word2Vec):
        model, watcher = Word2Vec(sg=1, hs=0, alpha=0.03, min_alpha=0.001, **QUICK), Watcher()
        model.build_vocab(first)
        model.train(first, total_examples=model.corpus_count, epochs=3, compute_loss=True, callbacks=[watcher])
        model.save(str(tmp_path / "model"))
        model = Word2Vec.load(str(tmp_path / "model"))
        old_words, old_vectors = list(model.wv.index_to_key), model.wv.vectors.copy()
        model.build_vocab(second, update=True)
        assert model.wv.index_to_key[:100] == old_words
        np.testing.assert_array_equal(model.wv.vectors[:100], old_vectors)
        model.train(second, total_examples=model.corpus_count, epochs=model.epochs)
        assert not np.array_equal(*watcher.vectors[:2])
        return model, watcher

    (ours, our_watcher), (theirs, their_watcher) = script(word2vec.Word2Vec), script(models.Word2Vec)
    assert our_watcher.events == their_watcher.events
    assert (ours.corpus_count, ours.corpus_total_words) == (theirs.corpus_count, theirs.corpus_total_words)
    assert ours.counts.tolist() == [theirs.wv.get_vecattr(word, "count") for word in ours.words]
    np.testing.assert_allclose(our_watcher.losses, their_watcher.losses, rtol=0.05)
    assert purity(ours.wv) > purity(theirs.wv) - 0.02 > 0.9


def count_predictions(sentences, **options):
    """At a rate of nearly 0, every pair of a word and a target or sample costs log 2."""
    model = word2vec.train(sentences, **QUICK | {"alpha": 1e-9, "epochs": 1, "sg": 1} | options)
    return model.get_latest_training_loss() / model.losses[0], model.losses[0] / math.log(2) - 1


@pytest.mark.parametrize("window", [1, 7, 1000])
def test_unshrunk_windows_hold_every_neighbour_in_the_sentence(window):
    sentences = [list(range(length)) for length in [1, 2, 9, *[60] * 100, 1500]]
    expected = sum(2 * max(len(words) - gap, 0) for words in sentences for gap in range(1, window + 1))
    assert count_predictions(sentences, window=window, shrink_windows=False)[0] == pytest.approx(expected, abs=0.1)


def test_shrunk_windows_are_uniform_up_to_the_limit():
    assert count_predictions([list(range(5000))] * 4, window=7)[0] == pytest.approx(20_000 * 8, rel=0.01)


@pytest.mark.parametrize("sg", [0, 1])
@pytest.mark.parametrize("exponent", [-0.5, 0, 0.75])
def test_samples_follow_ns_exponent(exponent, sg):
    # A sample that equals its target is dropped, so the number that are left shows their distribution.
    sentences = [["a"] * 9 + ["b"]] * 20_000
    q = 9**exponent / (9**exponent + 1)
    share_of_a = 17 / 18 if sg else 0.9
    left = count_predictions(sentences, ns_exponent=exponent, window=1, sg=sg)[1]
    assert left == pytest.approx(5 * (share_of_a * (1 - q) + (1 - share_of_a) * q), abs=0.04)


@pytest.mark.parametrize("sample", [0.01, 300])
def test_as_many_tokens_are_kept_as_in_gensim(sample):
    sentences = (np.random.default_rng(0).zipf(1.5, (200, 200)) % 999).tolist()
    theirs = models.Word2Vec(**QUICK | {"sample": sample})
    theirs.build_vocab(sentences)
    kept, read = theirs.train(sentences, total_examples=200, epochs=1)
    ours = word2vec.Word2Vec(**QUICK | {"sample": sample})
    ours.build_vocab(sentences)
    assert ours.train(sentences, epochs=2) == (pytest.approx(2 * kept, rel=0.02), 2 * read)
    assert count_predictions(sentences, sample=sample, sg=0)[0] == pytest.approx(kept, rel=0.02)


@pytest.mark.parametrize(("min_alpha", "shares"), [(0, [3, 1]), (1e-4, [3.5, 2.5]), (2e-4, [4, 4])])
def test_the_rate_falls_linearly_to_min_alpha(min_alpha, shares):
    # With one word and a fixed vector to predict, each step moves the word in proportion to the rate.
    sentences, places = [["a"] * 100] * 2000, [0.0]
    model = word2vec.Word2Vec(**QUICK | {"alpha": 2e-4, "min_alpha": min_alpha, "window": 1, "vector_size": 1})
    model.build_vocab(sentences)
    model.vectors[:], model._output[:] = 0, 1e-3

    def pin(model):
        places.append(model["a"].item() / 1e-3)
        model.vectors[:], model._output[:] = 0, 1e-3

    model.train(sentences, epochs=2, start_alpha=2e-4 / 1000, end_alpha=min_alpha / 1000, callbacks=[pin])
    steps = 2000 * 198
    np.testing.assert_allclose(places[1:], np.array(shares) / 4 * 2e-7 * steps / 2, rtol=0.03)


@pytest.mark.parametrize(
    ("shape", "window", "epochs", "sg"),
    [
        ((100, 100, 300), 50, 1, 1),
        ((300, 100, 1000), 50, 5, 0),
        ((4, 600, 100), 1000, 1, 1),
        ((12, 600, 100), 1000, 5, 0),
        pytest.param((300, 100, 1000), 50, 5, 1, marks=pytest.mark.slow),
        pytest.param((100, 300, 1000), 300, 1, 1, marks=pytest.mark.slow),
    ],
)
def test_wide_windows_reach_gensims_purity(shape, window, epochs, sg):
    baskets, options = make_baskets(*shape).tolist(), QUICK | {"window": window, "epochs": epochs, "sg": sg}
    assert purity(word2vec.train(baskets, **options).wv) > purity(models.Word2Vec(baskets, **options).wv) - 0.02 > 0.6


def test_each_epoch_has_its_loss_and_a_function_is_called_after_it():
    seen = []
    model = word2vec.train(make_baskets(300, 10, 100), callbacks=[lambda m: seen.append(len(m.losses))], **QUICK)
    assert seen == [1, 2, 3, 4, 5]
    assert 6 * math.log(2) > model.losses[0] > model.losses[1] > model.losses[4]


def test_what_has_no_effect_is_warned_of():
    with pytest.warns(match="batch_words has no effect"):
        model = word2vec.train([["a", "b"]], batch_words=50, **QUICK)
    with pytest.warns(match="nothing was trained"):
        assert model.train([["other", "words"]], epochs=1) == (0, 2)


def test_training_that_would_leave_the_vectors_random_is_refused():
    model, sentences = word2vec.Word2Vec(**QUICK), (["a", "b"] for _ in range(9))
    model.build_vocab(sentences)
    with pytest.raises(ValueError, match="generator"):
        model.train(sentences, total_examples=9, epochs=1)
    with pytest.raises(RuntimeError, match="no sentence has two tokens of the vocabulary"):
        model.train([["a", "B"], ["b"]])


@pytest.mark.parametrize("name", ["vectors_lockf", "syn1neg", "cum_table", "hs", "max_vocab_size"])
def test_an_attribute_that_only_gensim_reads_is_refused_by_name(name):
    model = word2vec.train([["a", "b"]], **QUICK)
    for owner in (model, model.wv):
        with pytest.raises((AttributeError, ValueError), match=name):
            setattr(owner, name, 1)
    model.hs, model.wv.norms, model.author = 0, None, "me"
    model.train([["a", "b"]])
    assert model.author == "me"


def test_what_gensim_would_do_otherwise_is_refused(pair, tmp_path):
    with pytest.raises(AttributeError, match=r"wv\.save is not supported"):
        pair[0].wv.save(tmp_path / "vectors")
    with pytest.raises(ValueError, match="Give them to train"):
        word2vec.Word2Vec(callbacks=[print])


def test_a_callback_may_reset_the_loss_and_replace_the_vectors():
    def reset(model):
        model.running_training_loss, model.wv.vectors = 0, np.ones((2, 16))

    model = word2vec.train([["a", "b"]], callbacks=[reset], **QUICK)
    assert model.get_latest_training_loss() == 0
    assert model.vectors.eq(1).all()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"encoding": "cp1250"}, {"unicode_errors": "ignore"}, {"encoding": "utf-8", "unicode_errors": "replace"}],
)
def test_words_are_decoded_as_gensim_decodes_them(tmp_path, binary, options):
    numbers = np.float32([1, 2]).tobytes() if binary else b"1 2"
    (tmp_path / "vectors").write_bytes(b"2 2\nma\xb3y %b\ncaf\xc3\xa9 %b\n" % (numbers, numbers))
    theirs = models.KeyedVectors.load_word2vec_format(tmp_path / "vectors", binary=binary, **options)
    assert word2vec.load_word2vec_format(tmp_path / "vectors", **options).words == theirs.index_to_key
    with pytest.raises(UnicodeDecodeError):
        word2vec.load_word2vec_format(tmp_path / "vectors", unicode_errors="strict")


def test_words_that_decode_alike_keep_the_first_vector(tmp_path):
    (tmp_path / "vectors").write_bytes(b"7 1\ncaf\xc3 2\ncaf 3\nb 4\n")
    with pytest.warns(match="left out: 1"):
        loaded = word2vec.load_word2vec_format(tmp_path / "vectors", unicode_errors="ignore", no_header=True)
    assert (loaded.words, loaded.vectors.tolist()) == (["7", "caf", "b"], [[1], [2], [4]])
