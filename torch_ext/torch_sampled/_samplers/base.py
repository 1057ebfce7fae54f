"""What all samplers share."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_sampled._checks import require
from torch_sampled._compat.compiler import Enrolled, draw
from torch_sampled._ops import ops
from torch_sampled._process import default_stream
from torch_sampled._samplers.home import at_home, called_at_home, default_home
from torch_sampled._samplers.lessons import Record
from torch_sampled._samplers.ranking import tabulate, with_fresh_tables
from torch_sampled._samplers.state import StatefulModule
from torch_sampled.functional._sampling import Candidates, as_candidates

_MAX_CLASSES = 2**31 - 1


@dataclass
class Request:
    """The arguments of one draw."""

    target: Tensor
    num_samples: int
    groups: Any  # An int, which may be symbolic.
    unique: bool
    context: Tensor | None
    multi_target: bool
    ignore_index: int
    stream: int | None
    generator: torch.Generator | None
    covering: bool = False  # Whether it is a layer's, which must reach every class.

    @property
    def source(self) -> dict[str, Any]:
        """The keywords that decide a draw."""
        return {"stream": default_stream() if self.stream is None else self.stream, "generator": self.generator}

    @property
    def leading(self) -> torch.Size:
        return self.target.shape[:-1] if self.multi_target else self.target.shape

    @property
    def rows(self) -> int:
        return math.prod(self.leading)

    def target_rows(self) -> Tensor:
        """The target as ``[N, T]``."""
        return self.target.reshape(self.rows, self.target.size(-1) if self.multi_target else 1)

    def context_rows(self) -> Tensor:
        return ops._context_rows(self.context, self.leading)

    def call(self, op: Callable[..., tuple[Tensor, Tensor, Tensor]], *distribution: Any) -> Candidates:
        """Draws with one of the sampling ops."""
        drawn = draw(
            op,
            self.target,
            *distribution,
            self.num_samples,
            groups=self.groups,
            unique=self.unique,
            multi_target=self.multi_target,
            ignore_index=self.ignore_index,
            **self.source,
        )
        return as_candidates(drawn, self.unique)

    def drawn_at_home(self, make: Callable[["Request"], Candidates]) -> Candidates:
        """``make(self)``, where the samplers of the target's device live."""
        if getattr(self.target, "is_cpu", True):
            return make(self)
        return called_at_home(lambda ids: make(replace(self, target=ids, context=at_home(self.context))), self.target)

    def send(self, sampler: "Sampler") -> Candidates:
        """A sampler's draw. A user's own need not know the keywords that are not in use."""
        given = {"stream": self.stream, "generator": self.generator}
        candidates: Candidates = sampler(
            self.target,
            self.num_samples,
            groups=self.groups,
            unique=self.unique,
            context=self.context,
            multi_target=self.multi_target,
            ignore_index=self.ignore_index,
            **{name: value for name, value in given.items() if value is not None},
        )
        return candidates

    def ask(self, sampler: "Sampler", num_samples: int) -> Candidates:
        """Independent draws of a sampler's q, for the same rows."""
        drawn = replace(self, num_samples=num_samples, unique=False).send(sampler._independent())
        if drawn.unique:
            raise ValueError(
                f"{type(sampler).__name__} must draw with replacement for a mixture or for negative sampling, but its "
                "draw is unique. Give it to SampledSoftmaxLoss alone."
            )
        return drawn

    def uniform(self, like: Tensor) -> Tensor:
        """A number in [0, 1) for each of the samples ``like``."""
        return draw(ops._sample_unit_interval, like, **self.source)

    def candidates(self, samples: Tensor, log_q: Callable[[Tensor], Tensor], unique: bool) -> Candidates:
        """Completes a draw. ``log_q`` takes classes with a row for each group, or for each row of the target."""
        rows = self.target_rows()
        ignored = rows == self.ignore_index
        target_log_q = log_q(rows.masked_fill(ignored, 0)).masked_fill(ignored, 0).reshape(self.target.shape)
        return as_candidates((samples, log_q(samples.clamp(min=0)).masked_fill(samples < 0, 0), target_log_q), unique)


