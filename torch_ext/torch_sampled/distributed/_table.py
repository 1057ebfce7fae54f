"""The parameters of a sharded layer, and the exact scores of one rank's classes."""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_sampled import _slices
from torch_sampled import functional as sampled
from torch_sampled._checks import require
from torch_sampled._compat.fsdp import Shardable
from torch_sampled._compat.trunks import Trunk
from torch_sampled._layers import table
from torch_sampled.distributed._batch import Batch, Excerpt
from torch_sampled.distributed._ranks import Ranks
from torch_sampled.distributed._slice import SliceSampler, as_slice

_SLICED = ("embedding.weight", "bias_embedding.weight", "sampler.counts")


def new_seed() -> int:
    return int(torch.randint(2**52, (), device="cpu"))  # Ranks share it as a float64.


def _mark_slices(layer: ShardedTable, state: dict[str, Any], prefix: str, _: Any) -> None:
    for name in _SLICED:
        if prefix + name in state:
            state[prefix + name] = layer._as_slice(state[prefix + name])


def _check_slices(layer: ShardedTable, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name in _SLICED:
        layer._check_slice(prefix + name, state.get(prefix + name))


class ShardedTable(Shardable):
    # Whether the loss fits p(c) ~ q(c) exp s(c). Such a loss needs log q to evaluate, and the others to train.
    _fits_ratio = False

    def __init__(
        self,
        in_features: int,
        counts: Any,
        num_samples: int = 256,
        *,
        group_size: int | None = 128,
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
        super().__init__()
        self.in_features, self.num_samples, self.group_size = in_features, num_samples, group_size
        self.sparse, self.reduction, self.ignore_index = sparse, reduction, ignore_index
        self.temperature, self.cosine = temperature, cosine
        self._ranks = Ranks(process_group)
        device = torch.get_default_device() if device is None else torch.device(device)

        def check() -> tuple[str, list[float]]:
            require(None, in_features >= 1, "in_features", "at least 1", in_features)
            require(None, num_samples >= 1, "num_samples", "at least 1", num_samples)
            require(None, group_size is None or group_size >= 1, "group_size", "None or at least 1", group_size)
            require(None, reduction in ("mean", "sum", "none"), "reduction", '"mean", "sum" or "none"', reduction)
            require(None, 0 < temperature < math.inf, "temperature", "finite and above 0", temperature)
            self.sampler = SliceSampler(counts, power, smoothing).to(device)
            text = f"{type(self).__name__}({in_features=}, {power=:g}, {smoothing=:g}, {bias=}, {dtype=}, "
            text += f"{temperature=:g}, {cosine=})"
            return text, [len(self.sampler.log_probs), self.sampler.log_mass]

        sizes, log_masses, *_ = self._ranks.agree(type(self).__name__, check, device)
        require(self, bool(log_masses.isfinite().any()), "a count", "above 0", "0 on all ranks")
        self._sizes: list[int] = sizes.long().tolist()
        self.num_classes = sum(self._sizes)
        self.classes = range(sum(self._sizes[: self._ranks.own]), sum(self._sizes[: self._ranks.own + 1]))
        self.embedding = table.new_table(len(self.classes), in_features, sparse, device=device, dtype=dtype)
        self.bias_embedding = (
            table.new_table(len(self.classes), 1, sparse, device=device, dtype=dtype) if bias else None
        )
        self.register_state_dict_post_hook(_mark_slices)
        self.register_load_state_dict_pre_hook(_check_slices)
        self._trunk = Trunk()
        _slices.register(self)
        self.reset_parameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_trunk": Trunk()})
        _slices.register(self)

    @property
    def weight(self) -> Tensor:
        """This rank's rows of the table, ``[len(classes), D]``."""
        return table.writable(self, self.embedding)

    @property
    def bias(self) -> Tensor | None:
        """``[len(classes), 1]``, or None."""
        return None if self.bias_embedding is None else table.writable(self, self.bias_embedding)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        if self.weight.is_meta:
            return
        # Slices must differ even if all ranks have one seed.
        generator = torch.Generator(self.weight.device).manual_seed(new_seed() + self._ranks.own)
        self.weight.normal_(0, 0.1 / math.sqrt(self.in_features), generator=generator)
        log_shares = self._ranks.share([self.sampler.log_mass], self.weight.device)[0].log_softmax(0)
        if self.bias is not None and self._fits_ratio:
            self.bias.fill_(-math.log(self.num_samples))
        elif self.bias is not None:
            self.bias[:, 0] = self._log_q(slice(None), log_shares).clamp_(min=math.log(1e-6 / self.num_classes))

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, num_classes={self.num_classes}, classes={self.classes}, "
            f"num_samples={self.num_samples}, group_size={self.group_size}, sparse={self.sparse}"
        )

    def _before_sharding(self) -> None:
        raise ValueError(
            f"{type(self).__name__}: fully_shard would mix the ranks' slices. Shard the rest of the model only, or "
            "give it the layer's parameters as ignored_params."
        )

    def _as_slice(self, tensor: Tensor) -> Tensor:
        return as_slice(tensor, self.classes, self.num_classes)

    def _check_slice(self, name: str, saved: object) -> None:
        """Catches the habit of saving on rank 0 and loading on all ranks, which slices of one size would hide."""
        offsets = getattr(saved, "global_offsets", None)
        if offsets is not None and offsets[0][0] != self.classes.start:
            raise ValueError(
                f"{type(self).__name__}: {name} is the slice from class {offsets[0][0]}, but this rank's is from class "
                f"{self.classes.start}. Use save_checkpoint and load_checkpoint."
            )

    def _scoring(self) -> dict[str, Any]:
        return {"temperature": self.temperature, "cosine": self.cosine}

    def _held(self, classes: Tensor) -> Tensor:
        """Each class's row in this slice, or -1."""
        elsewhere = (classes < self.classes.start) | (classes >= self.classes.stop)
        return (classes - self.classes.start).masked_fill(elsewhere, -1)

    def _log_q(self, held: Tensor | slice, log_shares: Tensor) -> Tensor:
        return self.sampler.log_probs[held] + log_shares[self._ranks.own].item()

    def _model_bias(self, batch: Batch) -> Tensor | None:
        """The bias with which the softmax of the scores is the model that the loss fits."""
        if not self._fits_ratio:
            return self.bias
        log_q = self._log_q(slice(None), batch.log_shares).to(batch.input.dtype).unsqueeze(1)
        return log_q if self.bias is None else self.bias + log_q

    def _exact_parts(self, batch: Batch, held: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's log-sum-exp over this slice, and its target's score, or 0 if that is not held here."""
        # Cross-entropy plus the target's score is the log-sum-exp, whichever class with q > 0 is the target.
        target = torch.where(held < 0, self.sampler.likeliest, held).masked_fill(~counted, -1)
        excerpt = Excerpt(self.weight, self.bias, self.sparse, target, target[:0])
        scores = excerpt.target_scores(batch.input, **self._scoring())
        if self._fits_ratio:
            scores = scores + self._log_q(target, batch.log_shares).to(scores)
        if self._fits_ratio and self.sampler.log_mass == -math.inf:
            return torch.full_like(scores, -math.inf), scores.masked_fill(held < 0, 0)
        options: dict[str, Any] = {"reduction": "none", "ignore_index": -1, "sparse": self.sparse, **self._scoring()}
        losses = sampled.full_cross_entropy(batch.input, self.weight, self._model_bias(batch), target, **options)
        return losses + scores, scores.masked_fill(held < 0, 0)
