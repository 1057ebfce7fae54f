"""Words with their vectors: look-ups, neighbours and files."""

import operator
import os
import re
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sampled._extension import native
from torch_sampled.word2vec._sentences import as_token, plain

# gensim reads these attributes, and nothing here does.
_UNREAD = {"vectors_lockf", "syn0_lockf", "syn1", "syn1neg", "cum_table", "random", "raw_vocab", "layer1_size"}
_UNREAD |= {"expandos", "norms", "next_index", "vectors_norm", "vocab", "index2word", "index2entity"}


class WordVectors:
    """Words with their vectors. ``model[word]`` is a copy of one vector, and ``model[words]`` of several.

    Wherever it takes words, they may be in a list, an array, a tensor or a Series.

    >>> import torch
    >>> from torch_sampled.word2vec import WordVectors
    >>> model = WordVectors(["tea", "milk", "ink"], torch.ones(3), torch.tensor([[3.0, 4], [4, 3], [-1, 0]]))
    >>> [word for word, cosine in model.most_similar("tea")], round(model.similarity("tea", "milk"), 2)
    (['milk', 'ink'], 0.96)

    Attributes:
        words: the V tokens as they were given, the most frequent first.
        counts: ``[V]``, how often each occurs; 0 if that is unknown.
        vectors: ``[V, vector_size]``, float32.
    """

    def __init__(self, words: Sequence[Hashable], counts: Tensor, vectors: Tensor) -> None:
        self.words, self.counts, self.vectors = list(words), counts, vectors
        self._rows = {word: row for row, word in enumerate(words)}

    @property
    def wv(self) -> Any:
        """The same model with numpy's arrays in the place of tensors, as gensim has it."""
        return _InArrays(self)

    @property
    def index_to_key(self) -> list[Hashable]:
        """gensim's name for ``words``."""
        return self.words

    @property
    def key_to_index(self) -> dict[Hashable, int]:
        """Each word's row of ``vectors``."""
        return self._rows

    @property
    def vector_size(self) -> int:
        return self.vectors.size(1)

    def __len__(self) -> int:
        return len(self.words)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.words)

    def __contains__(self, word: Any) -> bool:
        return self._find(word) is not None

    def __getitem__(self, words: Any) -> Tensor:
        if self._is_one(words):
            return self.vectors[self._row(words)].clone()
        return self.vectors[[self._row(word) for word in plain(words)]]

    def similarity(self, w1: Any, w2: Any) -> float:
        """The cosine of two words."""
        first, second = F.normalize(self.vectors[[self._row(w1), self._row(w2)]])
        return (first @ second).item()

    def most_similar(
        self,
        positive: Any = None,
        negative: Any = None,
        topn: int | None = 10,
        clip_start: int = 0,
        clip_end: int | None = None,
        restrict_vocab: int | None = None,
    ) -> Any:
        """The ``topn`` other words that are nearest by cosine, each with its cosine, the nearest first.

        Args:
            positive: a word or a vector, or a list of words, vectors and pairs of one with its weight. The query
                is their sum, in which each word's vector has length 1.
            negative: the same, to subtract.
            topn: with None, the result is a tensor of every word's cosine.
            clip_start: the first row to search.
            clip_end: the row to stop before.
            restrict_vocab: search only the first so many rows.
        """
        terms = self._terms(positive, 1) + self._terms(negative, -1)
        if not terms:
            raise ValueError("most_similar: give at least one word or vector.")
        query = F.normalize(torch.stack([vector for _, vector in terms]).sum(0), dim=0)
        rows = range(len(self))[:restrict_vocab] if restrict_vocab else range(len(self))[clip_start : clip_end or None]
        searched = self.vectors[rows.start : rows.stop]
        cosines = searched @ query / searched.norm(dim=1).clamp(min=1e-12)
        return cosines if topn is None else self._best(cosines, topn, rows.start, {row for row, _ in terms})

    def save_word2vec_format(self, path: str | os.PathLike[str], *, binary: bool = False) -> None:
        """Writes word2vec's text or binary format, gzipped if the name ends in ``.gz``.

        A word is written as ``str(word)``, which must be one of a kind and have no spaces. The numbers must be finite.
        An older file is replaced only when the new one is whole.
        """
        if self.vectors.dim() != 2 or len(self.vectors) != len(self):
            raise ValueError(f"there are {len(self)} words, but vectors has the shape {list(self.vectors.shape)}.")
        names = [str(word).encode(errors="surrogateescape") for word in self.words]
        vectors = self.vectors.detach().to("cpu", torch.float32).contiguous()
        native.word2vec.write_vectors(os.fsencode(path), names, vectors, bool(binary))

    @staticmethod
    def load_word2vec_format(
        path: str | os.PathLike[str],
        *,
        binary: bool = False,
        encoding: str = "utf-8",
        unicode_errors: str | None = None,
        no_header: bool = False,
        limit: int | None = None,
    ) -> "WordVectors":
        """Reads word2vec's text or binary format, or text without a header as GloVe's, plain or gzipped.

        The words are strings, and their counts are 0.

        Args:
            path: the file.
            binary: not needed, since the file shows its format.
            encoding: of the words.
            unicode_errors: the ``errors`` of ``bytes.decode``. By default, a word that cannot be decoded keeps its
                bytes as ``"surrogateescape"`` does, with a warning.
            no_header: the first line is a word with its vector, even if it holds just two integers.
            limit: read only the first so many words.
        """
        if limit is not None and operator.index(limit) < 1:
            raise ValueError(f"load_word2vec_format: limit must be at least 1, but it is {limit}.")
        with torch.inference_mode(False):
            names, vectors, notes = native.word2vec.read_vectors(os.fsencode(path), limit or 2**63 - 1, bool(no_header))
            notes = [note.decode(errors="replace") for note in notes]
            if "a".encode(encoding) != b"a":  # Such a file has a byte-order mark, and is decoded already.
                encoding = "utf-8"
            words = [name.decode(encoding, unicode_errors or "surrogateescape") for name in names]
            if unicode_errors is None and re.search("[\udc80-\udcff]", "".join(words)):
                notes.append(f"{path} has words that are not {encoding}. Pass their encoding, or unicode_errors.")
            if len(set(words)) < len(words):
                rows = sorted({word: row for row, word in reversed(list(enumerate(words)))}.values())
                notes.append(
                    f"{path} has words that decode as earlier ones, and are left out: {len(words) - len(rows)}."
                )
                words, vectors = [words[row] for row in rows], vectors[rows]
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return WordVectors(words, torch.zeros(len(words), dtype=torch.long, device="cpu"), vectors)

    def to_keyed_vectors(self) -> Any:
        """A copy as gensim's ``KeyedVectors``, with the counts. Only this needs gensim."""
        from gensim.models import KeyedVectors

        keyed = KeyedVectors(self.vector_size)
        keyed.add_vectors(self.words, self.vectors.numpy(force=True))
        for word, count in zip(self.words, self.counts.tolist(), strict=True):
            keyed.set_vecattr(word, "count", count)
        return keyed

    def _find(self, word: Any) -> int | None:
        for spelling in (word, plain(word)):
            try:
                return self._rows[spelling]
            except (KeyError, TypeError):
                continue
        return None

    def _row(self, word: Any) -> int:
        if (row := self._find(word)) is not None:
            return row
        if (text := str(as_token(word))) in self._rows:
            raise KeyError(f"{word!r} has no vector, but the string {text!r} has one. Words from files are strings.")
        raise KeyError(f"{word!r} has no vector: it occurs less than min_count times, or never.")

    def _is_one(self, words: Any) -> bool:
        """Whether this stands for one word, known or not, rather than several."""
        if words in self or isinstance(words, str | bytes) or not isinstance(plain(words), Iterable):
            return True
        return isinstance(words, tuple) and not any(part in self for part in words)

    def _is_vector(self, values: Any) -> bool:
        if not (isinstance(values, list) and values and all(isinstance(value, float) for value in values)):
            return False
        if all(as_token(value) is None or value in self for value in values):
            # Ids from a column with gaps are floats too.
            return len(values) == self.vector_size and all(abs(value) <= 1 for value in values)
        return len(values) == self.vector_size or not all(value.is_integer() or value != value for value in values)

    def _terms(self, given: Any, sign: float) -> list[tuple[int | None, Tensor]]:
        """The parts of a query: each weighted vector, with its row if it is a word's."""
        items = plain(given)
        is_one = self._is_vector(items) or (self._is_one(items) and not isinstance(items, tuple)) or items in self
        terms: list[tuple[int | None, Tensor]] = []
        for item in map(plain, [items] if is_one else items):
            weight, is_pair = sign, isinstance(item, tuple | list) and len(item) == 2 and item not in self
            if is_pair and not self._is_vector(item) and isinstance(plain(item[1]), Real):
                item, weight = map(plain, item)
            if isinstance(item, list):
                vector = self.vectors.new_tensor(item)
                if vector.shape != (self.vector_size,) or not vector.isfinite().all():
                    raise ValueError(f"most_similar: a vector must be {self.vector_size} finite numbers: {item!r:.60}")
                terms.append((None, weight * vector))
            elif item in self or as_token(item) is not None:
                terms.append((self._row(item), weight * F.normalize(self[item], dim=0)))
        return terms

    def _best(self, scores: Tensor, topn: int, first_row: int, left_out: set[Any]) -> list[tuple[Hashable, float]]:
        topn = max(topn, 0)
        values, places = scores.topk(min(topn + len(left_out), len(scores)))
        found = zip((places + first_row).tolist(), values.tolist(), strict=True)
        return [(self.words[row], value) for row, value in found if row not in left_out][:topn]

    def _check_attribute(self, name: str, value: Any) -> None:
        if name in _UNREAD and value is not None:
            raise AttributeError(f"word2vec: gensim's attribute {name!r} is not supported, and would have no effect.")

    if not TYPE_CHECKING:

        def __setattr__(self, name: str, value: Any) -> None:
            self._check_attribute(name, value)
            super().__setattr__(name, value)

        def __getattr__(self, name: str) -> Any:
            raise AttributeError(f"the model has no {name!r}. For gensim's other queries, call to_keyed_vectors().")


