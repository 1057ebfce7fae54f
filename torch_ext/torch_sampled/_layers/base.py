"""The table, the draw and the exact evaluation that the four layers share."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypedDict

import torch
from torch import Tensor, nn

from torch_sampled import functional as sampled
from torch_sampled._dtensor import is_spread, overwrite, whole
from torch_sampled._layers import table
from torch_sampled._layers.fsdp import MANAGED, Shardable
from torch_sampled._ops import INITIALIZED, require
from torch_sampled._samplers.base import Sampler, rank
from torch_sampled.functional._exact import TopK
from torch_sampled.functional._sampling import Candidates

if TYPE_CHECKING:
    from typing_extensions import Self


class LayerOptions(TypedDict, total=False):
    """The keyword arguments of :class:`SampledLoss` that every layer passes on."""

    bias: bool
    sparse: bool | None
    embedding: nn.Embedding | None
    reduction: str
    ignore_index: int
    temperature: float
    learn_temperature: bool
    cosine: bool
    device: torch.device | str | None
    dtype: torch.dtype | None


Operands = tuple[Tensor, Tensor, Tensor | None]  # The input, the weight and the bias.
_SMALLEST_NORM = 1e-12


def _unit_length(rows: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows.where(norms > _SMALLEST_NORM, rows.detach()) / norms.clamp(min=_SMALLEST_NORM)


def _set_bias(bias: Tensor, values: Tensor | float) -> None:
    bias.view(-1)[:] = values


class SampledLoss(Shardable):
    """The base of the layers that replace ``Linear`` + ``CrossEntropyLoss``.

    ``layer(input, target)`` is a sampled loss in ``train()``, and the exact cross-entropy in ``eval()``.

    Args:
        in_features: D.
        sampler: the proposal, which also gives the number of classes.
        num_samples: K, the samples that a group draws.
        group_size: the rows that share a draw. None is one draw a batch.
        bias: whether classes have a bias. It starts so that the layer predicts the sampler's distribution.
        sparse: sparse gradients for the table. None follows ``embedding.sparse``, and is False when untied.
        embedding: the model's input embedding, to use as the table. It is never reinitialised.
        temperature: what the dot products are divided by; its first value with ``learn_temperature``.
        cosine: scale the input and the table's rows to unit length.
    """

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
        self._tied = embedding is not None
        self.sparse = sparse if sparse is not None else getattr(embedding, "sparse", False)

        if embedding is None:
            embedding = table.new_table(self.num_classes, in_features, self.sparse, device=device, dtype=dtype)
        shape, weight = (self.num_classes, in_features), embedding.weight
        require(self, weight.shape == shape, "the shape of embedding", str(shape), tuple(weight.shape))
        max_norm = getattr(embedding, "max_norm", None)
        require(self, max_norm is None, "embedding.max_norm", "None", max_norm)
        factory: dict[str, Any] = {"device": device or weight.device, "dtype": dtype or weight.dtype}
        # DistributedDataParallel expects sparse gradients only from the weights of Embedding modules.
        self.embedding = embedding
        own_bias = bias and not isinstance(embedding, nn.Linear)
        self.bias_embedding = table.new_table(self.num_classes, 1, self.sparse, **factory) if own_bias else None
        self.log_temperature = nn.Parameter(torch.empty((), **factory)) if learn_temperature else None
        self.sampler = sampler.to(factory["device"])
        if self._tied:
            table.follow_adapters(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._tied:
            table.follow_adapters(self)

    @classmethod
    def from_linear(cls, linear: nn.Linear, sampler: Sampler, **options: Any) -> Self:
        """A layer that trains the weight and the bias of ``linear``, and has no table of its own."""
        require(cls.__name__, isinstance(linear, nn.Linear), "linear", "an nn.Linear", type(linear).__name__)
        for name in ("bias", "embedding"):
            require(cls.__name__, name not in options, name, "left to the Linear", "given")
        return cls(linear.in_features, sampler, embedding=linear, **options)  # type: ignore[arg-type]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("weight", "bias"):
            raise AttributeError(
                f"{type(self).__name__}: to tie the {name}, construct the layer with embedding= or from_linear."
            )
        if name == "temperature":
            self._temperature = self._checked_temperature(value)
            if self.log_temperature is not None:
                nn.init.constant_(self.log_temperature.detach(), math.log(value))
            return
        if name == INITIALIZED:
            # transformers has just taken the bias for an embedding, and knows nothing of the scalars.
            self._initialize(lambda parameter: not hasattr(parameter, INITIALIZED), with_table=False)
        if name == MANAGED and self._offered:
            self._after_sharding(self.sampler)
        super().__setattr__(name, value)

    @property
    def weight(self) -> Tensor:
        """The table, ``[V, D]``."""
        return table.read(self, self.embedding)

    @property
    def bias(self) -> Tensor | None:
        """``[V, 1]``, a Linear's ``[V]``, or None."""
        if (own := self.bias_embedding) is not None:
            return table.read(self, own)
        return table.read(self, self.embedding, "bias") if isinstance(self.embedding, nn.Linear) else None

    @property
    def temperature(self) -> Tensor | float:
        """It can be set, also where it is learned."""
        return self._temperature if self.log_temperature is None else whole(self.log_temperature).exp()

    def reset_parameters(self) -> None:
        self._initialize(lambda parameter: True, with_table=not self._tied)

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
        """The loss of ``input`` ``[..., D]`` for ``target`` ``[...]`` or ``[..., T]``.

        ``candidates`` replaces the layer's own draw, and ``context`` and ``generator`` go to the sampler. ``exclude``
        ``[..., E]`` or ``[E]`` holds the classes that are no negatives, padded with -1. The softmax layers take a
        ``target_weight`` for each target.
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
        if candidates is not None:
            return self._loss(operands, target, candidates, options)
        return self._drawn_loss(operands, target, context, generator, options)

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
        self, input: Tensor, target: Tensor, *, exclude: Tensor | None = None, ties: str = "index"
    ) -> Tensor:
        """How many classes :meth:`topk` puts before each target, or -1 for an ignored one.

        With ``ties="worst"`` the target loses every tie.
        """
        return sampled.target_rank(
            *self._operands(input), target, ignore_index=self.ignore_index, ties=ties, **self._scoring(exclude)
        )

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
        """Calls the sampler's ``update``, with importance weights if it follows the model."""
        weights = None
        if self.sampler.needs_weights or candidates is not None:
            candidates = candidates or self._draw(input, target, context, generator)
            weights = sampled.importance_weights(*self._operands(input), *candidates[:2], **self._scoring(None))
        self.sampler.update(
            target, context=context, candidates=candidates, weights=weights, ignore_index=self.ignore_index
        )
        rank(self.sampler)

    @torch.no_grad()
    def resize(self, sampler: Sampler) -> None:
        """Takes ``sampler`` and its number of classes, and keeps the rows that the layer has.

        A tied table grows too, unless it already has; its new rows are the mean of the old. Make a new optimizer
        afterwards.
        """
        self._check_sampler(sampler)
        size, weight, bias = sampler.num_classes, table.writable(self, self.embedding), self._writable_bias()
        require(self, not is_spread(weight), "the table", "whole (resize before fully_shard)", "sharded")
        self.sampler, self.num_classes = sampler.to(weight.device), size
        if len(weight) != size:
            fresh = weight.mean(0) if self._tied else self._drawn_table(weight.new_empty(size, self.in_features))
            table.resize_rows(weight, fresh.expand(size, -1))
        if bias is not None and len(bias) != size:
            fresh = bias.mean() if self.bias_embedding is None else torch.as_tensor(self._initial_bias())
            table.resize_rows(bias, fresh.expand(size).reshape(size, *bias.shape[1:]))
        for module in filter(None, (self.embedding, self.bias_embedding)):
            setattr(module, "out_features" if isinstance(module, nn.Linear) else "num_embeddings", size)

    @torch.no_grad()
    def to_linear(self) -> nn.Linear:
        """A new ``Linear`` whose softmax is this layer's model."""
        require(self, not self.cosine, "cosine", "False to convert to a Linear", True)
        softcap = self._scoring(None).get("softcap")
        require(self, softcap is None, "softcap", "None to convert to a Linear", softcap)
        weight, bias = whole(self.weight), self._model_bias()
        linear = nn.Linear(self.in_features, self.num_classes, bias is not None, device="meta")
        linear.weight = nn.Parameter(weight / self.temperature)
        if bias is not None:
            linear.bias = nn.Parameter(bias.flatten().to(weight.dtype, copy=True))
        return linear

    @torch.no_grad()
    def load_linear(self, linear: nn.Linear) -> None:
        """Sets the parameters, a tied table too, so that this layer's model is the softmax of ``linear``."""
        require(self, not self.cosine, "cosine", "False to start from a Linear", True)
        weight, bias = table.writable(self, self.embedding), self._writable_bias()
        given, shape = whole(table.read(self, linear)), tuple(weight.shape)
        require(self, given.shape == shape, "the shape of linear.weight", str(shape), tuple(given.shape))
        offsets = self._own_bias(whole(table.read(self, linear, "bias")))
        require(self, bias is not None or offsets is None, "bias", "True to hold this Linear's model", False)
        overwrite(weight, lambda rows: rows.copy_(given * self.temperature))
        if bias is not None:
            overwrite(bias, lambda rows: _set_bias(rows, 0 if offsets is None else offsets))

    def extra_repr(self) -> str:
        shown = {name: getattr(self, name) for name in ("in_features", "num_samples", "group_size", "sparse")}
        usual = {"unique": False, "reduction": "mean", "ignore_index": -100, "cosine": False}
        shown |= {name: getattr(self, name) for name, value in usual.items() if getattr(self, name) != value}
        if self.log_temperature is not None:
            shown["learn_temperature"] = True
        elif self._temperature != 1:
            shown["temperature"] = self._temperature
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    # What the layers override.

    def _loss(self, operands: Operands, target: Tensor, candidates: Candidates, options: dict[str, Any]) -> Tensor:
        raise NotImplementedError

    def _drawn_loss(
        self,
        operands: Operands,
        target: Tensor,
        context: Tensor | None,
        generator: torch.Generator | None,
        options: dict[str, Any],
    ) -> Tensor:
        return self._loss(operands, target, self._draw(operands[0], target, context, generator), options)

    def _check_in_batch(self, sampler: Sampler) -> None:
        expected = (
            "one that does not put a row's own target among its samples (only SampledSoftmaxLoss corrects for that)"
        )
        require(self, False, "sampler", expected, type(sampler).__name__)

    def _scoring(self, exclude: Tensor | None) -> dict[str, Any]:
        """The keywords of every op."""
        return {"temperature": self.temperature, "cosine": self.cosine, "exclude": exclude}

    def _weighting(self, weight: Tensor, target_weight: Tensor | None) -> dict[str, Any]:
        """Those that a loss takes besides."""
        require(self, target_weight is None, "target_weight", "None, since only the softmax layers take it", "given")
        return {}

    def _first_scalars(self) -> list[tuple[Tensor | None, float]]:
        return [(self.log_temperature, math.log(self._temperature))]

    def _initial_bias(self) -> Tensor | float:
        return self._floored_log_q()

    def _model_bias(self) -> Tensor | None:
        """The bias with which the softmax of the scores is the model that the loss fits."""
        return whole(self.bias)

    def _own_bias(self, model_bias: Tensor | None) -> Tensor | None:
        """The inverse of ``_model_bias``."""
        return model_bias

    def _modelled(self, target: Tensor) -> Tensor:
        """The target, after checking that the model can give it."""
        return target

    # What they share.

    def _count_groups(self, input: Tensor) -> Any:
        rows = math.prod(input.shape[:-1])
        return 1 if self.group_size is None else torch.sym_max((rows + self.group_size - 1) // self.group_size, 1)

    def _draw(
        self, input: Tensor, target: Tensor, context: Tensor | None, generator: torch.Generator | None
    ) -> Candidates:
        return self.sampler(
            target,
            self.num_samples,
            groups=self._count_groups(input),
            unique=self.unique,
            context=context,
            multi_target=target.dim() == input.dim(),
            ignore_index=self.ignore_index,
            **({} if generator is None else {"generator": generator}),
        )

    def _operands(self, input: Tensor, modelled: bool = True) -> Operands:
        weight, size = self.weight, self.sampler.num_classes
        if size != weight.size(0):
            expected = f"the table's {weight.size(0)} (resize(sampler) changes them together)"
            require(self, False, "sampler.num_classes", expected, size)
        return input, whole(weight), self._model_bias() if modelled else whole(self.bias)

    def _before_sharding(self) -> None:
        way_out = "False under fully_shard, which reduces only dense gradients (a sharded layer keeps them sparse)"
        require(self, not self.sparse, "sparse", way_out, True)
        require(self, not getattr(self.embedding, "sparse", False), "embedding.sparse", way_out, True)

    def _is_stored(self) -> bool:
        """Only a parameter itself can take a sparse gradient."""
        return table.is_stored(self.embedding) and (self.bias_embedding is None or table.is_stored(self.bias_embedding))

    def _writable_bias(self) -> Tensor | None:
        if self.bias_embedding is not None:
            return table.writable(self, self.bias_embedding)
        return table.writable(self, self.embedding, "bias") if isinstance(self.embedding, nn.Linear) else None

    def _drawn_table(self, rows: Tensor) -> Tensor:
        return rows.normal_(0, 0.1 / math.sqrt(self.in_features))

    @torch.no_grad()
    def _initialize(self, wanted: Callable[[Tensor], bool], with_table: bool) -> None:
        bias = None if self.bias_embedding is None else table.writable(self, self.bias_embedding)
        if with_table:
            overwrite(table.writable(self, self.embedding), self._drawn_table)
        if bias is not None and wanted(bias) and not bias.is_meta:
            overwrite(bias, lambda rows: _set_bias(rows, self._initial_bias()))
        for scalar, first in self._first_scalars():
            if scalar is not None and wanted(scalar):
                scalar.fill_(first)

    def _log_q(self) -> Tensor:
        return self.sampler.log_prob(torch.arange(self.num_classes, device=next(self.embedding.parameters()).device))

    def _floored_log_q(self) -> Tensor:
        """A finite log q. All classes at the floor together have a millionth of the mass."""
        return self._log_q().clamp(min=math.log(1e-6 / self.num_classes))

    def _check_sampler(self, sampler: Sampler) -> None:
        require(self, isinstance(sampler, Sampler), "sampler", "a torch_sampled.Sampler", type(sampler).__name__)
        fits = self.group_size == 1 or not sampler.conditional
        require(self, fits, "group_size", "1 for a conditional sampler", self.group_size)
        if sampler.in_batch:
            self._check_in_batch(sampler)

    def _checked_temperature(self, value: float) -> float:
        require(self, not isinstance(value, Tensor), "temperature", "a number (see learn_temperature)", "a tensor")
        require(self, 0 < value < math.inf, "temperature", "finite and above 0", value)
        return value

    def _integer(self, name: str, value: int) -> int:
        require(self, hasattr(value, "__index__"), name, "an integer", repr(value))
        return operator.index(value)
