"""torch_sampled.word2vec, against the tool, gensim and plain counting."""

import collections
import gzip
import os
import pickle
import signal
import sys
import threading

import pytest
import torch
from programs import ROOT, run

from torch_sampled import word2vec

QUICK = {"vector_size": 20, "sample": 0, "workers": 1}


@pytest.fixture(scope="module")
def walks():
    """Each keeps to one of four groups of twelve nodes."""
    torch.manual_seed(0)
    return torch.randint(12, (6000, 4)) + 12 * torch.randint(4, (6000, 1))


@pytest.fixture(scope="module")
def sentences(walks):
    return [[f"é{node}" for node in walk] for walk in walks.tolist()] + [[], ["rare"]]


@pytest.fixture(scope="module")
def model(sentences):
    return word2vec.train(sentences, **QUICK)


@pytest.mark.parametrize("sg", [0, 1])
def test_it_writes_the_file_that_the_tool_writes(sentences, sg, tmp_path):
    options = {"window": 2, "negative": 3, "sample": 0.01, "alpha": 0.03, "seed": 7}
    model = word2vec.train(iter(sentences), vector_size=20, epochs=2, workers=1, sg=sg, **options)
    model.save_word2vec_format(tmp_path / "ours.gz", binary=True)
    (tmp_path / "text").write_text("\n".join(map(" ".join, sentences)), encoding="utf-8")
    flags = [f"--{name}={value}" for name, value in (options | {"size": 20, "iter": 2, "cbow": 1 - sg}).items()]
    tool = ROOT / "build/examples/word2vec"
    run(tool, "--train=text", "--output=theirs", "--binary", "--threads=1", *flags, cwd=tmp_path)
    assert gzip.decompress((tmp_path / "ours.gz").read_bytes()) == (tmp_path / "theirs").read_bytes()


def test_words_come_with_their_counts_in_falling_order(sentences, model):
    counts = collections.Counter(word for sentence in sentences for word in sentence) - collections.Counter(["rare"])
    assert dict(zip(model, model.counts.tolist(), strict=True)) == counts
    assert model.counts.diff().max() <= 0
    with pytest.raises(KeyError, match="min_count"):
        model["rare"]


