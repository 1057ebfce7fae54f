"""Word2vec for words, items or nodes, with the trainer of the ``word2vec`` tool and the names of gensim."""

import contextlib
import gzip
import os
import shutil
import struct
import sys
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sampled._extension import native

__all__ = ["WordVectors", "train"]

_TOKENS_PER_REPORT = 10_000_000


class WordVectors:
    """What :func:`train` returns. ``model[word]`` is a word's vector, and ``word in model`` says if it has one.

    Attributes:
        words: the V tokens as they were given, the most frequent first.
        counts: ``[V]``, how often each occurs.
        vectors: ``[V, vector_size]``, float32.
    """

    def __init__(self, words: Sequence[Hashable], counts: Tensor, vectors: Tensor) -> None:
        self.words, self.counts, self.vectors = list(words), counts, vectors
        self._rows = {word: row for row, word in enumerate(words)}

    def __len__(self) -> int:
        return len(self.words)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.words)

    def __contains__(self, word: Hashable) -> bool:
        return word in self._rows

    def __getitem__(self, word: Hashable) -> Tensor:
        if word not in self:
            raise KeyError(f"{word!r} has no vector: it occurs less than min_count times, or never.")
        return self.vectors[self._rows[word]]

    def most_similar(self, word: Hashable, *, topn: int = 10) -> list[tuple[Hashable, float]]:
        """The ``topn`` other words that are nearest by cosine, each with its cosine, the nearest first."""
        cosines = self.vectors @ F.normalize(self[word], dim=0) / self.vectors.norm(dim=1).clamp(min=1e-12)
        cosines[self._rows[word]] = -torch.inf
        values, rows = cosines.topk(min(topn, len(self) - 1))
        return [(self.words[row], value) for row, value in zip(rows.tolist(), values.tolist(), strict=True)]

    def save_word2vec_format(self, path: str | os.PathLike[str], *, binary: bool = False) -> None:
        """Writes word2vec's text or binary format, gzipped if the name ends in ``.gz``.

        A word is written as ``str(word)``. An older file is replaced only when the new one is whole.
        """
        names: set[bytes] = set()
        for name in (str(word).encode() for word in self.words):
            if name.split() != [name] or name in names:
                raise ValueError(
                    f"word2vec's formats cannot hold {name.decode()!r}: a word must have no spaces, and be neither "
                    "empty nor written like another. Rename it, or save .words and .vectors with torch.save."
                )
            names.add(name)
        size = self.vectors.size(1)
        with _replacing(Path(path)) as file:
            file.write(b"%d %d\n" % (len(self), size))
            for row, word in enumerate(self.words):
                values = tuple(self.vectors[row].tolist())
                # Nine digits read back as the same float.
                numbers = b" " + struct.pack(f"<{size}f", *values) if binary else b" %.9g" * size % values
                file.write(str(word).encode() + numbers + b"\n")

    def to_keyed_vectors(self) -> Any:
        """A copy as gensim's ``KeyedVectors``, with the counts. Only this needs gensim."""
        from gensim.models import KeyedVectors

        keyed = KeyedVectors(self.vectors.size(1))
        keyed.add_vectors(self.words, self.vectors.numpy(force=True))
        for word, count in zip(self.words, self.counts.tolist(), strict=True):
            keyed.set_vecattr(word, "count", count)
        return keyed


