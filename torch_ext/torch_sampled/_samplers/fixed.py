"""Samplers that never change."""

from typing import Any

import torch
from torch import Tensor

from torch_sampled._ops import ops
from torch_sampled._samplers.base import Request, Sampler, as_counts
from torch_sampled.functional._sampling import Candidates


class UnigramSampler(Sampler):
    """Draws frequent classes more often: ``q ~ (counts + smoothing) ** power``, by the alias method.

    Args:
        counts: how often each class is a target, by its id, as a list, an array, a Series or a tensor.
        power: under 1, it gives rare classes more draws.
        smoothing: added to every count. The sampler never draws a zero, but a layer does, as if it were uniform.

    Example:
        >>> import torch, torch_sampled as ts
        >>> sampler = ts.UnigramSampler([6, 3, 1], power=1)
        >>> sampler.log_prob(torch.arange(3)).exp()
        tensor([0.6000, 0.3000, 0.1000], dtype=torch.float64)
        >>> sampler(torch.tensor([0, 2, 1, 0]), 5, groups=2).samples.shape
        torch.Size([2, 5])
    """

    def __init__(self, counts: Any, power: float = 0.75, smoothing: float = 0.0) -> None:
        counts = as_counts(counts)
        super().__init__(len(counts))
        self._set_state(counts=counts, power=power, smoothing=smoothing)

    def _derive(self, state: dict[str, Tensor]) -> list[Tensor]:
        counts = state["counts"]
        self._require_classes("counts", counts)
        if counts.is_meta:
            return list(ops.alias_table(counts))
        return list(ops.alias_table(counts, state["power"].item(), state["smoothing"].item()))

    def _draw(self, request: Request) -> Candidates:
        return request.call(ops.sample_unigram, *self._tables)

    def _log_prob(self, classes: Tensor, context: Tensor | None) -> Tensor:
        return self._tables[1][classes]


class LogUniformSampler(Sampler):
    """``q(c) = log((c + 2) / (c + 1)) / log(V + 1)``, which suits ids in order of falling frequency.

    With other ids it wastes samples, and warns. Use :class:`UnigramSampler` for those.
    """

    _targets_to_watch = 1024

    def _draw(self, request: Request) -> Candidates:
        drawn = request.call(ops.sample_log_uniform, self.num_classes)
        if not torch.compiler.is_compiling() and self._targets_to_watch:
            self._targets_to_watch = ops._watch_order(
                request.target, self.num_classes, request.ignore_index, self._targets_to_watch
            )
        return drawn

    def _steady(self) -> None:
        return None

    def _log_prob(self, classes: Tensor, context: Tensor | None) -> Tensor:
        return ops._log_uniform_log_prob(classes, self.num_classes)


class UniformSampler(Sampler):
    """``q(c) = 1 / V``."""

    def _draw(self, request: Request) -> Candidates:
        return request.call(ops.sample_uniform, self.num_classes)

    def _steady(self) -> None:
        return None

    def _log_prob(self, classes: Tensor, context: Tensor | None) -> Tensor:
        return -torch.full_like(classes, self.num_classes, dtype=torch.float64).log()