@pytest.mark.parametrize("convert", [lambda walks: walks, torch.Tensor.numpy, torch.Tensor.tolist])
def test_nodes_that_share_walks_become_neighbours(walks, convert):
    model = word2vec.train(convert(walks), sg=1, **QUICK | {"workers": 2})
    assert sorted(model.words) == list(range(48))
    assert all(other // 12 == node // 12 for node in model for other, _ in model.most_similar(node, topn=5))


def test_gensim_takes_the_vectors_and_finds_the_same_neighbours(model, tmp_path):
    models = pytest.importorskip("gensim.models")
    copies = [model.to_keyed_vectors()]
    assert [copies[0].get_vecattr(word, "count") for word in model] == model.counts.tolist()
    for binary in (False, True):
        model.save_word2vec_format(tmp_path / "vectors", binary=binary)
        copies.append(models.KeyedVectors.load_word2vec_format(tmp_path / "vectors", binary=binary))
    for copy in copies:
        assert copy.index_to_key == model.words
        assert torch.equal(torch.tensor(copy.vectors), model.vectors)
    ours, theirs = model.most_similar("é3", topn=99), copies[0].most_similar("é3", topn=47)
    assert dict(ours) == pytest.approx(dict(theirs), abs=1e-5)
    assert ours == sorted(ours, key=lambda pair: -pair[1])


def test_the_callers_modes_neither_matter_nor_change(sentences, model, capsys):
    threads, seen = torch.get_num_threads(), []
    torch.set_num_threads(3)
    with torch.inference_mode(), torch.device("meta"):
        again = word2vec.train(sentences, progress=False, **QUICK)
    thread = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    seen.append(torch.get_num_threads())
    torch.set_num_threads(threads)
    assert seen == [3, 3]
    assert torch.equal(again.vectors, model.vectors)
    assert capsys.readouterr().err == ""


def test_other_threads_keep_their_threads_during_training(sentences, set_threads, monkeypatch):
    set_threads(3)
    seen = []

    class Log:
        def isatty(self):
            return True

        def flush(self):
            pass

        def write(self, text):
            if "words/s" in text:  # The workers are running. A thread settles its count when it first asks.
                thread = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
                thread.start()
                thread.join()
                raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stderr", Log())
    with pytest.raises(KeyboardInterrupt):
        word2vec.train(sentences, epochs=1_000_000, **QUICK)
    assert seen == [3]


def test_it_shows_progress_and_stops_on_ctrl_c(sentences, monkeypatch, request):
    class Terminal:
        def isatty(self):
            return True

        def flush(self):
            pass

        def write(self, text):
            if "words/s" in text:
                threading.Timer(0.01, os.kill, [os.getpid(), signal.SIGINT]).start()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    monkeypatch.setattr(sys, "stderr", Terminal())
    with pytest.raises(KeyboardInterrupt):
        word2vec.train(sentences, epochs=1_000_000, **QUICK)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (["a whole line"], {}, "list of tokens"),
        ([1, 2], {}, "list of tokens"),
        ([{"tokens": ["a", "b"], "label": 1}], {}, r"record of \['tokens', 'label'\]"),
        ({"user": ["a", "b"]}, {}, "Pass the column or the values"),
        ([[["a"]]], {}, "unhashable"),
        ([], {}, "no token occurs 5 times"),
        ([["a"]] * 9, {}, "nothing was trained"),
        (None, {"window": 2.5}, "window must be an integer"),
        (None, {"alpha": float("nan")}, "alpha must be a number"),
        (None, {"ns_exponent": torch.inf}, "ns_exponent must be a number"),
        (None, {"corpus_file": "text"}, "either sentences or corpus_file"),
        (None, {"hs": 1}, "hs=1 is not supported"),
        (None, {"cbow_mean": 0}, "cbow_mean=0 is not supported"),
        (None, {"size": 50}, "no option 'size'"),
        (None, {"min_alpha": 0.5}, "cannot fall"),
        (None, {"callbacks": [lambda model: setattr(model, "alpha", 0.01)]}, "cannot change alpha"),
        (None, {"callbacks": [3]}, "a callback must be"),
        (None, {"alpha": 100, "sg": 1}, "diverged"),
    ],
)
def test_bad_input_names_its_cause(sentences, given, options, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        word2vec.train(sentences if given is None else given, **QUICK | options)


@pytest.mark.parametrize(
    ("words", "value"),
    [
        (["new york", "b"], 1),
        (["", "b"], 1),
        ([1, "1"], 1),
        (["a", "b", "c"], 1),
        ("ab", torch.nan),
        ("ab", 1e300),
        ([], 1),
    ],
)
def test_a_save_that_fails_leaves_the_old_file(words, value, tmp_path):
    (tmp_path / "out").write_text("old")
    vectors = torch.full((min(len(words), 2), 3), value, dtype=torch.float64)
    with pytest.raises(ValueError):
        word2vec.WordVectors(words, torch.ones(2), vectors).save_word2vec_format(tmp_path / "out")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out", "old")]


def test_a_path_trains_as_its_lines_do(sentences, model, tmp_path):
    text = "\ufeff" + "\r\n".join(map(" \t".join, sentences))
    (tmp_path / "text").write_text(text, encoding="utf-8")
    (tmp_path / "text.gz").write_bytes(gzip.compress(text.encode()))
    for given in ({"sentences": str(tmp_path / "text")}, {"corpus_file": tmp_path / "text.gz"}):
        again = word2vec.train(**given, **QUICK)
        assert again.words == model.words
        assert torch.equal(again.vectors, model.vectors)


def test_a_path_that_is_no_text_names_its_cause(tmp_path):
    with pytest.raises(FileNotFoundError, match="none cannot be read"):
        word2vec.train(tmp_path / "none")
    (tmp_path / "text").write_bytes(b"plain\n" * 60_000 + b"caf\xe9")
    with pytest.raises(RuntimeError, match=r"not UTF-8 text at line 60001\. Open it with its encoding"):
        word2vec.train(tmp_path / "text")
    (tmp_path / "text").write_text("12,345,678\n91,12\n")
    with pytest.raises(ValueError, match=r"csv\.reader"):
        word2vec.train(tmp_path / "text")


def test_a_saved_model_trains_on_as_the_first_does(sentences, tmp_path):
    model = word2vec.train([[*sentence, (1, 2), 7] for sentence in sentences], window=3, sg=1, **QUICK)
    model.save(tmp_path / "model")
    copies = [word2vec.Word2Vec.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))]
    for each in (model, *copies):
        each.build_vocab([["new", "é1"]] * 9, update=True)
        each.train([["new", "é1"]] * 9)
    for copy in copies:
        assert (copy.words, copy.losses, copy.counts.tolist()) == (model.words, model.losses, model.counts.tolist())
        assert torch.equal(copy.vectors, model.vectors)
    assert os.listdir(tmp_path) == ["model"]


def test_other_files_do_not_load_as_a_model(model, tmp_path):
    model.save(tmp_path / "cut")
    (tmp_path / "cut").write_bytes((tmp_path / "cut").read_bytes()[:-99])
    model.save_word2vec_format(tmp_path / "vectors")
    torch.save({"words": []}, tmp_path / "other")
    for name in ("cut", "vectors", "other"):
        with pytest.raises(ValueError, match="load_word2vec_format"):
            word2vec.Word2Vec.load(tmp_path / name)
    with pytest.raises(TypeError, match="Use pickle"):
        word2vec.train([[frozenset("a"), "b"]] * 9, **QUICK).save(tmp_path / "other")


def test_a_model_with_zeros_in_it_is_refused_by_its_checksum(sentences, tmp_path):
    word2vec.train(sentences, **QUICK | {"vector_size": 100, "epochs": 1}).save(tmp_path / "model")
    whole = (tmp_path / "model").read_bytes()
    for start in range(0, len(whole) - 99, 4096):
        (tmp_path / "model").write_bytes((whole[:start] + bytes(4096) + whole[start + 4096 :])[: len(whole)])
        with pytest.raises(ValueError, match="is damaged"):
            word2vec.Word2Vec.load(tmp_path / "model")


