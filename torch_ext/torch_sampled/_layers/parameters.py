"""A layer's table, bias and temperature: how they start, grow and are written to."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_sampled._checks import require
from torch_sampled._compat.adapters import follow_adapters
from torch_sampled._compat.compiler import Enrolled
from torch_sampled._compat.fsdp import Shardable
from torch_sampled._compat.loaders import INITIALIZED
from torch_sampled._dtensor import is_spread, overwrite, whole
from torch_sampled._layers import table
from torch_sampled._samplers.base import Sampler
from torch_sampled._samplers.home import called_at_home


def _set_bias(bias: Tensor, values: Tensor | float) -> None:
    bias.view(-1)[:] = values


class LayerParameters(Shardable, Enrolled):
    in_features: int
    num_classes: int
    cosine: bool
    _temperature: float

    def _make_parameters(
        self,
        sampler: Sampler,
        embedding: nn.Embedding | None,
        bias: bool,
        sparse: bool | None,
        learn_temperature: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        self._tied = embedding is not None
        self.sparse = sparse if sparse is not None else getattr(embedding, "sparse", False)

        if embedding is None:
            embedding = table.new_table(self.num_classes, self.in_features, self.sparse, device=device, dtype=dtype)
        if isinstance(embedding, nn.Linear):
            table.require_plain(self, embedding)
        (rows, columns), weight = table.rows_and_columns(embedding), next(embedding.parameters())
        cure = f"the table's {rows} rows (give the sampler that many classes: spare rows take a count of 0)"
        require(self, self.num_classes == rows, "sampler.num_classes", cure, self.num_classes)
        require(self, self.in_features == columns, "in_features", f"the table's {columns} columns", self.in_features)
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
            follow_adapters(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._tied:
            follow_adapters(self)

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
        super().__setattr__(name, value)

    @property
    def weight(self) -> Tensor:
        """The table, ``[V, D]``."""
        return table.read(self, self.embedding)

    @property
    def bias(self) -> Tensor | None:
        """The bias: ``[V, 1]``, a Linear's ``[V]``, or None."""
        if (own := self.bias_embedding) is not None:
            return table.read(self, own)
        return table.read(self, self.embedding, "bias") if isinstance(self.embedding, nn.Linear) else None

    @property
    def temperature(self) -> Tensor | float:
        """What the dot products are divided by. It can be set, also where it is learned."""
        return self._temperature if self.log_temperature is None else whole(self.log_temperature).exp()

    def reset_parameters(self) -> None:
        """Gives the parameters their first values. A tied table stays as it is."""
        self._initialize(lambda parameter: True, with_table=not self._tied)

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
    def load_linear(self, linear: nn.Linear) -> None:
        """Sets the parameters, a tied table too, so that this layer's model is the softmax of ``linear``."""
        require(self, not self.cosine, "cosine", "False to start from a Linear", True)
        table.require_plain(self, linear)
        weight, bias = table.writable(self, self.embedding), self._writable_bias()
        given, shape = whole(table.read(self, linear)), tuple(weight.shape)
        require(self, given.shape == shape, "the shape of linear.weight", str(shape), tuple(given.shape))
        offsets = self._own_bias(whole(table.read(self, linear, "bias")))
        require(self, bias is not None or offsets is None, "bias", "True to hold this Linear's model", False)
        overwrite(weight, lambda rows: rows.copy_(given * self.temperature))
        if bias is not None:
            overwrite(bias, lambda rows: _set_bias(rows, 0 if offsets is None else offsets))

    # What the layers override.

    def _check_sampler(self, sampler: Sampler) -> None:
        raise NotImplementedError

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

    # What they share.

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
        classes = torch.arange(self.num_classes, device=next(self.embedding.parameters()).device)
        return called_at_home(self.sampler.log_prob, classes)

    def _floored_log_q(self) -> Tensor:
        """A finite log q. All classes at the floor together have a millionth of the mass."""
        return self._log_q().clamp(min=math.log(1e-6 / self.num_classes))

    def _checked_temperature(self, value: float) -> float:
        require(self, not isinstance(value, Tensor), "temperature", "a number (see learn_temperature)", "a tensor")
        require(self, 0 < value < math.inf, "temperature", "finite and above 0", value)
        return value
