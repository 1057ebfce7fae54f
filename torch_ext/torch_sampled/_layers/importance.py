"""Importance sampling that draws until its estimate can be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_sampled import functional as sampled
from torch_sampled._layers.base import Operands
from torch_sampled._layers.softmax import SoftmaxLoss, SoftmaxOptions
from torch_sampled._ops import as_scalar_tensor, ops, require
from torch_sampled._samplers.base import Sampler
from torch_sampled.functional._sampling import Candidates

if TYPE_CHECKING:
    from typing_extensions import Unpack


class ImportanceSampledLoss(SoftmaxLoss):
    """The importance estimate of the softmax gradient (Bengio and Senécal 2003).

    A group doubles its samples, from ``num_samples``, until each of its rows has the effective sample size ``min_ess``.
    Where that would cost as much as the exact gradient, or N x K would pass 2**27, it takes the exact gradient.
    ``min_ess=None`` fixes K, which can collapse onto one class but compiles as one graph; so do given ``candidates``.
    :class:`SampledLoss` and :mod:`torch_sampled.functional` describe the other arguments.
    """

    def __init__(
        self,
        in_features: int,
        sampler: Sampler,
        num_samples: int = 256,
        *,
        min_ess: float | None = 3.0,
        group_size: int | None = 128,
        **options: Unpack[SoftmaxOptions],
    ) -> None:
        super().__init__(in_features, sampler, num_samples, group_size=group_size, unique=False, **options)
        require(self, min_ess is None or min_ess > 0, "min_ess", "None or above 0", min_ess)
        self.min_ess = min_ess
        self.reset_parameters()

    def _checked(self, target: Tensor, candidates: Candidates) -> Tensor:
        if candidates.target_log_q is None:
            return target
        return ops._checked_target(target, candidates.target_log_q, self.ignore_index, type(self).__name__)

    def _loss(self, operands: Operands, target: Tensor, candidates: Candidates, options: dict[str, Any]) -> Tensor:
        return sampled.importance_sampled_loss(*operands, self._checked(target, candidates), *candidates[:2], **options)

    def _drawn_loss(
        self, operands: Operands, target: Tensor, draw: Callable[[int], Candidates], options: dict[str, Any]
    ) -> Tensor:
        if self.min_ess is None:
            return super()._drawn_loss(operands, target, draw, options)
        return self._adaptive_loss(operands, target, draw, options)

    @torch._disable_dynamo
    def _adaptive_loss(
        self, operands: Operands, target: Tensor, draw: Callable[[int], Candidates], options: dict[str, Any]
    ) -> Tensor:
        first = draw(self.num_samples)
        ignored = self._checked(target, first) == self.ignore_index
        counted = ~ignored.all(-1) if target.dim() == operands[0].dim() else ~ignored
        scoring = self._scoring(options["exclude"])

        # A block's log Q counts that block alone, so `log_q` keeps the probability of one draw until the end.
        samples, log_q = first.samples, first.sample_log_q - math.log(self.num_samples)
        short = torch.ones(len(samples), dtype=torch.bool, device=samples.device)
        size = self.num_samples
        while ops._sampling_pays(size, counted.numel(), len(samples), self.num_classes):
            if size > self.num_samples:
                block = draw(size // 2)
                samples = torch.cat([samples, block.samples.masked_fill(~short[:, None], -1)], 1)
                log_q = torch.cat([log_q, block.sample_log_q - math.log(size // 2)], 1)
            unsettled = samples.masked_fill(~short[:, None], -1)
            ess, _ = sampled.sample_diagnostics(*operands, unsettled, log_q, **scoring)
            short &= ops._short_groups(ess, counted, len(samples), self.min_ess)
            if not short.any():
                break
            size *= 2

        return ops._partly_exact_loss(
            *operands, target, samples, log_q, short, **options | {"temperature": as_scalar_tensor(self.temperature, 1)}
        )
