"""Sampled softmax in plain PyTorch, written in each way that might be the fastest."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor
from workloads import Batch, Loss, Problem

Rows = tuple[Tensor, Tensor]  # Gathered weights and biases.


def _gather(problem: Problem, ids: Tensor, sparse: bool) -> Rows:
    if sparse:
        return F.embedding(ids, problem.weight, sparse=True), F.embedding(ids, problem.bias, sparse=True)[..., 0]
    flat = ids.flatten()
    return problem.weight.index_select(0, flat).view(*ids.shape, -1), problem.bias.index_select(0, flat).view(ids.shape)


def _logits(input: Tensor, rows: Rows, log_q: Tensor, elementwise: bool) -> Tensor:
    weight, offsets = rows[0], (rows[1] - log_q).to(input.dtype)
    if elementwise:
        return (weight * input[:, None]).sum(2) + offsets
    if len(weight) == 1:
        return torch.addmm(offsets, input, weight.squeeze(0).T)
    return torch.baddbmm(offsets[:, None], input.unflatten(0, (len(weight), -1)), weight.mT).flatten(0, 1)


def _by_logsumexp(input: Tensor, samples: Rows, targets: Rows, batch: Batch) -> Tensor:
    own = (input * targets[0]).sum(1) + targets[1] - batch.target_log_q
    return F.softplus(_logits(input, samples, batch.sample_log_q, False).logsumexp(1) - own).mean()


def _by_cross_entropy(input: Tensor, samples: Rows, targets: Rows, batch: Batch) -> Tensor:
    own = (input * targets[0]).sum(1) + targets[1] - batch.target_log_q
    logits = torch.cat([own[:, None], _logits(input, samples, batch.sample_log_q, False)], 1)
    return F.cross_entropy(logits, torch.zeros_like(batch.target))


def _two_gathers(arithmetic: Callable[..., Tensor], sparse: bool, problem: Problem, batch: Batch) -> Tensor:
    return arithmetic(
        problem.input, _gather(problem, batch.samples, sparse), _gather(problem, batch.target, sparse), batch
    )


def _one_gather(elementwise: bool, input: Tensor, rows: Rows, batch: Batch) -> Tensor:
    log_q = torch.cat([batch.target_log_q[:, None], batch.sample_log_q], 1)
    return F.cross_entropy(_logits(input, rows, log_q, elementwise), torch.zeros_like(batch.target))


def _with_target(arithmetic: Callable[..., Tensor], sparse: bool, problem: Problem, batch: Batch) -> Tensor:
    """With a draw for each row, the target can be gathered with the samples."""
    ids = torch.cat([batch.target[:, None], batch.samples], 1)
    return arithmetic(problem.input, _gather(problem, ids, sparse), batch)


def peers(per_row: bool) -> dict[str, Loss]:
    """The compiler takes no sparse embedding, so a sparse peer compiles what follows its gathers."""
    torch.compiler.reset()
    if per_row:
        return {
            "eager sparse": partial(_with_target, partial(_one_gather, False), True),
            "compiled sparse": partial(_with_target, torch.compile(partial(_one_gather, True)), True),
            "eager dense": partial(_with_target, partial(_one_gather, False), False),
            "compiled dense": torch.compile(partial(_with_target, partial(_one_gather, True), False)),
        }
    return {
        "eager sparse": partial(_two_gathers, _by_cross_entropy, True),
        "eager sparse, logsumexp": partial(_two_gathers, _by_logsumexp, True),
        "compiled sparse": partial(_two_gathers, torch.compile(_by_logsumexp), True),
        "eager dense": partial(_two_gathers, _by_cross_entropy, False),
        "compiled dense": torch.compile(partial(_two_gathers, _by_logsumexp, False)),
    }
