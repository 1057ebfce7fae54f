"""The layers that tell the target from noise."""

from __future__ import annotations

import math
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torch_sampled import functional as sampled
from torch_sampled._checks import require
from torch_sampled._dtensor import whole
from torch_sampled._layers.base import Operands, SampledLoss
from torch_sampled._ops import ops
from torch_sampled._samplers.base import Request, Sampler
from torch_sampled._samplers.home import called_at_home
from torch_sampled.functional._sampling import Candidates


class NCELoss(SampledLoss):
    """Noise-contrastive estimation, which also teaches the scores to normalise themselves.

    :class:`SampledLoss` describes the other arguments.

    Args:
        remove_hits: drop the samples that equal the target, which biases what is learned.
        learn_log_z: train log Z, as the parameter ``log_z``. It is, or starts at, 0 with a bias and log V without one.
        self_normalize: take log Z for one constant, and teach the scores to fit it. That spoils a trained model, whose
            rows each have their own. False uses NCE's ranking form, which needs no log Z and is the sampled softmax.
            None is False after ``from_linear`` or ``load_linear``, unless log Z is learned, and otherwise True.

    Example:
        >>> import torch, torch_sampled as ts
        >>> head = ts.NCELoss(16, ts.UniformSampler(1000), num_samples=64, reduction="none")
        >>> head(torch.randn(4, 8, 16), torch.randint(1000, (4, 8))).shape
        torch.Size([4, 8])
    """

    # These also serve the layers that were pickled without them.
    self_normalize: bool | None = None
    _starts_trained = False

    def __init__(
        self,
        in_features: int,
        sampler: Sampler,
        num_samples: int = 256,
        *,
        unique: bool = False,
        remove_hits: bool = False,
        learn_log_z: bool = False,
        self_normalize: bool | None = None,
        group_size: int | None = 128,
        bias: bool = True,
        sparse: bool | None = None,
        embedding: nn.Embedding | None = None,
        reduction: str = "mean",
        ignore_index: int = -100,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        cosine: bool = False,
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
        fits = self_normalize is not False or not learn_log_z
        require(self, fits, "learn_log_z", "False without self_normalize", learn_log_z)
        self.remove_hits, self.self_normalize = remove_hits, self_normalize
        self._starts_trained = isinstance(embedding, nn.Linear)
        self.log_z = nn.Parameter(next(self.embedding.parameters()).new_empty(())) if learn_log_z else None
        self.reset_parameters()

    def load_linear(self, linear: nn.Linear) -> None:
        super().load_linear(linear)
        self._starts_trained = True

    def _stated(self) -> dict[str, Any]:
        return super()._stated() | {"learn_log_z": self.log_z is not None}

    def _usual_log_z(self, bias: Tensor | None) -> float:
        return 0.0 if bias is not None else math.log(self.num_classes)

    def _first_scalars(self) -> list[tuple[Tensor | None, float]]:
        own = [] if self.log_z is None else [(self.log_z, self._usual_log_z(self.bias))]
        return [*super()._first_scalars(), *own]

    def _loss(self, operands: Operands, target: Tensor, candidates: Candidates, options: dict[str, Any]) -> Tensor:
        usual = self.log_z is not None or not self._starts_trained
        if not (usual if self.self_normalize is None else self.self_normalize):
            remove_hits = self.remove_hits or None
            return sampled.sampled_softmax_loss(*operands, target, candidates, remove_hits=remove_hits, **options)
        log_z = self._usual_log_z(operands[2]) if self.log_z is None else whole(self.log_z)
        return sampled.nce_loss(*operands, target, candidates, log_z=log_z, remove_hits=self.remove_hits, **options)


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
        require(self, 0 <= pos_weight < math.inf, "pos_weight", "finite and at least 0", pos_weight)
        self.remove_hits, self.pos_weight = remove_hits, pos_weight
        self.reset_parameters()

    @classmethod
    def from_linear(cls, linear: nn.Linear, sampler: Sampler, *args: Any, **options: Any) -> NoReturn:
        """Refuses: this loss would leave the Linear with other scores than its model's, and spoil a trained one."""
        raise ValueError(
            f"{cls.__name__}: from_linear cannot keep linear's model, since negative sampling fits log(p / q) and not "
            "logits. Use SampledSoftmaxLoss.from_linear. To train those scores on purpose, pass embedding=linear."
        )

    def _draw(self, request: Request) -> Candidates:
        # The model holds q, so the draw must follow nothing else.
        return request.drawn_at_home(lambda own: own.ask(self.sampler, self.num_samples))

    def _loss(self, operands: Operands, target: Tensor, candidates: Candidates, options: dict[str, Any]) -> Tensor:
        return sampled.negative_sampling_loss(
            *operands, target, candidates, remove_hits=self.remove_hits, pos_weight=self.pos_weight, **options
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
        log_q = called_at_home(self.sampler.log_prob, target.masked_fill(target == self.ignore_index, 0))
        return ops._checked_target(target, log_q, self.ignore_index, type(self).__name__)
