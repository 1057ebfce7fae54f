"""The model that trains: its settings, its vocabulary and its two tables."""

import heapq
import math
import os
import sys
import warnings
import zipfile
import zlib
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, BinaryIO

import torch
from torch import Tensor

from torch_sampled._extension import native
from torch_sampled.word2vec._sentences import Text, plain
from torch_sampled.word2vec._vectors import WordVectors

_RANGES: dict[str, tuple[float, float]] = {
    "vector_size": (1, 100_000),
    "window": (1, 1000),
    "shrink_windows": (0, 1),
    "min_count": (0, 2**63 - 1),
    "max_final_vocab": (1, 2**63 - 1),
    "sg": (0, 1),
    "negative": (1, 1000),
    "ns_exponent": (-100.0, 100),
    "sample": (0.0, 1e18),
    "alpha": (1e-9, 100),
    "min_alpha": (0.0, 100),
    "epochs": (1, 1_000_000),
    "workers": (1, 1024),
    "seed": (0, 2**64 - 1),
}
# gensim's other options: those that have only its default here, and those that do not change what is learned.
_FIXED = {"hs": 0, "cbow_mean": 1, "max_vocab_size": None, "trim_rule": None, "sorted_vocab": 1, "null_word": 0}
_FIXED |= {"keep_raw_vocab": False, "word_count": 0}
_IDLE = ("batch_words", "comment", "hashfxn", "progress_per", "queue_factor", "report_delay")
_FORMAT = "word2vec 1"
_EVENTS = ("on_train_begin", "on_epoch_begin", "on_epoch_end", "on_train_end")