def train(
    sentences: Iterable[Iterable[Hashable]],
    *,
    vector_size: int = 100,
    window: int = 5,
    min_count: int = 5,
    sg: int = 0,
    negative: int = 5,
    sample: float = 1e-3,
    alpha: float = 0.05,
    epochs: int = 5,
    workers: int | None = None,
    seed: int = 1,
    progress: bool = True,
) -> WordVectors:
    """Trains vectors by CBOW or skip-gram with negative sampling.

    Args:
        sentences: lists of tokens, such as strings or integers; arrays and tensors serve too. They are read once, so
            a generator will do, and are kept in a temporary file at 4 bytes a token.
        vector_size: the numbers in a vector.
        window: each token sees up to a random 1 to this many on each side, within its sentence.
        min_count: rarer tokens are dropped.
        sg: 1 for skip-gram, 0 for CBOW.
        negative: samples for each window, drawn by ``count ** 0.75``.
        sample: a token with a share f of the text is kept with probability ``sqrt(sample / f) + sample / f``.
            0 keeps all, and a value of 1 or more is a count instead of a share.
        alpha: the learning rate, which falls linearly to 0.
        epochs: passes over the sentences.
        workers: threads; by default ``torch.get_num_threads()``. With 1, the same seed gives the same vectors.
        seed: of every random choice.
        progress: report on ``sys.stderr``.
    """
    workers = torch.get_num_threads() if workers is None else workers
    for name, value, low, high in [
        ("vector_size", vector_size, 1, 100_000),
        ("window", window, 1, 1000),
        ("min_count", min_count, 0, 2**63 - 1),
        ("sg", sg, 0, 1),
        ("negative", negative, 1, 1000),
        ("sample", sample, 0.0, 1e18),
        ("alpha", alpha, 1e-9, 100),
        ("epochs", epochs, 1, 1_000_000),
        ("workers", workers, 1, 1024),
        ("seed", seed, 0, 2**64 - 1),
    ]:
        kind, method = ("an integer", "__index__") if isinstance(low, int) else ("a number", "__float__")
        if not (hasattr(value, method) and low <= value <= high):
            raise ValueError(f"word2vec.train: {name} must be {kind} from {low} to {high}, but it is {value!r}.")

    def show(text: str) -> None:
        if progress and text:
            print(text, end="", file=sys.stderr, flush=True)

    corpus, words = _read(sentences, min_count, show)
    counts = corpus.counts()
    show(f"{corpus.num_words()} tokens, {len(words)} in the vocabulary\n")
    share = sample / sum(counts) if sample >= 1 else sample
    options = native.word2vec.TrainOptions(vector_size, window, negative, share, alpha, epochs, workers, not sg, seed)
    terminal = progress and ("ipykernel" in sys.modules or sys.stderr.isatty())
    with torch.inference_mode(False):  # The workers' threads, which update the tables, are not in that mode.
        vectors = corpus.train(options, terminal, show)
    return WordVectors(words, torch.tensor(counts, device="cpu"), vectors)


def _read(sentences: Any, min_count: int, show: Callable[[str], None]) -> tuple[Any, list[Hashable]]:
    """The sentences as ids, and the words that are kept, in the tool's order."""
    corpus = native.word2vec.Corpus()
    ids: dict[Hashable, int] = {}
    reported = 0
    for sentence in sentences:
        tokens = sentence.tolist() if hasattr(sentence, "tolist") else sentence
        if isinstance(tokens, str | bytes) or not isinstance(tokens, Iterable):
            raise TypeError(
                f"word2vec.train: each sentence must be a list of tokens, but one is {tokens!r:.60}. "
                "For a text, pass (line.split() for line in file)."
            )
        corpus.add_sentence(tokens, ids)
        if corpus.num_words() >= reported + _TOKENS_PER_REPORT:
            reported = corpus.num_words()
            show(f"reading: {reported} tokens so far\n")

    counts = corpus.counts()
    words = sorted((word for word, id in ids.items() if counts[id] >= min_count), key=str)
    words.sort(key=lambda word: -counts[ids[word]])
    if not words:
        raise ValueError(
            f"word2vec.train: no token occurs {min_count} times; the highest count is {max(counts, default=0)}. "
            "Lower min_count, or give more sentences."
        )
    rows = {word: row for row, word in enumerate(words)}
    corpus.keep([rows.get(word, -1) for word in ids])
    return corpus, words


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Any]:
    """A file that takes the place of ``path`` once it is whole. A device or pipe is written directly."""
    if path.suffix in (".bz2", ".xz", ".zst", ".zip"):
        raise ValueError(f"{path} cannot be written: the only compression is gzip, for a name in .gz.")
    opener: Any = gzip.open if path.suffix == ".gz" else open
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        with opener(path, "wb") as file:
            yield file
        return
    path = path.resolve()
    partial = path.with_name(f".partial-{uuid.uuid4().hex}")
    try:
        with opener(partial, "wb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
