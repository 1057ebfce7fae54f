"""The layers that tell the target from noise."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_sampled import functional as sampled
from torch_sampled._checks import require
from torch_sampled._dtensor import whole
from torch_sampled._layers.base import Operands, SampledLoss
from torch_sampled._ops import ops
from torch_sampled._samplers.base import Sampler
from torch_sampled.functional._sampling import Candidates


class NCELoss(SampledLoss):
    """Noise-contrastive estimation, which also teaches the scores to normalise themselves.

    :class:`SampledLoss` describes the other arguments.

    Args:
        remove_hits: drop the samples that equal the target, which biases what is learned.
        learn_log_z: train log Z, as the parameter ``log_z``. It is, or starts at, 0 with a bias and log V without one.

    Example:
        >>> import torch, torch_sampled as ts
        >>> head = ts.NCELoss(16, ts.UniformSampler(1000), num_samples=64, reduction="none")
        >>> head(torch.randn(4, 8, 16), torch.randint(1000, (4, 8))).shape
        torch.Size([4, 8])
    """

    def __init__(
        self,
        in_features: int,
        sampler: Sampler,
        num_samples: int = 256,
        *,
        unique: bool = False,
        remove_hits: bool = False,
        learn_log_z: bool = False,
        group_size: int | None = 128,
        bias: bool = True,
        sparse: bool | None = None,
        embedding: nn.Embedding | None = None,
        reduction: str = "mean",
        ignore_index: int = -100,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        cosine: bool = False,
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
            device=device,
            dtype=dtype,
        )
        self.remove_hits = remove_hits
        self.log_z = nn.Parameter(self.weight.new_empty(())) if learn_log_z else None
        self.reset_parameters()

    def _usual_log_z(self, bias: Tensor | None) -> float:
        return 0.0 if bias is not None else math.log(self.num_classes)

    def _first_scalars(self) -> list[tuple[Tensor | None, float]]:
        return [*super()._first_scalars(), (self.log_z, self._usual_log_z(self.bias))]

    def _loss(self, operands: Operands, target: Tensor, candidates: Candidates, options: dict[str, Any]) -> Tensor:
        log_z = self._usual_log_z(operands[2]) if self.log_z is None else whole(self.log_z)
        return sampled.nce_loss(*operands, target, *candidates[:3], log_z, remove_hits=self.remove_hits, **options)


class NegativeSamplingLoss(SampledLoss):
    """Word2vec's loss, for when you want vectors and not probabilities.

    It fits ``p(c) ~ q(c) exp s(c)``, for the sampler's q and the score s. That is the model which ``eval()`` and the
    predictions use, so they need a sampler without context. :class:`SampledLoss` describes the other arguments.

    Args:
        remove_hits: drop the samples that equal the target, which biases what is learned.
        pos_weight: the weight of the target's term.

    Example:
        >>> import torch, torch_sampled as ts
        >>> words = torch.nn.Embedding(1000, 16, sparse=True)
        >>> head = ts.NegativeSamplingLoss(16, ts.UniformSampler(1000), bias=False, sparse=True)
        >>> head(words(torch.tensor([3, 4])), torch.tensor([4, 5])).backward()
        >>> head.weight.grad.is_sparse
        True
    """

    def __init__(
        self,
        in_features: int,
        sampler: Sampler,
        num_samples: int = 5,
        *,
        remove_hits: bool = False,
        pos_weight: float = 1.0,
        group_size: int | None = 1,
        bias: bool = True,
        sparse: bool | None = None,
        embedding: nn.Embedding | None = None,
        reduction: str = "mean",
        ignore_index: int = -100,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        cosine: bool = False,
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
            device=device,
            dtype=dtype,
        )
        require(self, 0 <= pos_weight < math.inf, "pos_weight", "finite and at least 0", pos_weight)
        self.remove_hits, self.pos_weight = remove_hits, pos_weight
        self.reset_parameters()

    def _loss(self, operands: Operands, target: Tensor, candidates: Candidates, options: dict[str, Any]) -> Tensor:
        return sampled.negative_sampling_loss(
            *operands, target, candidates.samples, remove_hits=self.remove_hits, pos_weight=self.pos_weight, **options
        )

    def _initial_bias(self) -> float:
        return -math.log(self.num_samples)

    def _log_q(self) -> Tensor:
        require(self, not self.sampler.conditional, "sampler", "one without context for exact results", "conditional")
        return super()._log_q()

    def _model_bias(self) -> Tensor:
        dtype, bias = next(self.embedding.parameters()).dtype, whole(self.bias)
        log_q = self._log_q().to(torch.promote_types(dtype, torch.float32))
        return log_q if bias is None else bias + log_q.view_as(bias)

    def _own_bias(self, model_bias: Tensor | None) -> Tensor:
        log_q = self._floored_log_q()
        return -log_q if model_bias is None else model_bias.to(log_q.device) - log_q

    def _modelled(self, target: Tensor) -> Tensor:
        log_q = self.sampler.log_prob(target.masked_fill(target == self.ignore_index, 0))
        return ops._checked_target(target, log_q, self.ignore_index, type(self).__name__)