class Word2Vec(WordVectors):
    """Trains vectors by CBOW or skip-gram with negative sampling. ``train`` is another name for this class.

    >>> from torch_sampled.word2vec import Word2Vec
    >>> baskets = [["printer", "ink"], ["kettle", "tea"]] * 500
    >>> model = Word2Vec(baskets, vector_size=8, sample=0, progress=False)
    >>> model.predict_output_word(["printer"])[0][0]
    'ink'

    The settings are attributes too, and later calls follow them. Setting one of gensim's that has no meaning here,
    such as ``vectors_lockf``, raises an error.

    Args:
        sentences: lists of tokens, such as strings or integers; the rows of an array, a tensor or a DataFrame; or the
            path of a text in UTF-8, perhaps gzipped, with a sentence on each line and spaces between its words. They
            are read once, so a generator will do. Without them, call :meth:`build_vocab` and :meth:`train`.
        corpus_file: gensim's name for the path.
        vector_size: the numbers in a vector.
        window: each token sees up to this many on each side, within its sentence.
        shrink_windows: give each token a random window from 1 to ``window``, so that near ones weigh more.
        min_count: rarer tokens are dropped.
        max_final_vocab: raise ``min_count`` until at most this many tokens are left.
        sg: 1 for skip-gram, 0 for CBOW.
        negative: samples for each window.
        ns_exponent: samples are drawn by ``count ** ns_exponent``.
        sample: a token with a share f of the text is kept with probability ``sqrt(sample / f) + sample / f``.
            0 keeps all. A value of 1 or more is the count above which tokens are thinned out.
        alpha: the learning rate at the start. By default it is 0.05, or 0.025 for a window over 10 in skip-gram or
            over 100 in CBOW.
        min_alpha: the rate that it falls to, linearly.
        epochs: passes over the sentences.
        workers: threads; by default ``torch.get_num_threads()``. With 1, the same seed gives the same vectors.
        seed: of every random choice.
        compute_loss: not needed, since the loss is always computed.
        callbacks: functions to call with the model after each epoch, or objects with any of gensim's methods
            ``on_train_begin``, ``on_epoch_begin``, ``on_epoch_end`` and ``on_train_end``.
        progress: report on ``sys.stderr``.
        **others: gensim's other options. One that would change what is learned, such as ``hs=1``, is refused.

    Attributes:
        losses: the mean loss of a prediction in each epoch so far.
        corpus_count: the sentences that :meth:`build_vocab` last read.
        corpus_total_words: their tokens.
    """

    def __init__(
        self,
        sentences: Any = None,
        *,
        corpus_file: str | os.PathLike[str] | None = None,
        vector_size: int = 100,
        window: int = 5,
        shrink_windows: bool = True,
        min_count: int = 5,
        max_final_vocab: int | None = None,
        sg: int = 0,
        negative: int = 5,
        ns_exponent: float = 0.75,
        sample: float = 1e-3,
        alpha: float | None = None,
        min_alpha: float = 0.0,
        epochs: int = 5,
        workers: int | None = None,
        seed: int = 1,
        compute_loss: bool = False,
        callbacks: Iterable[Any] = (),
        progress: bool = True,
        **others: Any,
    ) -> None:
        _check_others(others)
        _check_ranges({"vector_size": vector_size, "window": window})
        alpha = native.word2vec.default_alpha(not sg, window) if alpha is None else alpha
        empty = torch.zeros(0, vector_size, dtype=torch.float32, device="cpu")
        super().__init__([], empty.new_zeros(0, dtype=torch.long), empty)
        self._output = empty  # The vectors of words as they are predicted.
        self.window, self.shrink_windows, self.sg = window, shrink_windows, sg
        self.min_count, self.max_final_vocab, self.sample = min_count, max_final_vocab, sample
        self.negative, self.ns_exponent = negative, ns_exponent
        self.alpha, self.min_alpha, self.epochs = alpha, min_alpha, epochs
        self.workers, self.seed, self.progress = workers, seed, progress
        self.losses: list[float] = []
        self.corpus_count = self.corpus_total_words = 0
        self._summed_loss = 0.0
        settings, listeners = self._settings(), _as_listeners(callbacks)
        if sentences is None and corpus_file is None:
            if listeners:
                raise ValueError("word2vec: without sentences, callbacks would never be called. Give them to train.")
            return
        text = self._read(sentences, corpus_file)
        self._add_words(text, settings)
        self._train(text, settings, listeners, can_undo=False)

    def build_vocab(
        self, corpus_iterable: Any = None, corpus_file: Any = None, update: bool = False, **others: Any
    ) -> None:
        """Counts the tokens of some sentences, and gives a first vector to each new one that is frequent enough.

        A model that has words already needs ``update=True``. They keep their rows, and their counts grow.
        """
        _check_others(others)
        if self.words and not update:
            raise ValueError("build_vocab: the model has words already. To add to them, pass update=True.")
        settings = self._settings()
        self._add_words(self._read(corpus_iterable, corpus_file), settings)

    def train(
        self,
        corpus_iterable: Any = None,
        corpus_file: Any = None,
        total_examples: int | None = None,
        total_words: int | None = None,
        epochs: int | None = None,
        start_alpha: float | None = None,
        end_alpha: float | None = None,
        *,
        compute_loss: bool = False,
        callbacks: Iterable[Any] = (),
        **others: Any,
    ) -> tuple[int, int]:
        """Trains on, with the words that the model has. For new words, call ``build_vocab(update=True)`` first.

        ``epochs``, ``start_alpha`` and ``end_alpha`` default to the model's settings. The two totals are not needed.
        ``vectors`` changes in place. If training diverges, the model is left as it was.

        Returns:
            The tokens that were trained on, and those that were read, each summed over the epochs.
        """
        _check_others(others)
        if not self.words:
            raise RuntimeError("train: the model has no words yet. Call build_vocab first.")
        settings = self._settings(epochs=epochs, alpha=start_alpha, min_alpha=end_alpha)
        listeners = _as_listeners(callbacks)
        return self._train(self._read(corpus_iterable, corpus_file), settings, listeners, can_undo=True)

    @property
    def running_training_loss(self) -> float:
        """What :meth:`get_latest_training_loss` returns. A callback may set it to 0."""
        return self._summed_loss

    @running_training_loss.setter
    def running_training_loss(self, value: float) -> None:
        self._summed_loss = value

    def get_latest_training_loss(self) -> float:
        """The sum of every loss since the latest training began."""
        return self._summed_loss

    def predict_output_word(self, context_words_list: Any, topn: int = 10) -> list[tuple[Hashable, float]] | None:
        """The ``topn`` words that these make most likely *for their frequency*. None if all are unknown.

        Negative sampling learns how much more often a word occurs here than among the samples, so a rare word can
        outrank a common one that occurs here more often. As in gensim, each word comes with its share of a softmax
        over those scores, which is not its probability.
        """
        words = [context_words_list] if self._is_one(context_words_list) else plain(context_words_list)
        known = [word for word in words if word in self]
        if not known:
            warnings.warn("predict_output_word: none of the words has a vector.", stacklevel=2)
            return None
        return self._best((self._output @ self[known].mean(0).to(self._output)).softmax(0), topn, 0, set())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the whole model, for :meth:`load`. An older file is replaced only when the new one is whole."""
        if odd := [word for word in self.words if not _is_storable(word)]:
            raise TypeError(f"save: words must be strings, numbers or tuples, but one is {odd[0]!r:.60}. Use pickle.")
        state = {name: plain(value) for name, value in self._settings().items()} | {
            name: vars(self)[name] for name in ("progress", "losses", "corpus_count", "corpus_total_words", "words")
        }
        state |= {"counts": self.counts, "vectors": self.vectors, "output": self._output, "format": _FORMAT}
        native.word2vec.replace_file(
            os.fsencode(path), lambda write: torch.save(state, SimpleNamespace(write=write, flush=lambda: None))
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Word2Vec":
        """Reads what :meth:`save` wrote. It runs no code from the file."""
        with open(path, "rb") as file, torch.inference_mode(False):
            if not _is_whole_model(file):
                raise ValueError(
                    f"{path} is damaged, or Word2Vec.save did not write it. For vectors, call load_word2vec_format."
                )
            file.seek(0)
            state = torch.load(file, map_location="cpu", weights_only=True)
        del state["format"]
        model = cls()
        WordVectors.__init__(model, state.pop("words"), state.pop("counts"), state.pop("vectors"))
        vars(model).update(_output=state.pop("output"), **state)
        return model

    def _settings(self, **given: Any) -> dict[str, Any]:
        settings = {name: value for name, value in vars(self).items() if name in _RANGES}
        settings |= {name: value for name, value in given.items() if value is not None}
        _check_ranges(settings)
        return settings

    def _check_attribute(self, name: str, value: Any) -> None:
        super()._check_attribute(name, value)
        if name in _FIXED:
            _check_others({name: value})

    def _show(self, report: str) -> None:
        if self.progress and report:
            print(report, end="", file=sys.stderr, flush=True)

    def _read(self, sentences: Any, path: Any) -> Text:
        if (sentences is None) == (path is None):
            raise TypeError("word2vec: give either sentences or corpus_file.")
        return Text(sentences if path is None else os.fspath(path), self._show)

    @torch.inference_mode(False)
    def _add_words(self, text: Text, settings: dict[str, Any]) -> None:
        least, most = settings["min_count"], settings["max_final_vocab"]
        if most is not None and most < len(text.counts):
            least = max(least, heapq.nlargest(most + 1, text.counts)[-1] + 1)
        counts = dict(zip(text.words, text.counts, strict=True))
        new = [word for word, count in counts.items() if count >= least and word not in self._rows]
        new.sort(key=lambda word: (-counts[word], str(word)))  # The command's order.
        if not new and not self.words:
            raise ValueError(
                f"word2vec: no token occurs {least} times; the highest count is {max(text.counts, default=0)}. "
                + ("Lower min_count, or give more sentences." if least == self.min_count else "Raise max_final_vocab.")
            )
        words, vectors = self.words + new, self.vectors
        if new:
            start = native.word2vec.Table(len(new), self.vector_size)
            start.randomize((int(settings["seed"]) + len(self)) % 2**64)
            vectors = torch.cat([vectors.detach().cpu(), start.tensor()])
            self._output = _as_table(self._output, len(words)).tensor()
        totals = torch.tensor([counts.get(word, 0) for word in words], device="cpu")
        totals[: len(self)] += self.counts
        WordVectors.__init__(self, words, totals, vectors)
        self.corpus_count, self.corpus_total_words = text.corpus.num_lines(), text.corpus.num_words()
        self._show(f"{self.corpus_total_words} tokens, {len(self)} in the vocabulary\n")

    def _train_options(self, settings: dict[str, Any]) -> Any:
        sample, alpha, min_alpha = settings["sample"], settings["alpha"], settings["min_alpha"]
        if min_alpha > alpha:
            raise ValueError(f"train: the rate cannot fall from alpha={alpha} to min_alpha={min_alpha}.")
        return native.word2vec.TrainOptions(
            size=self.vector_size,
            window=settings["window"],
            shrink_windows=bool(settings["shrink_windows"]),
            negative=settings["negative"],
            ns_exponent=settings["ns_exponent"],
            # A token is thinned out once it is the square of the golden ratio times as frequent as the share.
            sample=sample * (3 + math.sqrt(5)) / 2 / self.counts.sum().item() if sample >= 1 else sample,
            alpha=alpha,
            min_alpha=min_alpha,
            iter=settings["epochs"],
            threads=settings["workers"] or torch.get_num_threads(),
            cbow=not settings["sg"],
            seed=(int(settings["seed"]) + len(self.losses)) % 2**64,
        )

    @contextmanager
    def _trainer(self, text: Text, settings: dict[str, Any], can_undo: bool) -> Iterator[Any]:
        """Meanwhile the model's tables are the trainer's, so that callbacks see them change."""
        if self.vectors.shape != self._output.shape or len(self.counts) != len(self._output):
            raise ValueError(f"train: vectors must keep the shape {list(self._output.shape)}, with a count for each.")
        options, counts = self._train_options(settings), self.counts.tolist()
        # Padded rows train faster, which pays for copying them only if the text is long.
        in_place = can_undo and text.corpus.num_words() * settings["epochs"] < len(self)
        terminal = bool(self.progress) and ("ipykernel" in sys.modules or sys.stderr.isatty())
        with torch.inference_mode(False):
            vectors = self.vectors.detach().to("cpu", torch.float32, copy=self.vectors.is_inference()).contiguous()
            tables = [native.word2vec.Table(t) if in_place else _as_table(t, len(t)) for t in (vectors, self._output)]
            trainer = native.word2vec.Trainer(text.corpus, counts, *tables, options, terminal)
            before = {name: vars(self)[name] for name in ("_output", "losses", "_summed_loss") if can_undo}
            if in_place:
                trainer.back_up()
                self.vectors = vectors
            else:
                self.vectors, self._output = (table.tensor() for table in tables)
        self.losses, self._summed_loss = list(self.losses), 0.0
        try:
            yield trainer
        except native.word2vec.Diverged:
            trainer.undo()
            vars(self).update(before, vectors=vectors)
            raise
        finally:
            if self.vectors.shape == vectors.shape:
                self.vectors = vectors.copy_(self.vectors.detach())  # Does nothing if they are one.

    def _train(self, text: Text, settings: dict[str, Any], listeners: list[Any], can_undo: bool) -> tuple[int, int]:
        def announce(event: str) -> None:
            for listener in listeners:
                if hasattr(listener, event):
                    getattr(listener, event)(self)

        def announce_while_training(event: str) -> None:
            vectors, old = self.vectors, self._settings()
            announce(event)
            if self.vectors.shape != vectors.shape:
                raise ValueError(f"train: a callback must leave vectors in the shape {list(vectors.shape)}.")
            self.vectors = vectors.copy_(self.vectors.detach())
            if changed := [name for name, value in self._settings().items() if value != old[name]]:
                raise ValueError(f"train: a callback cannot change {changed[0]}. Call train once for each epoch.")

        for name, value in vars(self).items():  # A pickle may hold what cannot be set.
            self._check_attribute(name, value)
        if not text.words:
            raise ValueError("train: there are no sentences. If build_vocab has used up a generator, make a new one.")
        text.corpus.keep([self._rows.get(word, -1) for word in text.words])
        if not self.losses and not text.corpus.has_pair():
            raise RuntimeError("word2vec: nothing was trained, because no sentence has two tokens of the vocabulary.")
        old = self._settings()
        announce("on_train_begin")
        settings, trained = settings | {name: new for name, new in self._settings().items() if new != old[name]}, False
        with self._trainer(text, settings, can_undo) as trainer:
            for _ in range(settings["epochs"]):
                announce_while_training("on_epoch_begin")
                loss, predictions = trainer.run_epoch(self._show)
                trained = trained or predictions > 0
                self._summed_loss += loss
                self.losses.append(loss / predictions if predictions else math.nan)
                announce_while_training("on_epoch_end")
        if not trained:
            warnings.warn(
                "word2vec: nothing was trained, because no sentence kept two tokens of the vocabulary. For a short "
                "text, pass sample=0 and a lower min_count.",
                stacklevel=3,
            )
        announce("on_train_end")
        return trainer.words_used(), text.corpus.num_words() * settings["epochs"]


def _is_whole_model(file: BinaryIO) -> bool:
    """torch.load reads no checksums. torch.save writes them as 0 if it was told not to compute them."""
    try:
        with zipfile.ZipFile(file) as archive:
            first = archive.infolist()[0]
            if first.CRC == 0:
                return first.filename.endswith("/data.pkl")
            return _FORMAT.encode() in archive.read(first) and archive.testzip() is None
    except (zipfile.BadZipFile, zlib.error, EOFError, IndexError, OSError, RuntimeError, ValueError):
        return False


def _as_table(values: Tensor, rows: int) -> Any:
    """A copy in the trainer's layout, with zeros in any further rows."""
    table = native.word2vec.Table(rows, values.size(1))
    table.tensor()[: len(values)].copy_(values.detach())
    return table


