"""Draws from the three fixed distributions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sampled._checks import require
from torch_sampled._compat.compiler import draw
from torch_sampled._ops import ops
from torch_sampled._process import default_stream


class Candidates(NamedTuple):
    """A draw, with what a loss needs to correct for it. Q(c) is the expected count of class c in a group's draw.

    Attributes:
        samples: ``[groups, K]``; -1 is an empty slot.
        sample_log_q: ``[groups, K]``, float64.
        target_log_q: the shape of the target, float64; 0 where the target is ignored.
        unique: whether a group holds no class twice.
    """

    samples: Tensor
    sample_log_q: Tensor
    target_log_q: Tensor
    unique: bool = False


def as_candidates(drawn: Sequence[Tensor], unique: bool) -> Candidates:
    """A sampling op's results. The samples carry the flag too, for a loss that is given the tensors one by one."""
    samples, sample_log_q, target_log_q = drawn
    if unique:
        if torch.compiler.is_dynamo_compiling():  # That of torch 2.11 sets no attribute on one of several results.
            samples = samples.view_as(samples)
        samples._sampled_unique = True  # type: ignore[attr-defined]
    return Candidates(samples, sample_log_q, target_log_q, unique)


def given_draw(op: str, samples: Tensor | Candidates, *log_qs: Any) -> Candidates:
    """A function's ``samples`` and the log Q that follow it, of which a whole draw needs none."""
    if isinstance(samples, Candidates):
        alone = all(log_q is None or log_q is ... for log_q in log_qs)
        require(op, alone, "log Q", "left out beside a whole draw", "given")
        return samples
    require(op, all(log_q is not ... for log_q in log_qs), "samples", "a whole draw, or come with log Q", "alone")
    return Candidates._make([*(samples, *log_qs, None, None)[:3], getattr(samples, "_sampled_unique", False)])


def alias_table(counts: Tensor, power: float = 0.75, smoothing: float = 0.0) -> tuple[Tensor, Tensor]:
    """Prepares ``q ~ (counts + smoothing) ** power`` for :func:`sample_unigram`: the table, and ``log q``.

    A class whose smoothed count is 0 is never drawn, whatever the power.
    """
    return ops.alias_table(counts, power, smoothing)


def sample_unigram(
    target: Tensor,
    table: Tensor,
    log_probs: Tensor,
    num_samples: int,
    *,
    groups: int = 1,
    unique: bool = False,
    multi_target: bool = False,
    ignore_index: int = -100,
    stream: int | None = None,
    generator: torch.Generator | None = None,
) -> Candidates:
    """Draws from the distribution that :func:`alias_table` prepared, in O(1) a sample.

    Args:
        target: the classes whose log Q is wanted. Each element is a row.
        num_samples: K, the size of a group's draw.
        groups: independent draws. Row i of N uses group ``i * groups // N``.
        unique: draw until a group has K different classes. If that took T tries, ``Q = 1 - (1 - q) ** T``. That is
            TensorFlow's approximation: close at K = 64, and visibly biased at K = 2. Q is 1 when every possible class
            is drawn.
        multi_target: the target's last dimension holds several targets of one row.
        ignore_index: a target that needs no log Q.
        stream: different streams draw differently from one seed. None is the rank in torch.distributed, or 0.
        generator: the source of the one seed that a call takes.
    """
    drawn = draw(
        ops.sample_unigram,
        target,
        table,
        log_probs,
        num_samples,
        groups=groups,
        unique=unique,
        multi_target=multi_target,
        ignore_index=ignore_index,
        stream=default_stream() if stream is None else stream,
        generator=generator,
    )
    return as_candidates(drawn, unique)


def sample_log_uniform(
    target: Tensor,
    num_classes: int,
    num_samples: int,
    *,
    groups: int = 1,
    unique: bool = False,
    multi_target: bool = False,
    ignore_index: int = -100,
    stream: int | None = None,
    generator: torch.Generator | None = None,
) -> Candidates:
    """Draws from ``q(c) = log((c + 2) / (c + 1)) / log(V + 1)``, with the arguments of :func:`sample_unigram`."""
    drawn = draw(
        ops.sample_log_uniform,
        target,
        num_classes,
        num_samples,
        groups=groups,
        unique=unique,
        multi_target=multi_target,
        ignore_index=ignore_index,
        stream=default_stream() if stream is None else stream,
        generator=generator,
    )
    return as_candidates(drawn, unique)


def sample_uniform(
    target: Tensor,
    num_classes: int,
    num_samples: int,
    *,
    groups: int = 1,
    unique: bool = False,
    multi_target: bool = False,
    ignore_index: int = -100,
    stream: int | None = None,
    generator: torch.Generator | None = None,
) -> Candidates:
    """Draws from ``q(c) = 1 / V``, with the arguments of :func:`sample_unigram`."""
    drawn = draw(
        ops.sample_uniform,
        target,
        num_classes,
        num_samples,
        groups=groups,
        unique=unique,
        multi_target=multi_target,
        ignore_index=ignore_index,
        stream=default_stream() if stream is None else stream,
        generator=generator,
    )
    return as_candidates(drawn, unique)
