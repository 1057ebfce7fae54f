"""The loss that takes the place of a model's cross-entropy."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_sampled import functional as sampled
from torch_sampled._checks import require
from torch_sampled._compat.compiler import never_compiled
from torch_sampled._ops import ops
from torch_sampled._process import default_stream
from torch_sampled._samplers.base import as_counts
from torch_sampled.hf._logits import Logits

# With an eighth of the classes for each, this many groups cover them all. More would only gather and scatter more.
_GROUPS = 16
_FEWEST_SAMPLES = 1024
_FEWEST_ROWS = 8 * _GROUPS  # Smaller groups do not multiply, and cost more than the exact loss.
_POWER, _SMOOTHING = 0.75, 1e-3


class HeadLoss:
    """Sampled softmax on a tiled draw, whose target is uncorrected so that the loss reads as the model's own.

    Pickles of patched models hold this class, so an attribute that a release adds needs a default here.
    """

    steps_left: int | None = None  # The optimizer's steps still to come, with this one, where a trainer tells.
    tables: list[Tensor] | None = None  # Of the tiled draw, while the counts stay as they are.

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
        return {"counts": self.counts.clone()} if self.learns else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Takes what it can use: the state may come from other options, or from an earlier release."""
        if self.learns and "counts" in state:
            self.counts, self.tables = state["counts"].clone(), None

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
            "temperature": 1 / logits.scale,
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

        drawn = self._draw(labels, len(weight))
        if drawn is None:
            loss = sampled.full_cross_entropy(hidden, weight, bias, labels, **options)
        else:
            loss = sampled.sampled_softmax_loss(hidden, weight, bias, labels, *drawn, remove_hits=True, **options)
        return loss.new_zeros(len(target)).index_copy(0, rows, loss) if reduction == "none" else loss

    def _draw(self, labels: Tensor, num_classes: int) -> tuple[Tensor, Tensor] | None:
        """Each group's samples and their log q, or None to score every class.

        Each process counts its own labels: a draw is right for any counts, so ranks need not agree.
        """
        size = self.num_samples or max(num_classes // 8, _FEWEST_SAMPLES)
        if self.exact or size >= num_classes:
            return None
        if self.learns or len(self.counts) != num_classes or self.counts.device != labels.device:
            # Tables are often longer than the tokenizer, and can grow.
            self.counts = torch.nn.functional.pad(self.counts.to(labels.device), (0, num_classes - len(self.counts)))
            self.tables = None
        if self.learns:  # bincount would read the largest label back.
            classes = ops._checked_classes(labels, num_classes, "labels")
            self.counts.index_add_(0, classes, self.counts.new_ones(len(labels)))
        if self.num_samples is None and len(labels) < _FEWEST_ROWS:
            return None
        if self.tables is None:
            self.tables = ops._tiling_tables((_POWER * (self.counts + _SMOOTHING).log()).log_softmax(0))
        groups = min(_GROUPS, max(len(labels), 1))
        samples, log_q, _ = ops._sample_tiled(
            labels, *self.tables, size, groups=groups, unique=True, stream=default_stream()
        )
        return samples, log_q
