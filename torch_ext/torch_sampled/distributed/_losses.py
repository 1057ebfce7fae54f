"""The sharded losses: what each sums over a rank's samples, and what it makes of the ranks' sums."""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn import functional as F

from torch_sampled._checks import require
from torch_sampled.distributed._layer import ShardedLoss


class ShardedSampledSoftmaxLoss(ShardedLoss):
    """:class:`~torch_sampled.SampledSoftmaxLoss` over many ranks. :class:`ShardedLoss` describes the arguments."""

    _removes_hits = True

    def _sample_sums(self, logits: Tensor) -> Tensor:
        # The gradient of logsumexp loses as many digits as its result has before the point.
        rough = logits.detach().logsumexp(1).nan_to_num(neginf=0)
        return (logits - rough[:, None]).logsumexp(1) + rough

    def _loss(self, sums: Tensor, logits: Tensor) -> Tensor:
        return -F.logsigmoid(logits - sums.logsumexp(0))


class ShardedNCELoss(ShardedLoss):
    """:class:`~torch_sampled.NCELoss` over many ranks. :class:`ShardedLoss` describes the arguments.

    log Z is 0 with a bias and log V without one.
    """

    @property
    def _log_z(self) -> float:
        return 0.0 if self.bias_embedding is not None else math.log(self.num_classes)

    def _sample_sums(self, logits: Tensor) -> Tensor:
        return -F.logsigmoid(self._log_z - logits).sum(1)

    def _loss(self, sums: Tensor, logits: Tensor) -> Tensor:
        return sums.sum(0) - F.logsigmoid(logits - self._log_z)


class ShardedNegativeSamplingLoss(ShardedLoss):
    """:class:`~torch_sampled.NegativeSamplingLoss` over many ranks. :class:`ShardedLoss` describes the arguments.

    It fits ``p(c) ~ q(c) exp s(c)``, and that is the model which ``eval()`` and ``topk`` use.
    """

    _fits_ratio = True

    def __init__(
        self,
        in_features: int,
        counts: Any,
        num_samples: int = 5,
        *,
        pos_weight: float = 1.0,
        group_size: int | None = 1,
        power: float = 0.75,
        smoothing: float = 0.0,
        bias: bool = True,
        sparse: bool = True,
        reduction: str = "mean",
        ignore_index: int = -100,
        temperature: float = 1.0,
        cosine: bool = False,
        process_group: dist.ProcessGroup | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            in_features,
            counts,
            num_samples,
            group_size=group_size,
            power=power,
            smoothing=smoothing,
            bias=bias,
            sparse=sparse,
            reduction=reduction,
            ignore_index=ignore_index,
            temperature=temperature,
            cosine=cosine,
            process_group=process_group,
            device=device,
            dtype=dtype,
        )
        require(self, 0 <= pos_weight < math.inf, "pos_weight", "finite and at least 0", pos_weight)
        self.pos_weight = pos_weight

    def _sample_sums(self, logits: Tensor) -> Tensor:
        return -F.logsigmoid(-logits).sum(1)

    def _loss(self, sums: Tensor, logits: Tensor) -> Tensor:
        return sums.sum(0) - self.pos_weight * F.logsigmoid(logits)