def test_a_model_that_was_saved_without_checksums_loads(model, tmp_path, request):
    request.addfinalizer(lambda: torch.serialization.set_crc32_options(True))
    torch.serialization.set_crc32_options(False)
    model.save(tmp_path / "model")
    assert torch.equal(word2vec.Word2Vec.load(tmp_path / "model").vectors, model.vectors)


def test_a_lack_of_memory_is_not_called_damage(model, tmp_path, monkeypatch):
    model.save(tmp_path / "model")
    monkeypatch.setattr(torch, "load", lambda *args, **kwargs: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(RuntimeError, match="allocate"):
        word2vec.Word2Vec.load(tmp_path / "model")


@pytest.mark.parametrize("sg", [0, 1])
@pytest.mark.parametrize("size", [1, 20, 32])
def test_one_more_sentence_trains_in_place_as_a_copy_would(size, sg):
    model = word2vec.train([list(range(999))], **QUICK | {"min_count": 1, "vector_size": size, "sg": sg})
    other, before = pickle.loads(pickle.dumps(model)), model.vectors.clone()
    places = [model.vectors.data_ptr(), model._output.data_ptr()]

    def check(model):
        assert [model.vectors.data_ptr(), model._output.data_ptr()] == places

    assert model.train([[3, 4, 5]], callbacks=[check]) == (15, 15)
    check(model)
    assert (model.vectors != before).any(1).nonzero().flatten().tolist() == sorted(map(model.words.index, [3, 4, 5]))
    other._train(other._read([[3, 4, 5]], None), other._settings(), [], can_undo=False)  # In padded copies.
    torch.testing.assert_close([other.vectors, other._output], [model.vectors, model._output])
    model.train([list(range(999))])
    assert model.vectors.data_ptr() == places[0]


@pytest.mark.parametrize("unused", [0, 200_000])  # So many words that the tables are not copied.
def test_a_run_that_diverges_leaves_the_model_as_it_was(sentences, unused):
    model = word2vec.train(sentences, sg=1, **QUICK | {"min_count": 1})
    model.build_vocab([list(range(unused))], update=True)
    before = model.vectors.clone(), model.predict_output_word("é1"), list(model.losses)
    with pytest.raises(RuntimeError, match="diverged"):
        model.train(sentences, start_alpha=100)
    with pytest.raises(ValueError, match="update=True"):
        model.build_vocab(sentences)
    assert torch.equal(model.vectors, before[0])
    assert (model.predict_output_word("é1"), model.losses) == before[1:]


def test_what_release_0_2_stored_still_loads():
    folder = ROOT / "tests/data/word2vec/0.2"
    model = pickle.loads((folder / "model.pickle").read_bytes())
    assert dict(zip(model, model.counts.tolist(), strict=True)) == {
        "café": 329,
        "tea": 268,
        "milk": 213,
        7: 123,
        "音乐": 67,
    }
    assert model.wv.most_similar("tea", topn=1) == [(7, pytest.approx(0.98705822))]
    for name in ("python.txt", "python.bin.gz", "tool.txt", "tool.bin"):
        loaded = word2vec.load_word2vec_format(folder / name)
        assert loaded.words == list(map(str, model.words))
        assert torch.equal(loaded.vectors, model.vectors)


def test_what_release_0_3_stored_still_loads_and_trains():
    folder = ROOT / "tests/data/word2vec/0.3"
    expected = word2vec.load_word2vec_format(folder / "python.txt")
    for model in (word2vec.Word2Vec.load(folder / "model.pt"), pickle.loads((folder / "model.pickle").read_bytes())):
        assert model.words == ["café", "tea", "milk", 7, "音乐"] and model.counts.sum() == 1000
        assert torch.equal(model.vectors, expected.vectors)
        model.train([model.words] * 20, total_examples=20, epochs=1)
        assert not torch.equal(model.vectors, expected.vectors)


def test_a_phrase_and_its_joined_spelling_both_load(tmp_path):
    (tmp_path / "vectors").write_text("2 2\nnew york 1 0\nnew_york 0 1\n")
    loaded = word2vec.load_word2vec_format(tmp_path / "vectors")
    assert loaded[["new york", "new_york"]].tolist() == [[1, 0], [0, 1]]


def test_loading_warns_of_what_is_odd_and_keeps_to_a_limit(tmp_path):
    (tmp_path / "glove").write_bytes(b"a 1 2\ncaf\xe9 3 4\nc 5 6\n")
    assert word2vec.load_word2vec_format(tmp_path / "glove", limit=1).vectors.tolist() == [[1, 2]]
    with pytest.warns(match="not utf-8"):
        word2vec.load_word2vec_format(tmp_path / "glove", no_header=True).save_word2vec_format(tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == b"3 2\n" + (tmp_path / "glove").read_bytes()