def _is_storable(word: Any) -> bool:
    return all(map(_is_storable, word)) if type(word) is tuple else type(word) in (str, int, float, bool)


def _as_listeners(callbacks: Any) -> list[Any]:
    listeners = []
    for callback in callbacks if isinstance(callbacks, Iterable) else [] if callbacks is None else [callbacks]:
        has_events = any(hasattr(callback, event) for event in _EVENTS)
        if not has_events and not callable(callback):
            raise TypeError(f"word2vec: a callback must be a function or have on_epoch_end, but one is {callback!r}.")
        listeners.append(callback if has_events else SimpleNamespace(on_epoch_end=callback))
    return listeners


def _check_ranges(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        low, high = _RANGES[name]
        kind, method = ("an integer", "__index__") if isinstance(low, int) else ("a number", "__float__")
        is_open = value is None and name in ("workers", "max_final_vocab")
        if not (is_open or (hasattr(plain(value), method) and low <= value <= high)):
            raise ValueError(f"word2vec: {name} must be {kind} from {low} to {high}, but it is {value!r}.")


def _check_others(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name in _IDLE:
            warnings.warn(f"word2vec: {name} has no effect here.", stacklevel=3)
        elif name not in _FIXED:
            raise TypeError(f"word2vec: there is no option {name!r}.")
        elif value != _FIXED[name]:
            raise ValueError(f"word2vec: {name}={value!r} is not supported, only gensim's default, {_FIXED[name]}.")