class _InArrays:
    """A model that gives numpy's arrays. They share the memory of its tensors, so ``wv.vectors`` may be written."""

    _model: WordVectors

    def __init__(self, model: WordVectors) -> None:
        vars(self)["_model"] = model

    def __getattr__(self, name: str) -> Any:
        if name in ("save", "load"):
            raise AttributeError(
                f"wv.{name} is not supported. Use {name}_word2vec_format, the whole model's {name}, or for gensim's "
                "own format, to_keyed_vectors()."
            )
        return _as_array(getattr(self._model, name))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("vectors", "counts"):  # Training writes to them, which a read-only array does not allow.
            is_read_only = hasattr(value, "flags") and not value.flags.writeable
            value = torch.as_tensor(value.copy() if is_read_only else value)
        setattr(self._model, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._model, "wv")

    def __len__(self) -> int:
        return len(self._model)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._model)

    def __contains__(self, word: Any) -> bool:
        return word in self._model

    def __getitem__(self, words: Any) -> Any:
        return _as_array(self._model[words])

    def most_similar(self, *args: Any, **kwargs: Any) -> Any:
        return _as_array(self._model.most_similar(*args, **kwargs))


def _as_array(value: Any) -> Any:
    return value.numpy(force=True) if isinstance(value, Tensor) else value
