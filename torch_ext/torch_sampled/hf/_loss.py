"""The loss that takes the place of a model's cross-entropy."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_sampled import functional as sampled
from torch_sampled._ops import ops, require
from torch_sampled._samplers.base import as_counts
from torch_sampled._samplers.fixed import UnigramSampler
from torch_sampled._samplers.tiled import TiledSampler
from torch_sampled.hf._logits import Logits

# With an eighth of the classes for each, this many groups cover them all. More would only gather and scatter more.
_GROUPS = 16
_FEWEST_SAMPLES = 1024
_FEWEST_ROWS = 8 * _GROUPS  # Smaller groups do not multiply, and cost more than the exact loss.
_SMOOTHING = 1e-3


class HeadLoss:
    """Sampled softmax on a tiled draw, whose target is uncorrected so that the loss reads as the model's own."""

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
        self.sampler: TiledSampler | None = None

    def check(self, num_classes: int) -> None:
        """Refuses now what would fail in the first step."""
        size = self.num_samples
        require(
            "patch", size is None or (isinstance(size, int) and size >= 1), "num_samples", "None or at least 1", size
        )
        require(
            "patch", len(self.counts) <= num_classes, "the length of counts", f"at most {num_classes}", len(self.counts)
        )
        if not self.learns:
            UnigramSampler(self.counts, smoothing=_SMOOTHING)
        weights = self.options["class_weight"]
        table = torch.zeros(1, 1, device=getattr(weights, "device", "cpu")).expand(num_classes, 1)
        sampled.full_cross_entropy(table[:0], table, None, table[:0, 0].long(), **self.options)

    @torch._disable_dynamo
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
        rows = (target != ignore_index).nonzero()[:, 0].to(weight.device)
        hidden, labels, bias = logits.hidden[rows], target.to(weight.device)[rows], logits.bias
        if dtype == torch.float64:
            hidden, bias = hidden.double(), None if bias is None else bias.double()

        size = self.num_samples or max(len(weight) // 8, _FEWEST_SAMPLES)
        sampler = None if self.exact or size >= len(weight) else self._sampler(labels, len(weight))
        if sampler is None or (self.num_samples is None and len(rows) < _FEWEST_ROWS):
            loss = sampled.full_cross_entropy(hidden, weight, bias, labels, **options)
        else:
            drawn = sampler(labels, size, groups=min(_GROUPS, max(len(rows), 1)))
            loss = sampled.sampled_softmax_loss(hidden, weight, bias, labels, *drawn[:2], remove_hits=True, **options)
        return loss.new_zeros(len(target)).index_put((rows,), loss) if reduction == "none" else loss

    def _sampler(self, labels: Tensor, num_classes: int) -> TiledSampler:
        """Each process counts its own labels: a draw is right for any counts, so ranks need not agree."""
        if self.learns or len(self.counts) != num_classes or self.counts.device != labels.device:
            # Tables are often longer than the tokenizer, and can grow.
            self.counts = torch.nn.functional.pad(self.counts.to(labels.device), (0, num_classes - len(self.counts)))
            self.sampler = None
        if self.learns:
            self.counts += ops._checked_classes(labels, num_classes, "labels").bincount(minlength=num_classes)
        if self.sampler is None:
            self.sampler = TiledSampler(UnigramSampler(self.counts, smoothing=_SMOOTHING))
        return self.sampler
