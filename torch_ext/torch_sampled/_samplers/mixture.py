"""Samples from the batch, and from several samplers at once."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_sampled._checks import require
from torch_sampled._compat.compiler import draw, is_exporting, real_tensors, while_tracing
from torch_sampled._ops import ops
from torch_sampled._samplers.base import Request, Sampler, as_counts
from torch_sampled._samplers.fixed import UniformSampler, UnigramSampler
from torch_sampled._samplers.learned import LearnedUnigramSampler
from torch_sampled._samplers.lessons import can_learn
from torch_sampled._samplers.ranking import with_fresh_tables
from torch_sampled._samplers.state import refresh
from torch_sampled.functional._sampling import Candidates, as_candidates


@while_tracing
def _require_updated(batch: "InBatchSampler") -> None:
    with real_tensors():
        ops._require_updated(batch.frequencies._state["counts"])


def _mixed_draw(
    request: Request,
    parts: list[Sampler],
    shares: list[float],
    batch: "InBatchSampler | None" = None,
    pool: tuple[Tensor, Tensor] | tuple[None, None] = (None, None),
    evenly: int = 0,
) -> Candidates:
    """The union of the parts' draw with the ``pool`` of an in-batch part, and with ``evenly`` uniform samples."""
    size, (from_batch, batch_draws) = request.num_samples, pool
    drawn: list[Tensor] = []
    uniforms = []
    for part in parts:
        if drawn:
            uniforms.append(request.uniform(drawn[0]))
        drawn.append(request.ask(part, size).samples)
    unique = batch is not None or request.unique
    context = request.context_rows() if any(part.conditional for part in parts) and request.rows > 0 else None
    log_miss = 0.0
    if batch is not None and from_batch is not None and evenly:
        even = replace(request, num_samples=evenly, unique=False).call(ops.sample_uniform, batch.num_classes)
        from_batch = torch.cat([from_batch, even.samples], 1)
        log_miss = evenly * math.log1p(-1 / max(batch.num_classes, 2))

    def log_q(classes: Tensor) -> Tensor:
        in_batch = None if batch is None else batch.log_prob(classes)
        log_probs = [part.log_prob(classes, context) for part in parts]
        return ops._mixture_log_q(in_batch, batch_draws, log_probs, shares, size, unique, log_miss)

    return request.candidates(ops._mix_samples(from_batch, drawn, uniforms, shares, unique), log_q, unique)


def _batch_draw(
    request: Request, batch: "InBatchSampler", share: float, parts: list[Sampler], shares: list[float]
) -> Candidates:
    size, targets = request.num_samples, request.target_rows()
    require("MixtureSampler", size != 1 or not parts, "num_samples", "at least 2 with an in-batch part", size)
    slots = min(max(int(share * size + 0.5), 1), size - 1) if parts else size
    # The rows of a sequence are alike, so their negatives must come from elsewhere.
    groups = max(request.groups, 2) if len(request.leading) > 1 else request.groups
    if is_exporting():  # That graph will never learn.
        _require_updated(batch)
    elif not request.covering:
        batch._watch_updates()
    pool = draw(ops._batch_pool, targets, slots, groups, request.ignore_index, **request.source)
    uncovered = request.covering and not any(isinstance(part, UniformSampler) for part in parts)
    evenly = min((size + 3) // 4, batch.num_classes) if uncovered else 0
    drawn = _mixed_draw(replace(request, num_samples=size - slots, groups=groups), parts, shares, batch, pool, evenly)
    if groups == 1:
        return drawn
    window = min((request.rows + groups - 1) // groups, slots // max(targets.size(1), 1))
    return as_candidates(ops._with_nearby(*drawn[:3], targets, max(window, 1), request.ignore_index), True)


class _MayUseBatch(Sampler):
    def _covering_draw(self, request: Request) -> Candidates:
        if self.in_batch and type(self).forward is Sampler.forward:
            return self._draw(replace(request, target=with_fresh_tables(self, request.target), covering=True))
        return super()._covering_draw(request)


class InBatchSampler(_MayUseBatch):
    """The different ones among up to K of the batch's targets, taken at random and padded with -1.

    With m such targets from other rows, ``Q(c) = 1 - (1 - f(c)) ** m``, where f is the frequency in the data. It comes
    from ``counts``, or without them is learned over ``num_classes`` classes.

    The rows of a group may be one user's, and then do not follow f. So if there are several groups, those targets come
    from the others, and a group's own are certain, in slots of their own. A target with two or more leading dimensions
    always has several groups. A layer adds K / 4 uniform samples, for the classes that are never targets. A row's own
    target is among its samples, so only sampled softmax can use this sampler.
    """

    in_batch = True
    _draws_to_watch = 10

    def __init__(self, counts: Any = None, *, num_classes: int | None = None, decay: float = 1.0) -> None:
        frequencies: Sampler
        if counts is not None and num_classes is None and decay == 1:
            frequencies, self._draws_to_watch = UnigramSampler(counts, power=1.0), 0
        elif counts is None and num_classes is not None:
            frequencies = LearnedUnigramSampler(num_classes, power=1.0, decay=decay)
        else:
            raise ValueError("InBatchSampler: give either counts, or num_classes and perhaps decay.")
        super().__init__(frequencies.num_classes)
        self.frequencies = frequencies

    def update(self, target: Tensor, **batch: Any) -> None:
        self.frequencies.update(target, **batch)

    @property
    def _learns(self) -> bool:
        return type(self).update is not InBatchSampler.update

    def _watch_updates(self) -> None:
        if not torch.compiler.is_compiling() and self._draws_to_watch:
            if self._draws_to_watch == 1:
                _require_updated(self)
            self._draws_to_watch -= 1

    def _draw(self, request: Request) -> Candidates:
        return _batch_draw(request, self, 1.0, [], [])

    def _log_prob(self, classes: Tensor, context: Tensor | None) -> Tensor:
        return self.frequencies._log_prob(classes, None)


class MixtureSampler(_MayUseBatch):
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

    @property
    def _learns(self) -> bool:
        return type(self).update is not MixtureSampler.update

    def _steady(self) -> Sampler | None:
        parts = [part._independent()._steady() for part in self._parts()]
        if any(part is None for part in parts):
            return None
        return parts[0] if can_learn(self) else self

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
                return _batch_draw(request, part, shares.pop(at), parts, shares)
        return _mixed_draw(request, parts, shares)
