"""The draw and the exact evaluation that the four layers share."""

from __future__ import annotations

import inspect
import math
import operator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torch_sampled import functional as sampled
from torch_sampled._checks import require
from torch_sampled._dtensor import whole
from torch_sampled._layers import table
from torch_sampled._layers.parameters import LayerParameters
from torch_sampled._layers.teaching import teaches, with_lesson
from torch_sampled._samplers import lessons
from torch_sampled._samplers.base import Request, Sampler
from torch_sampled.functional._exact import TopK
from torch_sampled.functional._sampling import Candidates

if TYPE_CHECKING:
    from typing_extensions import Self


Operands = tuple[Tensor, Tensor, Tensor | None]  # The input, the weight and the bias.
_SMALLEST_NORM = 1e-12


def _unit_length(rows: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows.where(norms > _SMALLEST_NORM, rows.detach()) / norms.clamp(min=_SMALLEST_NORM)


class SampledLoss(LayerParameters):
    """The base of the layers that replace ``Linear`` + ``CrossEntropyLoss``.

    ``layer(input, target)`` is a sampled loss in ``train()``, and the exact cross-entropy in ``eval()``. A sampler that
    learns does so from each batch whose sampled loss has a backward pass.

    Args:
        in_features: D, the size of an input row.
        sampler: what draws the samples. It also gives V, the number of classes. The layer draws the classes that it
            starves, such as those with a count of 0, about as often as a uniform sampler would.
        num_samples: K, the samples in a draw.
        group_size: the most rows that share a draw, ignored ones included. None is one draw a batch.
        unique: draw until a group has K different classes.
        bias: whether classes have a bias. It starts so that the layer predicts about the sampler's distribution.
        sparse: sparse gradients for the table. None follows ``embedding.sparse``, and is False when untied.
        embedding: the model's input embedding, to use as the table. It is never reinitialised, so start it at
            ``std = in_features ** -0.5``. A ``padding_idx`` row trains as any class, and ``max_norm`` is refused.
        reduction: ``"mean"`` over the rows that have a target (0 if none has), ``"sum"`` or ``"none"``.
        ignore_index: a target that counts for nothing.
        temperature: what the dot products are divided by. Like the other arguments, it is not in ``state_dict``.
        learn_temperature: train the temperature from that first value, as the parameter ``log_temperature``.
        cosine: scale the input and the table's rows to unit length.
        stream: layers with different streams draw differently from one seed. None is the rank, or 0.
    """

    stream: int | None = None  # Also for the layers that were pickled without it.

    def __init__(
        self,
        in_features: int,
        sampler: Sampler,
        num_samples: int,
        *,
        group_size: int | None,
        unique: bool = False,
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
        super().__init__()
        fits = embedding is None or isinstance(embedding, nn.Embedding | nn.Linear)
        require(self, fits, "embedding", "an nn.Embedding", type(embedding).__name__)
        in_features, num_samples = self._integer("in_features", in_features), self._integer("num_samples", num_samples)
        group_size = None if group_size is None else self._integer("group_size", group_size)
        ignore_index = self._integer("ignore_index", ignore_index)
        require(self, in_features >= 1, "in_features", "at least 1", in_features)
        require(self, num_samples >= 1, "num_samples", "at least 1", num_samples)
        require(self, group_size is None or group_size >= 1, "group_size", "None or at least 1", group_size)
        require(self, reduction in ("mean", "sum", "none"), "reduction", '"mean", "sum" or "none"', reduction)
        self.num_samples, self.group_size, self.unique = num_samples, group_size, unique
        self._check_sampler(sampler)
        self._temperature = self._checked_temperature(temperature)
        self.in_features, self.num_classes = in_features, sampler.num_classes
        self.reduction, self.ignore_index, self.cosine = reduction, ignore_index, cosine
        self.stream = None if stream is None else self._integer("stream", stream)
        self._make_parameters(sampler, embedding, bias, sparse, learn_temperature, device, dtype)

    @classmethod
    def from_linear(cls, linear: nn.Linear, sampler: Sampler, *args: Any, **options: Any) -> Self:
        """A layer that trains the weight and the bias of ``linear``, and has no table of its own.

        The Linear alone is then the trained model, unless you add a temperature, ``cosine`` or ``softcap``. Its
        parametrizations and pruning hold. One with hooks or a ``forward`` of its own is refused.

        Example:
            >>> import torch, torch_sampled as ts
            >>> linear = torch.nn.Linear(16, 1000)
            >>> head = ts.SampledSoftmaxLoss.from_linear(linear, ts.UniformSampler(1000), num_samples=64)
            >>> head.weight is linear.weight
            True
        """
        table.require_plain(cls.__name__, linear)
        for name in ("bias", "embedding"):
            require(cls.__name__, name not in options, name, "left to the Linear", "given")
        options["embedding"] = linear
        return cls(linear.in_features, sampler, *args, **options)

    def forward(
        self,
        input: Tensor,
        target: Tensor,
        candidates: Candidates | None = None,
        *,
        context: Tensor | None = None,
        exclude: Tensor | None = None,
        target_weight: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """The sampled loss in ``train()``, and the exact cross-entropy in ``eval()``.

        Args:
            input: ``[..., D]``.
            target: class ids ``[...]``, or ``[..., T]`` for the mean loss of several targets a row.
            candidates: a sampler's draw, in place of the layer's own.
            context: ``[..., C]``, each row's previous tokens, for a conditional sampler.
            exclude: ``[..., E]``, or ``[E]`` for all rows: the classes that are no negatives, padded with -1 or
                ``ignore_index``.
            target_weight: a weight for each target, for the two softmax layers.
            generator: the source of the draw's seed. Activation checkpointing does not rewind it, so there, draw
                outside and pass ``candidates``.
        """
        require(self, isinstance(input, Tensor), "input", "a tensor", type(input).__name__)
        require(self, isinstance(target, Tensor), "target", "a tensor", type(target).__name__)
        require(self, not isinstance(candidates, Tensor), "candidates", "what a sampler returns", "a tensor")
        operands = self._operands(input, modelled=not self.training)
        options = self._scoring(exclude) | self._weighting(operands[1], target_weight)
        options.update(
            reduction=self.reduction, ignore_index=self.ignore_index, sparse=self.sparse and self._is_stored()
        )
        if not self.training:
            return sampled.full_cross_entropy(*operands, self._modelled(target), **options)
        request = self._request(input, target, context, generator)
        if candidates is None:
            loss, candidates = self._drawn_loss(operands, request, options)
        else:
            loss = self._loss(operands, target, candidates, options)
        if not teaches(self):
            return loss
        weighed = (candidates or self._draw(request)) if self.sampler.needs_weights else None
        return with_lesson(self, loss, input, target, weighed, context)

    def log_prob(self, input: Tensor) -> Tensor:
        """The model's log-probability of every class, ``[..., V]``."""
        input, weight, bias = self._operands(input)
        precision = torch.promote_types(weight.dtype, torch.float32)
        input, weight = input.to(precision), weight.to(precision)
        if self.cosine:
            input, weight = _unit_length(input), _unit_length(weight)
        scores = nn.functional.linear(input, weight).to(precision) / self.temperature
        scores = scores if bias is None else scores + bias.flatten()
        if (cap := self._scoring(None).get("softcap")) is not None:
            scores = scores.where(scores.isneginf(), cap * (scores / cap).tanh())
        return scores.log_softmax(-1)

    def topk(self, input: Tensor, k: int, *, exclude: Tensor | None = None) -> TopK:
        """The log-probabilities ``[..., k]`` of the likeliest classes that are not excluded, and those classes."""
        return sampled.topk(*self._operands(input), k, log_softmax=True, **self._scoring(exclude))

    def target_rank(
        self,
        input: Tensor,
        target: Tensor,
        *,
        exclude: Tensor | None = None,
        ties: str = "random",
        keep_targets: bool | None = None,
    ) -> Tensor:
        """How many classes come before each target: :func:`~torch_sampled.functional.target_rank` for this model."""
        options = {"ties": ties, "keep_targets": keep_targets, **self._scoring(exclude)}
        return sampled.target_rank(*self._operands(input), target, ignore_index=self.ignore_index, **options)

    @torch.no_grad()
    def update_sampler(
        self,
        input: Tensor,
        target: Tensor,
        candidates: Candidates | None = None,
        *,
        context: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        """Has the sampler learn from a batch now. In ``eval()`` it does nothing.

        Training does not need this. If you call it for a batch that the layer trains on, the layer leaves all further
        updates to you. Under torch.distributed, every rank must call it.
        """
        if self.training and lessons.admits(self.sampler, target, self.ignore_index):
            if self.sampler.needs_weights and candidates is None:
                candidates = self._draw(self._request(input, target, context, generator))
            lessons.update(self.sampler, self._lesson(input, target, candidates, context), [None])

    @torch.no_grad()
    def to_linear(self) -> nn.Linear:
        """A new ``Linear`` whose softmax is this layer's model. A layer with ``cosine`` or ``softcap`` has none."""
        require(self, not self.cosine, "cosine", "False to convert to a Linear", True)
        softcap = self._scoring(None).get("softcap")
        require(self, softcap is None, "softcap", "None to convert to a Linear", softcap)
        weight, bias = whole(self.weight), self._model_bias()
        linear = nn.Linear(self.in_features, self.num_classes, bias is not None, device="meta")
        linear.weight = nn.Parameter(weight / self.temperature)
        if bias is not None:
            linear.bias = nn.Parameter(bias.flatten().to(weight.dtype, copy=True))
        return linear

    def extra_repr(self) -> str:
        shown = {name: getattr(self, name) for name in ("in_features", "num_samples", "group_size", "sparse")}
        stated = self._stated()
        for name, option in sorted(inspect.signature(self._library_class()).parameters.items()):
            if name not in (*shown, "sampler", "bias", "embedding", "device", "dtype"):  # The parts show those.
                value = stated[name] if name in stated else getattr(self, name)
                shown |= {} if value == option.default else {name: value}
        return ", ".join(
            f"{name}={f'{value:g}' if isinstance(value, float) else value}" for name, value in shown.items()
        )

    # What the layers override.

    def _stated(self) -> dict[str, Any]:
        """The options to print, where they differ from the attributes of their names."""
        return {"temperature": self._temperature, "learn_temperature": self.log_temperature is not None}

    def _loss(self, operands: Operands, target: Tensor, candidates: Candidates, options: dict[str, Any]) -> Tensor:
        raise NotImplementedError

    def _draw(self, request: Request) -> Candidates:
        return request.drawn_at_home(self.sampler._covering_draw)

    def _drawn_loss(
        self, operands: Operands, request: Request, options: dict[str, Any]
    ) -> tuple[Tensor, Candidates | None]:
        """The loss, and its draw if it is made from one."""
        drawn = self._draw(request)
        return self._loss(operands, request.target, drawn, options), drawn

    def _check_in_batch(self, sampler: Sampler) -> None:
        expected = (
            "one that does not put a row's own target among its samples (only SampledSoftmaxLoss corrects for that)"
        )
        require(self, False, "sampler", expected, type(sampler).__name__)

    def _scoring(self, exclude: Tensor | None) -> dict[str, Any]:
        """The keywords of every op."""
        if isinstance(exclude, Tensor) and self.ignore_index != -100 and not 0 <= self.ignore_index < self.num_classes:
            exclude = exclude.masked_fill(exclude == self.ignore_index, -1)  # topk takes no ignore_index.
        return {"temperature": self.temperature, "cosine": self.cosine, "exclude": exclude}

    def _weighting(self, weight: Tensor, target_weight: Tensor | None) -> dict[str, Any]:
        """Those that a loss takes besides."""
        require(self, target_weight is None, "target_weight", "None, since only the softmax layers take it", "given")
        return {}

    def _modelled(self, target: Tensor) -> Tensor:
        """The target, after checking that the model can give it."""
        return target

    # What they share.

    def _library_class(self) -> type:
        return next(
            kind for kind in type(self).__mro__ if kind.__module__ == "torch_sampled" and "__init__" in vars(kind)
        )

    def _request(
        self, input: Tensor, target: Tensor, context: Tensor | None, generator: torch.Generator | None
    ) -> Request:
        rows, size = math.prod(input.shape[:-1]), self.group_size
        groups = 1 if size is None else max((rows + size - 1) // size, 1)
        several = target.dim() == input.dim()
        return Request(
            target, self.num_samples, groups, self.unique, context, several, self.ignore_index, self.stream, generator
        )

    @torch.no_grad()
    def _lesson(
        self, input: Tensor, target: Tensor, drawn: Candidates | None, context: Tensor | None
    ) -> dict[str, Any]:
        """The arguments of the sampler's ``update``."""
        weights = None
        if drawn is not None:
            weights = sampled.importance_weights(*self._operands(input), drawn, **self._scoring(None))
            drawn = drawn._replace(samples=torch.atleast_2d(drawn.samples))
        return {
            "target": target,
            "context": context,
            "candidates": drawn,
            "weights": weights,
            "ignore_index": self.ignore_index,
        }

    def _operands(self, input: Tensor, modelled: bool = True) -> Operands:
        weight, size = self.weight, self.sampler.num_classes
        if size != weight.size(0):
            expected = f"the table's {weight.size(0)} (resize(sampler) changes them together)"
            require(self, False, "sampler.num_classes", expected, size)
        return input, whole(weight), self._model_bias() if modelled else whole(self.bias)

    def _check_sampler(self, sampler: Sampler) -> None:
        require(self, isinstance(sampler, Sampler), "sampler", "a torch_sampled.Sampler", type(sampler).__name__)
        fits = self.group_size == 1 or not sampler.conditional
        require(self, fits, "group_size", "1 for a conditional sampler", self.group_size)
        if sampler.in_batch:
            self._check_in_batch(sampler)

    def _integer(self, name: str, value: int) -> int:
        require(self, hasattr(value, "__index__"), name, "an integer", repr(value))
        return operator.index(value)
