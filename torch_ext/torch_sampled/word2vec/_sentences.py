"""Reads sentences and tokens as people hold them: in files, lists, arrays, tensors and tables."""

import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

from torch_sampled._extension import native

_TOKENS_PER_REPORT = 10_000_000


def plain(value: Any) -> Any:
    """An array, a column or a scalar of numpy, torch, pandas, polars or Arrow as Python's own list or value."""
    if type(value) not in (list, str, int):
        for method in ("tolist", "to_list", "to_pylist", "as_py"):
            if hasattr(value, method):
                return getattr(value, method)()
    return value


def as_token(value: Any) -> Any:
    """The plain value, or None if it is missing. Ids in a column with gaps are floats, and become integers again."""
    value = plain(value)
    if isinstance(value, float):
        return int(value) if value.is_integer() else value if value == value else None
    return None if type(value).__name__ in ("NAType", "NaTType") or (isinstance(value, str) and not value) else value


class Text:
    """Sentences that have been read once. ``words[i]`` is the token that has the id ``i`` in ``corpus``."""

    def __init__(self, sentences: Any, show: Callable[[str], None]) -> None:
        self.corpus = native.word2vec.Corpus()
        self._ids: dict[Hashable, int] = {}
        self._doubts: dict[str, Any] = {}  # Each warning, with the first value that called for it.
        self._show, self._reported = show, 0
        if isinstance(sentences, str | os.PathLike):
            self.words = [word.decode() for word in self.corpus.read_text(os.fsencode(sentences), self._report)]
        else:
            for sentence in _rows(sentences):
                self.corpus.add_sentence(self._tokens(sentence), self._ids, self._number)
                self._report()
            self.words = list(self._ids)
        self.counts: list[int] = self.corpus.counts()

        lists = [word for word in self.words if isinstance(word, str) and ("," in word or ";" in word)]
        if 2 * len(lists) > len(self.words):
            doubt = "most tokens look like lists, such as {}. To split them, pass csv.reader(file)."
            if isinstance(sentences, str | os.PathLike):  # The caller did not choose these tokens.
                raise ValueError(f"word2vec: {doubt.format(lists[0][:60])} To keep them, pass map(str.split, file).")
            self._doubts[doubt] = lists[0]
        for doubt, value in self._doubts.items():
            warnings.warn("word2vec: " + doubt.format(f"{value!r:.60}"), stacklevel=4)

    def _report(self) -> None:
        if self.corpus.num_words() >= self._reported + _TOKENS_PER_REPORT:
            self._reported = self.corpus.num_words()
            self._show(f"reading: {self._reported} tokens so far\n")

    def _tokens(self, sentence: Any) -> Iterable[Any]:
        if type(sentence) is list:
            return sentence
        tokens = plain(sentence)
        if isinstance(tokens, Mapping):
            if any(isinstance(value, Iterable) for value in tokens.values()):
                raise TypeError(
                    f"word2vec: each sentence must be a list of tokens, but one is a record of {list(tokens)!r:.60}. "
                    "Pass the column that holds the tokens, as in dataset['tokens']."
                )
            self._doubts.setdefault("a sentence is a mapping, {}, and only its keys are read.", tokens)
        elif as_token(tokens) is None and not isinstance(tokens, str):
            self._doubts.setdefault("missing sentences, such as {}, are left out.", sentence)
            return ()
        elif isinstance(tokens, str | bytes) or not isinstance(tokens, Iterable):
            raise TypeError(
                f"word2vec: each sentence must be a list of tokens, but one is {tokens!r:.60}. "
                "For lines of text, pass (line.split() for line in lines), or the path of their file."
            )
        return tokens

    def _number(self, value: Any) -> int:
        """The id of a token that is new or not plain, or -1 to leave it out."""
        token = as_token(value)
        if token is None:
            self._doubts.setdefault("missing tokens, such as {}, are left out.", value)
            return -1
        if isinstance(token, float | bool):
            self._doubts.setdefault("{} is taken for a token. Sentences should hold words or ids.", token)
        elif isinstance(token, str) and token != token.strip():
            self._doubts.setdefault("{} is taken for a token, with the blanks around it.", token)
        try:
            return self._ids.setdefault(token, len(self._ids))
        except TypeError:
            raise TypeError(
                f"word2vec: a token must be a word or an id, but one is unhashable: {value!r:.60}. "
                "If a table has a column of lists, pass that column alone."
            ) from None


def _rows(sentences: Any) -> Iterable[Any]:
    if hasattr(sentences, "itertuples"):  # A DataFrame of pandas, which would yield the names of its columns.
        return sentences.itertuples(index=False, name=None)
    if hasattr(sentences, "iter_rows"):  # One of polars, which would yield its columns.
        return sentences.iter_rows()
    if isinstance(sentences, Mapping) or hasattr(sentences, "itercolumns"):  # The latter is a table of Arrow.
        raise TypeError(
            f"word2vec: sentences must be lists of tokens, but they are a {type(sentences).__name__}. "
            "Pass the column or the values that hold those lists."
        )
    return sentences
