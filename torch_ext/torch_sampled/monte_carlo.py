"""Monte Carlo estimators, samplers and Markov chains, batched over tensors on any device.

A log-density maps points ``[n, ...]`` to ``[n]``. It is ``-inf`` outside its support; NaN and ``+inf`` are errors.
The samplers and chains take unnormalised ones. Each estimator says which of its own must be normalised.

``generator`` seeds the draws made here. A callable that draws needs its own, which may be the same one. Callables must
not change their argument in place.

Estimates are differentiable, and are summed in float64 where the device has it. Rejection sampling and the chains run
under ``torch.no_grad()``. An exception in a callable reaches you unchanged, and Ctrl-C stops a chain at its next step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Generator, Tensor

from torch_sampled._extension import native

__all__ = [
    "Chains",
    "Estimate",
    "ImportanceEstimate",
    "RejectionSamples",
    "box_muller",
    "candidate_conditional",
    "categorical",
    "expectation",
    "gibbs",
    "importance_estimate",
    "integrate",
    "inverse_transform",
    "metropolis_hastings",
    "rejection_sample",
    "two_proposal_estimate",
]

_native = native.monte_carlo
_Function = Callable[[Tensor], Tensor]
_Numbers = Tensor | Sequence[float] | float
_Device = torch.device | str | None


@dataclass(frozen=True, eq=False)
class Estimate:
    """An average and its standard error, which is NaN for one draw."""

    mean: Tensor
    stderr: Tensor


@dataclass(frozen=True, eq=False)
class ImportanceEstimate(Estimate):
    """With weights ``w = p / q``, ``ess = sum(w)**2 / sum(w**2)`` and ``log_z = log(mean(w))``."""

    ess: Tensor
    log_z: Tensor


@dataclass(frozen=True, eq=False)
class RejectionSamples:
    """Draws ``[num_samples, ...]``, and the share of all proposals that passed the test."""

    samples: Tensor
    acceptance_rate: float


@dataclass(frozen=True, eq=False)
class Chains:
    """The states ``[steps, chains, dim]`` after burn-in, and each chain's acceptance rate ``[chains]``.

    The diagnostics are computed when first read. They need four steps, and are NaN for a constant coordinate. They use
    the draws themselves, not their ranks, so the target needs a finite variance.
    """

    samples: Tensor
    acceptance_rate: Tensor

    @cached_property
    def r_hat(self) -> Tensor:
        """Split R-hat ``[dim]``: near 1 when the halves of all chains agree."""
        return _native.r_hat(self.samples)

    @cached_property
    def ess(self) -> Tensor:
        """The number of independent draws ``[dim]`` that would estimate the mean as well as all chains do."""
        return _native.ess(self.samples)


def _layout(
    size: int | Sequence[int], dtype: torch.dtype | None, device: _Device, generator: Generator | None
) -> tuple[Sequence[int], torch.dtype, torch.device]:
    if device is None:
        device = torch.get_default_device() if generator is None else generator.device
    return (size if isinstance(size, Sequence) else [size], dtype or torch.get_default_dtype(), torch.device(device))


def expectation(values: Tensor) -> Estimate:
    """Averages independent draws ``[n, ...]``. The standard error is ``values.std(0) / sqrt(n)``."""
    return Estimate(*_native.expectation(values))


def integrate(
    f: _Function, low: _Numbers, high: _Numbers, num_samples: int, *, generator: Generator | None = None
) -> Estimate:
    """Integrates ``f`` over a box, as its volume times the average of ``f`` at uniform points.

    Args:
        f: maps all the points ``[num_samples, *shape]`` to ``[num_samples, ...]``.
        low, high: the corners, which broadcast to the ``shape`` of a point. The points take their dtype and
            device from whichever is a tensor.

    Example:
        >>> import torch, torch_sampled as ts
        >>> area = ts.monte_carlo.integrate(torch.sin, 0.0, torch.pi, 100_000)
        >>> round(area.mean.item(), 1)
        2.0
    """
    tensors = [corner for corner in (low, high) if isinstance(corner, Tensor)]
    dtype = next((corner.dtype for corner in tensors if corner.is_floating_point()), None)
    _, dtype, device = _layout((), dtype, tensors[0].device if tensors else None, generator)
    corners = [c if isinstance(c, Tensor) else torch.tensor(c, dtype=dtype, device=device) for c in (low, high)]
    return Estimate(*_native.integrate(f, *corners, num_samples, generator))


def importance_estimate(
    values: Tensor, log_p: Tensor, log_q: Tensor, *, self_normalize: bool = False
) -> ImportanceEstimate:
    """Estimates the expectation of f under p from n draws of q: ``(w * values).mean(0)`` with ``w = p / q``.

    Both p and q must be normalised, unless ``self_normalize`` is set.

    Args:
        values: f at the draws, ``[n, *batch, ...]``. It is not read where p is 0.
        log_p, log_q: the log-densities at the draws, ``[n, *batch]``. If q is normalised, ``log_z``
            estimates the log of p's normaliser.
        self_normalize: divide by ``w.mean(0)``, so that neither density need be normalised. The price is a
            bias of order 1 / n.
    """
    return ImportanceEstimate(*_native.importance_estimate(values, log_p, log_q, self_normalize))


def two_proposal_estimate(
    values: Tensor, log_p: Tensor, log_q: Tensor, normalizer_log_p: Tensor, normalizer_log_q: Tensor
) -> ImportanceEstimate:
    """:func:`importance_estimate`, divided by a normaliser from independent draws of a second proposal.

    The first proposal can then follow ``p |f|`` and the second p. Both proposals must be normalised, and p need not
    be. ``stderr`` covers both sets of draws, ``ess`` describes the first and ``log_z`` the second.

    Args:
        normalizer_log_p, normalizer_log_q: p and the second proposal at its draws, ``[m, *batch]``.
    """
    return ImportanceEstimate(*_native.two_proposal_estimate(values, log_p, log_q, normalizer_log_p, normalizer_log_q))


def inverse_transform(
    inverse_cdf: _Function,
    size: int | Sequence[int],
    *,
    dtype: torch.dtype | None = None,
    device: _Device = None,
    generator: Generator | None = None,
) -> Tensor:
    """Returns ``inverse_cdf(torch.rand(size))``, with float32 or float64 uniforms that are never 0 or 1."""
    return _native.inverse_transform(inverse_cdf, *_layout(size, dtype, device, generator), generator)


def categorical(weights: Tensor | Sequence[float], num_samples: int, *, generator: Generator | None = None) -> Tensor:
    """Draws indices ``[..., num_samples]`` with replacement, in proportion to ``weights [..., V]``.

    It inverts their running sums. The weights need not sum to 1, and a zero is never drawn.
    """
    if not isinstance(weights, Tensor):
        weights = torch.tensor(weights, dtype=torch.float64, device=generator.device if generator else None)
    return _native.categorical(weights, num_samples, generator)


def box_muller(
    size: int | Sequence[int],
    *,
    dtype: torch.dtype | None = None,
    device: _Device = None,
    generator: Generator | None = None,
) -> Tensor:
    """Draws float32 or float64 standard normals, in pairs ``sqrt(-2 log u) (cos 2 pi v, sin 2 pi v)``."""
    return _native.box_muller(*_layout(size, dtype, device, generator), generator)


def rejection_sample(
    log_p: _Function,
    propose: Callable[[int], Tensor],
    log_q: _Function | None,
    log_bound: float,
    num_samples: int,
    *,
    min_acceptance: float = 1e-4,
    generator: Generator | None = None,
) -> RejectionSamples:
    """Draws exactly from p, by keeping each draw of q with probability ``p / (bound * q)``.

    Args:
        propose: maps n to n draws of q, ``[n, ...]``.
        log_q: their log-density. None means 0, which suits a uniform proposal.
        log_bound: at least ``log_p - log_q`` everywhere.
        min_acceptance: the lowest rate to put up with, judged after ``30 / min_acceptance`` proposals.

    Raises:
        ValueError: if a proposal breaks the bound, or too few are accepted.
    """
    return RejectionSamples(
        *_native.rejection_sample(log_p, propose, log_q, log_bound, num_samples, min_acceptance, generator)
    )


def metropolis_hastings(
    log_p: _Function,
    initial: Tensor,
    num_steps: int,
    *,
    step_size: _Numbers = 1.0,
    burn_in: int = 0,
    proposal: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None,
    generator: Generator | None = None,
) -> Chains:
    """Runs chains that move from x to a proposed y with chance ``min(1, p(y) q(x|y) / (p(x) q(y|x)))``.

    Args:
        initial: the starts ``[chains, dim]``, inside the support.
        num_steps: the steps to keep, after ``burn_in`` that are dropped.
        step_size: the standard deviation of the Gaussian random walk. It broadcasts to ``[chains, dim]``.
        proposal: replaces the random walk. It maps x to y and ``log q(x | y) - log q(y | x)``, ``[chains]``.
            The state may then be of any real dtype.
    """
    if not isinstance(step_size, Tensor):
        step_size = torch.tensor(step_size, dtype=torch.float64, device="cpu")
    return Chains(*_native.metropolis_hastings(log_p, initial, num_steps, step_size, burn_in, proposal, generator))


def gibbs(conditionals: Sequence[_Function], initial: Tensor, num_steps: int, *, burn_in: int = 0) -> Chains:
    """Runs chains whose step is ``for i in range(dim): state[:, i] = conditionals[i](state)``.

    Args:
        conditionals: one per coordinate. Each maps the state ``[chains, dim]`` to a draw ``[chains]`` of its
            coordinate given the others. They make every draw, so theirs are the generators to seed.
        initial: the starts ``[chains, dim]``.
        num_steps: the sweeps to keep, after ``burn_in`` that are dropped.
    """
    return Chains(*_native.gibbs(tuple(conditionals), initial, num_steps, burn_in))


def candidate_conditional(
    log_p: _Function, index: int, candidates: Tensor, *, generator: Generator | None = None
) -> _Function:
    """Makes a conditional for :func:`gibbs` that picks coordinate ``index`` among candidates, by density.

    It is exact for a discrete coordinate whose values are all listed. A continuous one needs an even grid.

    Args:
        log_p: the joint log-density, called on ``[chains * M, dim]``.
        candidates: ``[M]`` or ``[chains, M]``.
    """
    return partial(_native.pick_candidate, log_p, index, candidates, generator)
