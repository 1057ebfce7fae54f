"""Importance sampling that draws until its estimate can be trusted."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torch_sampled import functional as sampled
from torch_sampled._checks import require
from torch_sampled._compat.compiler import draw, is_exporting
from torch_sampled._layers.base import Operands
from torch_sampled._layers.softmax import SoftmaxLoss
from torch_sampled._ops import as_scalar_tensor, ops
from torch_sampled._samplers.base import Request, Sampler
from torch_sampled._samplers.ranking import tabulate, with_fresh_tables
from torch_sampled.functional._sampling import Candidates


class ImportanceSampledLoss(SoftmaxLoss):
    """The importance estimate of the softmax gradient (Bengio and Senécal 2003), with as many samples as a row needs.

    A row starts with ``num_samples`` different classes from a tiled draw, in which the frequent classes are exact.
    That draw's even share starts from nothing, since the later rounds find the classes that the sampler misses.
    With r for each term's share of the sum, its effective sample size is ``1 / sum((1 - Q) * r ** 2)``. A conditional
    sampler draws with replacement instead. A row that falls short of ``min_ess`` goes on to a fresh draw of four times
    the samples. It takes the exact gradient where that would cost as much, or pass ``2 ** 27`` pairs. That gradient
    still follows ``sparse``.

    Two things keep a class that no draw reaches from being overrated. The target counts as one more sample. And every
    row scores the classes that the batch's targets show to be far likelier than the sampler makes them.

    :class:`SampledLoss` and :mod:`torch_sampled.functional` describe the other arguments.

    Args:
        min_ess: the effective sample size that a row must reach. None keeps K fixed, which can diverge. So do given
            ``candidates``.

    Attributes:
        mean_samples: how many classes an average row scored in the last call.

    Example:
        >>> import torch, torch_sampled as ts
        >>> head = ts.ImportanceSampledLoss(16, ts.UniformSampler(1000), num_samples=64)
        >>> head(torch.randn(32, 16), torch.randint(1000, (32,))).backward()
        >>> 64 <= head.mean_samples.item() < 1000
        True
    """

    mean_samples: Tensor | None = None

    def __init__(
        self,
        in_features: int,
        sampler: Sampler,
        num_samples: int = 256,
        *,
        min_ess: float | None = 3.0,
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
            unique=False,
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
        require(self, min_ess is None or min_ess > 0, "min_ess", "None or above 0", min_ess)
        self.min_ess = min_ess
        self.reset_parameters()

    def _loss(self, operands: Operands, target: Tensor, candidates: Candidates, options: dict[str, Any]) -> Tensor:
        if candidates.target_log_q is not None:
            target = ops._checked_target(target, candidates.target_log_q, self.ignore_index, type(self).__name__)
        return sampled.importance_sampled_loss(*operands, target, candidates, **options)

    def _drawn_loss(
        self, operands: Operands, request: Request, options: dict[str, Any]
    ) -> tuple[Tensor, Candidates | None]:
        if self.min_ess is None:
            return super()._drawn_loss(operands, request, options)
        tabulate(self.sampler, "_covering_ranking", operands[1].device)
        target = with_fresh_tables(self.sampler, request.target)
        first = self._draw(request) if self.sampler.conditional else None
        rounds = self.sampler._covering_ranking, () if first is None else first[:3], self.num_samples, request.groups
        options = options | request.source | {"temperature": as_scalar_tensor(options["temperature"], 1)}
        loss, mean_samples = draw(ops._importance_layer, *operands, target, *rounds, self.min_ess, **options)
        if not is_exporting():
            self.mean_samples = mean_samples
        return loss, first