class Sampler(StatefulModule, Enrolled):
    """A proposal: the distribution q over classes that samples are drawn from.

    To write your own, override :meth:`forward` and :meth:`log_prob`, and :meth:`update` if it learns. Set those of the
    three flags below that apply.

    Its state is in buffers, such as ``sampler.counts``, and q follows whatever writes to them. They move between
    devices, but ``half()`` leaves them alone. In ``eval()`` a sampler learns nothing. For a device without float64 it
    stays on the CPU, works there, and sends its results over in float32.

    Attributes:
        num_classes: V.
        conditional: whether q depends on each row's ``context``. It then needs groups of one row, and draws with
            replacement.
        in_batch: whether the samples include the batch's own targets.
        needs_weights: whether :meth:`update` needs candidates and their importance weights.
    """

    conditional = False
    in_batch = False
    needs_weights = False

    # See ranking.py.
    _ranking: Sequence[Tensor] = ()
    _covering_ranking: Sequence[Tensor] = ()
    _starved: Sequence[Tensor] = ()

    _undoable = False  # Whether all that it learns is in its state.

    def __init__(self, num_classes: int) -> None:
        super().__init__()
        one_number = hasattr(num_classes, "__index__") and getattr(num_classes, "ndim", 0) == 0
        require(self, one_number, "num_classes", "an integer", type(num_classes).__name__)
        self.num_classes = operator.index(num_classes)
        self._tabulated: dict[str, tuple[int, torch.device]] = {}
        self._record = Record()
        require(self, 1 <= self.num_classes <= _MAX_CLASSES, "num_classes", f"from 1 to {_MAX_CLASSES}", num_classes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_record"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_tabulated": {}, "_record": Record()})

    def forward(
        self,
        target: Tensor,
        num_samples: int,
        *,
        groups: int = 1,
        unique: bool = False,
        context: Tensor | None = None,
        multi_target: bool = False,
        ignore_index: int = -100,
        stream: int | None = None,
        generator: torch.Generator | None = None,
    ) -> Candidates:
        """Draws ``num_samples`` classes for each group of rows.

        ``context`` is ``[..., C]``: each row's previous tokens, the latest last. Only conditional samplers read it,
        and a token that is no class counts as unseen. :func:`torch_sampled.functional.sample_unigram` describes the
        other arguments.
        """
        target = with_fresh_tables(self, target)
        request = Request(target, num_samples, groups, unique, context, multi_target, ignore_index, stream, generator)
        return request.drawn_at_home(self._draw)

    def log_prob(self, classes: Tensor, context: Tensor | None = None) -> Tensor:
        """``log q(classes)`` in float64. Without a context, a conditional sampler gives its unigram part."""
        classes = ops._checked_classes(with_fresh_tables(self, classes), self.num_classes, type(self).__name__)
        return called_at_home(self._log_prob, classes, context)

    def update(
        self,
        target: Tensor,
        *,
        context: Tensor | None = None,
        candidates: Candidates | None = None,
        weights: Tensor | None = None,
        ignore_index: int = -100,
    ) -> None:
        """Learns from a batch, if this sampler learns. A layer calls it after each backward pass.

        If you call it yourself under torch.distributed, every rank must.

        ``weights`` are the :func:`~torch_sampled.functional.importance_weights` of ``candidates``, for samplers that
        follow the model. A layer works them out.
        """

    def extra_repr(self) -> str:
        return f"num_classes={self.num_classes}"

    @property
    def _learns(self) -> bool:
        """Whether it learns itself, and not only through its parts."""
        return type(self).update is not Sampler.update

    def _independent(self) -> "Sampler":
        """The sampler that makes independent draws of this one's q."""
        return self

    def _steady(self) -> "Sampler | None":
        """The sampler whose q tells which classes this one starves, or None if it starves none.

        One that learns names a part that does not, so that no step goes through all classes.
        """
        return self

    def _covering_draw(self, request: Request) -> Candidates:
        """A layer's draw. Nothing would lower the scores of classes that are never drawn, so it reaches those too."""
        steady = self._steady()
        if steady is not None:
            tabulate(steady, "_starved", request.target.device)
        if steady is None or not len(steady._starved[0]):
            return request.send(self)
        (classes, mask), size = steady._starved, request.num_samples
        # They take slots from a draw with replacement, so it gets as many more.
        more = 0 if request.unique else min(size * len(classes) // max(len(mask) - len(classes), 1), size)
        drawn = replace(request, num_samples=size + more).send(self)
        if drawn.sample_log_q is None or drawn.target_log_q is None:
            return drawn
        covered = draw(ops._with_starved, *drawn, request.target, classes, mask, request.ignore_index, **request.source)
        return Candidates._make([*covered, drawn.unique])

    def _draw(self, request: Request) -> Candidates:
        raise NotImplementedError(f"{type(self).__name__} must override forward.")

    def _log_prob(self, classes: Tensor, context: Tensor | None) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must override log_prob.")

    def _require_classes(self, name: str, tensor: Tensor) -> None:
        expected = (self.num_classes,)
        require(self, tensor.shape == expected, f"the shape of {name}", str(expected), tuple(tensor.shape))


def as_counts(counts: Any) -> Tensor:
    """A list, an array, a Series or a tensor as a float64 vector."""
    if isinstance(counts, int | Mapping):
        raise ValueError(
            f"counts must list how often each class occurs, by its id, but it is of type {type(counts).__name__}."
        )
    if hasattr(counts, "to_numpy"):  # A pandas Series or the like.
        index = getattr(counts, "index", range(len(counts)))
        if list(index) != list(range(len(counts))):
            raise ValueError(
                "counts must be in the order of the classes' ids, but its index is not 0 to V - 1 in order. "
                "Pass counts.reindex(range(V), fill_value=0)."
            )
        counts = counts.to_numpy()
    if hasattr(counts, "flags"):  # A NumPy array, perhaps read-only or of a dtype that torch lacks.
        counts = torch.from_numpy(counts.astype("complex128" if counts.dtype.kind == "c" else "float64"))
        counts = counts.to(default_home())
    elif not isinstance(counts, Tensor):
        counts = torch.tensor(counts, dtype=torch.float64, device=default_home())
    if counts.dim() != 1 or len(counts) == 0 or counts.is_complex():
        raise ValueError(
            f"counts must be real, with the shape [V] and V >= 1, but it is {counts.dtype} {list(counts.shape)}."
        )
    return at_home(counts).double()
