"""What all samplers share."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_sampled._checks import require
from torch_sampled._compat.compiler import draw
from torch_sampled._ops import ops
from torch_sampled._process import default_stream
from torch_sampled._samplers.ranking import rank_after_loading
from torch_sampled._samplers.state import StatefulModule
from torch_sampled.functional._sampling import Candidates

_MAX_CLASSES = 2**31 - 1


@dataclass
class Request:
    """The arguments of one draw."""

    target: Tensor
    num_samples: int
    groups: int
    unique: bool
    context: Tensor | None
    multi_target: bool
    ignore_index: int
    generator: torch.Generator | None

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
        samples, sample_log_q, target_log_q = draw(
            op,
            self.target,
            *distribution,
            self.num_samples,
            groups=self.groups,
            unique=self.unique,
            multi_target=self.multi_target,
            ignore_index=self.ignore_index,
            stream=default_stream(),
            generator=self.generator,
        )
        return Candidates(samples, sample_log_q, target_log_q, self.unique)

    def ask(self, sampler: "Sampler", num_samples: int) -> Tensor:
        """Another sampler's samples for the same rows, drawn with replacement."""
        candidates: Candidates = sampler(
            self.target,
            num_samples,
            groups=self.groups,
            context=self.context,
            multi_target=self.multi_target,
            ignore_index=self.ignore_index,
            generator=self.generator,
        )
        return candidates.samples

    def uniform(self, like: Tensor) -> Tensor:
        """A number in [0, 1) for each of the samples ``like``."""
        return draw(ops._sample_unit_interval, like, default_stream(), generator=self.generator)

    def candidates(self, samples: Tensor, log_q: Callable[[Tensor], Tensor], unique: bool) -> Candidates:
        """Completes a draw. ``log_q`` takes classes with a row for each group, or for each row of the target."""
        rows = self.target_rows()
        ignored = rows == self.ignore_index
        target_log_q = log_q(rows.masked_fill(ignored, 0)).masked_fill(ignored, 0).reshape(self.target.shape)
        return Candidates(samples, log_q(samples.clamp(min=0)).masked_fill(samples < 0, 0), target_log_q, unique)


class Sampler(StatefulModule):
    """A proposal: the distribution q over classes that samples are drawn from.

    To write your own, override :meth:`forward` and :meth:`log_prob`, and :meth:`update` if it learns. Set those of the
    three flags below that apply.

    Each key of ``state_dict`` can be got and set by its name, as ``sampler.counts``, and q follows. That state moves
    between devices, but is not among ``buffers()``. So ``half()`` leaves it alone, and DistributedDataParallel does
    not broadcast it.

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

    _ranking: Sequence[Tensor] = ()
    _ranked_from: tuple[int, torch.device] | None = None

    def __init__(self, num_classes: int) -> None:
        super().__init__()
        one_number = hasattr(num_classes, "__index__") and getattr(num_classes, "ndim", 0) == 0
        require(self, one_number, "num_classes", "an integer", type(num_classes).__name__)
        self.num_classes = operator.index(num_classes)
        self.register_load_state_dict_post_hook(rank_after_loading)  # A compiled graph would not notice.
        require(self, 1 <= self.num_classes <= _MAX_CLASSES, "num_classes", f"from 1 to {_MAX_CLASSES}", num_classes)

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
        generator: torch.Generator | None = None,
    ) -> Candidates:
        """Draws ``num_samples`` classes for each group of rows.

        ``context`` is ``[..., C]``: each row's previous tokens, the latest last. Only conditional samplers read it,
        and a token that is no class counts as unseen. :func:`torch_sampled.functional.sample_unigram` describes the
        other arguments.
        """
        return self._draw(Request(target, num_samples, groups, unique, context, multi_target, ignore_index, generator))

    def log_prob(self, classes: Tensor, context: Tensor | None = None) -> Tensor:
        """``log q(classes)`` in float64. Without a context, a conditional sampler gives its unigram part."""
        return self._log_prob(ops._checked_classes(classes, self.num_classes, type(self).__name__), context)

    def update(
        self,
        target: Tensor,
        *,
        context: Tensor | None = None,
        candidates: Candidates | None = None,
        weights: Tensor | None = None,
        ignore_index: int = -100,
    ) -> None:
        """Learns from a batch, if this sampler learns. Under torch.distributed, every rank must call it.

        ``weights`` are the :func:`~torch_sampled.functional.importance_weights` of ``candidates``, for samplers that
        follow the model. A layer's ``update_sampler`` works them out.
        """

    def extra_repr(self) -> str:
        return f"num_classes={self.num_classes}"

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
    elif not isinstance(counts, Tensor):
        counts = torch.tensor(counts, dtype=torch.float64, device="cpu")
    if counts.dim() != 1 or len(counts) == 0 or counts.is_complex():
        raise ValueError(
            f"counts must be real, with the shape [V] and V >= 1, but it is {counts.dtype} {list(counts.shape)}."
        )
    return counts.double()
