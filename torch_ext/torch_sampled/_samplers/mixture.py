"""Samples from the batch, and from several samplers at once."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_sampled._checks import require
from torch_sampled._ops import ops
from torch_sampled._samplers.base import Request, Sampler, as_counts
from torch_sampled._samplers.fixed import UnigramSampler
from torch_sampled._samplers.learned import LearnedUnigramSampler
from torch_sampled._samplers.state import refresh
from torch_sampled.functional._sampling import Candidates


def _mixed_draw(
    request: Request, batch: "InBatchSampler | None", batch_share: float, parts: list[Sampler], shares: list[float]
) -> Candidates:
    size, from_batch, batch_draws = request.num_samples, None, None
    if batch is not None:
        batch._watch_updates()
        targets = request.target_rows()
        from_batch, batch_draws = ops._batch_samples(targets, size, batch_share, request.groups, request.ignore_index)
        size -= from_batch.size(1)
    drawn: list[Tensor] = []
    uniforms = []
    for part in parts:
        if drawn:
            uniforms.append(request.uniform(drawn[0]))
        drawn.append(request.ask(part, size))
    unique = batch is not None or request.unique
    context = request.context_rows() if any(part.conditional for part in parts) and request.rows > 0 else None

    def log_q(classes: Tensor) -> Tensor:
        in_batch = None if batch is None else batch.log_prob(classes)
        log_probs = [part.log_prob(classes, context) for part in parts]
        return ops._mixture_log_q(in_batch, batch_draws, log_probs, shares, size, unique)

    return request.candidates(ops._mix_samples(from_batch, drawn, uniforms, shares, unique), log_q, unique)


class InBatchSampler(Sampler):
    """The different targets of a group's first K rows that count, padded with -1.

    With m such rows, ``Q(c) = 1 - (1 - f(c)) ** (m - 1)``, where f is the frequency in the data. It comes from
    ``counts``, or without them is estimated by ``update`` over ``num_classes`` classes. A row's own target is among
    its samples, so only sampled softmax with ``remove_hits`` can use this sampler.
    """

    in_batch = True
    _draws_to_watch = 10

    def __init__(self, counts: Any = None, *, num_classes: int | None = None, decay: float = 1.0) -> None:
        frequencies: Sampler
        if counts is not None and num_classes is None and decay == 1:
            frequencies = UnigramSampler(counts, power=1.0)
        elif counts is None and num_classes is not None:
            frequencies = LearnedUnigramSampler(num_classes, power=1.0, decay=decay)
        else:
            raise ValueError("InBatchSampler: give either counts, or num_classes and perhaps decay.")
        super().__init__(frequencies.num_classes)
        self.frequencies = frequencies

    def update(self, target: Tensor, **batch: Any) -> None:
        self.frequencies.update(target, **batch)

    def _watch_updates(self) -> None:
        if not torch.compiler.is_compiling() and self._draws_to_watch:
            self._draws_to_watch -= 1
            if not self._draws_to_watch:
                ops._warn_if_never_updated(self.frequencies._state["counts"])

    def _draw(self, request: Request) -> Candidates:
        return _mixed_draw(request, self, 1.0, [], [])

    def _log_prob(self, classes: Tensor, context: Tensor | None) -> Tensor:
        return self.frequencies._log_prob(classes, None)


class MixtureSampler(Sampler):
    """Combines samplers: each slot picks its part at random, and ``Q = K * sum of weight * q``.

    ``weights`` are scaled to sum to 1, and are equal by default. An :class:`InBatchSampler` among the parts gets its
    share of the slots. With one, or with ``unique=True``, repeats are removed from the union, which -1 pads, and
    ``Q = 1 - product of (1 - Q of a part)``.

    Example:
        >>> import torch, torch_sampled as ts
        >>> sampler = ts.MixtureSampler([ts.UnigramSampler([1, 0]), ts.UniformSampler(2)])
        >>> sampler.log_prob(torch.arange(2)).exp()
        tensor([0.7500, 0.2500], dtype=torch.float64)
    """

    def __init__(self, samplers: Sequence[Sampler], weights: Any = None) -> None:
        sizes = [sampler.num_classes for sampler in samplers]
        if len(set(sizes)) != 1:
            raise ValueError(f"MixtureSampler: samplers must have one number of classes, but they have {sizes}.")
        super().__init__(sizes[0])
        self.samplers = nn.ModuleList(samplers)
        in_batch = [sampler for sampler in samplers if sampler.in_batch]
        if len(in_batch) > 1 or not all(isinstance(sampler, InBatchSampler) for sampler in in_batch):
            raise ValueError(
                "MixtureSampler: one part at most may be in-batch, and it must be an InBatchSampler itself."
            )
        self.in_batch = bool(in_batch)
        self.conditional = any(sampler.conditional for sampler in samplers)
        self.needs_weights = any(sampler.needs_weights for sampler in samplers)
        self._set_state(weights=as_counts([1] * len(sizes) if weights is None else weights))

    def update(self, target: Tensor, **batch: Any) -> None:
        for sampler in self._parts():
            sampler.update(target, **batch)

    def _parts(self) -> list[Sampler]:
        return cast(list[Sampler], list(self.samplers))

    def _derive(self, state: dict[str, Tensor]) -> list[Tensor]:
        weights = state["weights"].tolist()
        fit = state["weights"].shape == (len(self.samplers),) and all(0 < weight < math.inf for weight in weights)
        require(self, fit, "weights", f"{len(self.samplers)} finite numbers above 0", weights)
        self._shares = [weight / sum(weights) for weight in weights]
        return []

    def _log_prob(self, classes: Tensor, context: Tensor | None) -> Tensor:
        refresh(self)
        return ops._mixed_log_prob([part.log_prob(classes, context) for part in self._parts()], self._shares)

    def _draw(self, request: Request) -> Candidates:
        refresh(self)
        parts, shares = self._parts(), list(self._shares)
        for at, part in enumerate(self._parts()):
            if isinstance(part, InBatchSampler):
                del parts[at]
                return _mixed_draw(request, part, shares.pop(at), parts, shares)
        return _mixed_draw(request, None, 0.0, parts, shares)
