"""torch_sampled.word2vec, against the tool, gensim and plain counting."""

import collections
import gzip
import os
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


def test_it_shows_progress_and_stops_on_ctrl_c(sentences, monkeypatch):
    class Terminal:
        def isatty(self):
            return True

        def flush(self):
            pass

        def write(self, text):
            if "words/s" in text:
                threading.Timer(0.01, os.kill, [os.getpid(), signal.SIGINT]).start()

    monkeypatch.setattr(sys, "stderr", Terminal())
    with pytest.raises(KeyboardInterrupt):
        word2vec.train(sentences, epochs=1_000_000, **QUICK)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (["a whole line"], {}, "list of tokens"),
        ([1, 2], {}, "list of tokens"),
        ([list(torch.arange(3))], {}, "is a tensor"),
        ([[["a"]]], {}, "unhashable"),
        ([], {}, "no token occurs 5 times"),
        ([["a"]] * 9, {}, "nothing was trained"),
        (None, {"window": 2.5}, "window must be an integer"),
        (None, {"alpha": float("nan")}, "alpha must be a number"),
        (None, {"alpha": 100, "sg": 1}, "diverged"),
    ],
)
def test_bad_input_names_its_cause(sentences, given, options, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        word2vec.train(sentences if given is None else given, **QUICK | options)


@pytest.mark.parametrize("words", [["new york", "b"], ["", "b"], [1, "1"], ["a", "b", "without_a_vector"]])
def test_a_save_that_fails_leaves_the_old_file(words, tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises((ValueError, IndexError)):
        word2vec.WordVectors(words, torch.ones(2), torch.ones(2, 3)).save_word2vec_format(tmp_path / "out")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out", "old")]
