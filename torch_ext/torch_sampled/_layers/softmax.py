"""The layers that estimate the softmax."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_sampled import functional as sampled
from torch_sampled._checks import require
from torch_sampled._layers.base import Operands, SampledLoss
from torch_sampled._samplers.base import Sampler
from torch_sampled.functional._sampling import Candidates


class SoftmaxLoss(SampledLoss):
    # These also serve the layers that version 0.1 pickled.
    softcap: float | None = None
    label_smoothing = 0.0
    z_loss = 0.0
    class_weight: Tensor | None = None  # No buffer: it is not cast, saved or broadcast.

    def _set_softmax_options(
        self, softcap: float | None, label_smoothing: float, z_loss: float, class_weight: Tensor | None
    ) -> None:
        require(self, softcap is None or 0 < softcap < math.inf, "softcap", "None, or finite and above 0", softcap)
        require(self, 0 <= label_smoothing <= 1, "label_smoothing", "from 0 to 1", label_smoothing)
        require(self, 0 <= z_loss < math.inf, "z_loss", "finite and at least 0", z_loss)
        if class_weight is not None:
            found = list(class_weight.shape) if isinstance(class_weight, Tensor) else type(class_weight).__name__
            require(self, found == [self.num_classes], "class_weight", f"a tensor [{self.num_classes}]", found)
            require(self, class_weight.is_floating_point(), "class_weight", "floating", class_weight.dtype)
            self.class_weight = class_weight.detach()
        self.softcap, self.label_smoothing, self.z_loss = softcap, label_smoothing, z_loss

    def resize(self, sampler: Sampler) -> None:
        super().resize(sampler)
        if self.class_weight is not None:
            more = self.num_classes - len(self.class_weight)
            self.class_weight = nn.functional.pad(self.class_weight, (0, more), value=1)

    def _stated(self) -> dict[str, Any]:
        return super()._stated() | {"class_weight": None if self.class_weight is None else [self.num_classes]}

    def _scoring(self, exclude: Tensor | None) -> dict[str, Any]:
        return super()._scoring(exclude) | {"softcap": self.softcap}

    def _weighting(self, weight: Tensor, target_weight: Tensor | None) -> dict[str, Any]:
        class_weight = self.class_weight
        if class_weight is not None and class_weight.device != weight.device:
            class_weight = class_weight.to(weight.device)
            if not weight.is_meta:
                self.class_weight = class_weight
        smoothing = {"label_smoothing": self.label_smoothing, "z_loss": self.z_loss}
        return smoothing | {"class_weight": class_weight, "target_weight": target_weight}


class SampledSoftmaxLoss(SoftmaxLoss):
    """A softmax over the target and the samples, for huge tables with sparse gradients.

    Its value in ``train()`` is the loss of picking the target among the samples. That grows with K, and can be below or
    above the cross-entropy.

    :class:`SampledLoss` has the methods and the shared arguments. :mod:`torch_sampled.functional` describes
    ``softcap``, ``label_smoothing``, ``z_loss`` and ``class_weight``, which hold in ``eval()`` too.

    Args:
        remove_hits: drop the samples that equal the target. None does so when the draw is unique or the target is
            uncorrected, which is the choice that biases nothing.
        correct_target: subtract log Q from the target's score, as from the samples'. Without that the loss reads as
            the true cross-entropy, but needs many more samples, from a :class:`TiledSampler`.

    Example:
        >>> import torch, torch_sampled as ts
        >>> head = ts.SampledSoftmaxLoss(16, ts.UniformSampler(1000), num_samples=64)
        >>> hidden, target = torch.randn(32, 16), torch.randint(1000, (32,))
        >>> head(hidden, target).backward()
        >>> exact = torch.nn.functional.cross_entropy(head.to_linear()(hidden), target)
        >>> torch.allclose(head.eval()(hidden, target), exact)
        True
    """

    correct_target = True

    def __init__(
        self,
        in_features: int,
        sampler: Sampler,
        num_samples: int = 256,
        *,
        unique: bool = False,
        remove_hits: bool | None = None,
        correct_target: bool = True,
        group_size: int | None = 128,
        bias: bool = True,
        sparse: bool | None = None,
        embedding: nn.Embedding | None = None,
        reduction: str = "mean",
        ignore_index: int = -100,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        cosine: bool = False,
        softcap: float | None = None,
        label_smoothing: float = 0.0,
        z_loss: float = 0.0,
        class_weight: Tensor | None = None,
        stream: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            in_features,
            sampler,
            num_samples,
            group_size=group_size,
            unique=unique,
            bias=bias,
            sparse=sparse,
            embedding=embedding,
            reduction=reduction,
            ignore_index=ignore_index,
            temperature=temperature,
            learn_temperature=learn_temperature,
            cosine=cosine,
            stream=stream,
            device=device,
            dtype=dtype,
        )
        self._set_softmax_options(softcap, label_smoothing, z_loss, class_weight)
        self.remove_hits, self.correct_target = remove_hits, correct_target
        self.reset_parameters()

    def _check_in_batch(self, sampler: Sampler) -> None:
        require(self, self.group_size != 1, "group_size", "above 1 for in-batch samples", self.group_size)

    def _loss(self, operands: Operands, target: Tensor, candidates: Candidates, options: dict[str, Any]) -> Tensor:
        drawn = candidates if self.correct_target else Candidates._make([*candidates[:2], None, candidates.unique])
        return sampled.sampled_softmax_loss(*operands, target, drawn, remove_hits=self.remove_hits, **options)
