"""The loss that takes the place of a model's cross-entropy."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sampled import functional as sampled
from torch_sampled._checks import require
from torch_sampled._compat.compiler import never_compiled
from torch_sampled._ops import as_scalar_tensor, ops
from torch_sampled._process import default_stream
from torch_sampled._samplers.base import as_counts
from torch_sampled.hf._logits import Logits

_GROUPS, _GROUP_SIZE = 16, 32  # More groups, or smaller ones, would only gather and scatter more.
_FEWEST_ROWS = 128  # Fewer cost little more to score exactly than to probe.
_NEIGHBOURS = 128  # The labels beside a group's own that it always scores. A model expects what it has just seen.
# The proposal is a running mean of the exact predictions for a few rows of each batch. It does as well as one of all
# rows that is estimated from their samples, and needs no backward pass.
_PROBED_ROWS, _DECAY = 32, 0.98


class HeadLoss:
    """Sampled softmax on a tiled draw that follows the model. Only the gradient has the target's correction.

    Pickles of patched models hold this class, so an attribute that a release adds needs a default here.
    """

    predicted: Tensor | None = None  # The decayed sum of the predictions for each class.

    def __init__(
        self,
        counts: Any = None,
        num_samples: int | None = None,
        exact: bool = False,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.learns = counts is None
        self.counts = torch.zeros(0, dtype=torch.float64, device="cpu") if counts is None else as_counts(counts)
        self.num_samples, self.exact, self.options = num_samples, exact, options or {}

    def check(self, num_classes: int | None) -> None:
        """Refuses now what would fail in the first step. Not every head tells its number of classes."""
        size, counts, weights = self.num_samples, self.counts, self.options["class_weight"]
        classes = num_classes or max(len(counts), 1 if weights is None else len(weights))
        require(
            "patch", size is None or (isinstance(size, int) and size >= 1), "num_samples", "None or at least 1", size
        )
        require("patch", len(counts) <= classes, "the length of counts", f"at most {classes}", len(counts))
        bad = counts[~(counts.isfinite() & (counts >= 0))]
        require("patch", not len(bad), "each of the counts", "finite and at least 0", bad[:1].sum().item())
        table = torch.zeros(1, 1, device=getattr(weights, "device", "cpu")).expand(classes, 1)
        sampled.full_cross_entropy(table[:0], table, None, table[:0, 0].long(), **self.options)

    def state_dict(self) -> dict[str, Any]:
        """A copy of what this process has learned, as tensors and numbers."""
        return {} if self.predicted is None else {"predicted": self.predicted.clone()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Takes what it can use: the state may come from other options, or from an earlier release."""
        self.predicted = state["predicted"].clone() if "predicted" in state else None

    @staticmethod
    def evaluate(*args: Any, **kwargs: Any) -> Tensor:
        """The model's own loss, without gradients and without the options of ``patch``. It learns nothing."""
        with torch.no_grad():
            return HeadLoss(exact=True)(*args, **kwargs)

    @never_compiled
    def __call__(
        self,
        logits: Logits,
        target: Tensor,
        class_weight: Tensor | None,
        *,
        softcap: float | None,
        ignore_index: int = -100,
        reduction: str = "mean",
        label_smoothing: float = 0.0,
    ) -> Tensor:
        weight, dtype = logits.weight, logits.weight.dtype
        ours = self.options.get("class_weight")
        options: dict[str, Any] = {
            "reduction": reduction,
            "ignore_index": ignore_index,
            "temperature": as_scalar_tensor(1 / logits.scale, 1),
            "softcap": softcap,
            "label_smoothing": self.options.get("label_smoothing") or label_smoothing,
            "z_loss": self.options.get("z_loss", 0.0),
            "class_weight": class_weight if ours is None else ours.to(weight.device),
        }
        # Prompts and unmasked tokens would leave some groups without rows, and their classes without a gradient.
        # The number of the other rows is the one value that a step reads back from the device.
        target = target.to(weight.device)
        rows = (target != ignore_index).nonzero()[:, 0]
        hidden, labels, bias = logits.hidden.index_select(0, rows), target[rows], logits.bias
        if dtype == torch.float64:
            hidden, bias = hidden.double(), None if bias is None else bias.double()

        drawn = self._draw(replace(logits, hidden=hidden, bias=bias, cap=softcap), labels)
        if drawn is None:
            loss = sampled.full_cross_entropy(hidden, weight, bias, labels, **options)
        else:
            loss = ops._sampled_cross_entropy(hidden, weight, bias, labels, *drawn, **options)
        return loss.new_zeros(len(target)).index_copy(0, rows, loss) if reduction == "none" else loss

    @torch.inference_mode(False)  # Later steps must be able to write to what is learned here.
    @torch.no_grad()
    def _draw(self, logits: Logits, labels: Tensor) -> tuple[Tensor, ...] | None:
        """Each group's samples, their log Q and the labels', or None to score every class.

        Each process has a proposal of its own: a draw is right for any, so ranks need not agree.
        """
        num_classes = len(logits.weight)
        size = self.num_samples or _default_samples(logits.weight, len(labels))
        if self.exact or size >= num_classes or (self.num_samples is None and len(labels) < _FEWEST_ROWS):
            return None
        mass = self._predict(logits)
        if not self.learns:
            self.counts = _fitted(self.counts, mass)
            mass = F.normalize(mass, 1, 0) + F.normalize(self.counts, 1, 0)
        tables = ops._tiling_tables(mass.clamp(min=1e-30).log().log_softmax(0))
        groups = min(max(len(labels) // _GROUP_SIZE, 1), _GROUPS)
        drawn: tuple[Tensor, ...] = ops._sample_tiled(labels, *tables, size, groups=groups, stream=default_stream())
        nearby = min(len(labels) // groups + _NEIGHBOURS, size // 4)
        return ops._with_nearby(*drawn, labels[:, None], nearby, -1) if nearby else drawn

    def _predict(self, logits: Logits) -> Tensor:
        """Adds a batch to ``predicted``, and returns that in float64."""
        step = max(len(logits.hidden) // _PROBED_ROWS, 1)
        # A model predicts little from the start of a text, so the probes avoid round positions.
        rows, size = logits.hidden[step // 3 :: step][:_PROBED_ROWS], len(logits.weight)
        # Each group scores the same rows against a part of the classes, so that no copy holds the whole table.
        parts = F.pad(torch.arange(size, device=rows.device), (0, -size % _GROUPS), value=-1).view(_GROUPS, -1)
        scores = sampled.sampled_scores(
            rows.expand(_GROUPS, -1, -1), logits.weight, logits.bias, parts, temperature=1 / logits.scale
        )
        scores = scores.transpose(0, 1).flatten(1)[:, :size]
        scores = scores if logits.cap is None else scores.div_(logits.cap).tanh_().mul_(logits.cap)
        mass = scores.softmax(1).sum(0).nan_to_num_(0).double()  # A step that overflows is skipped, and must not last.
        self.predicted = _fitted(mass[:0] if self.predicted is None else self.predicted, mass)
        return self.predicted.mul_(_DECAY).add_(mass)


def _default_samples(weight: Tensor, rows: int) -> int:
    """A table that is trained needs more, since Adam takes short steps on a noisy gradient.

    A small batch can afford more again: much of its step goes to the table's update, whatever it scores.
    """
    one_in = min(max(rows // 64, 8), 16) if weight.requires_grad else 32
    return max(len(weight) // one_in, 1536)


def _fitted(values: Tensor, like: Tensor) -> Tensor:
    """Tables are often longer than the tokenizer, and can grow."""
    values = values.to(like.device)
    return values if len(values) == len(like) else F.pad(values, (0, len(like) - len(values)))
