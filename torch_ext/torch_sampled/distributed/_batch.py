"""The rows of all ranks, as one rank's slice of the table sees them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_sampled import functional as sampled
from torch_sampled._checks import require
from torch_sampled._ops import ops
from torch_sampled.functional._sampling import Candidates


def check_ids(name: str, ids: Tensor, device: torch.device, num_classes: int, spare: int) -> None:
    require(None, ids.device == device, name, f"on {device}", f"on {ids.device}")
    ops._checked_classes(ids.masked_fill(ids.long() == spare, 0), num_classes, name)


def describe(candidates: Candidates, target: Tensor, num_classes: int, ignore_index: int, corrected: bool) -> str:
    """Checks candidates, and gives a text that differs between ranks whose samples do."""
    samples, sample_log_q, target_log_q, unique = candidates
    check_ids("samples", samples, target.device, num_classes, -1)
    shape = list(samples.shape)
    require(
        None, len(shape) == 1 or (len(shape) == 2 and shape[0] >= 1), "the shape of samples", "[K] or [G, K]", shape
    )
    for name, log_q, ids, spare in (
        ("sample_log_q", sample_log_q, samples, -1),
        ("target_log_q", target_log_q, target, ignore_index),
    ):
        require(None, log_q.shape == ids.shape, f"the shape of {name}", str(list(ids.shape)), list(log_q.shape))
        wrong = ids[log_q.isneginf() & (ids != spare)]
        if corrected and len(wrong) > 0:
            raise ValueError(f"{name} is -inf for class {int(wrong[0])}. Give it a count, or pass smoothing > 0.")
    checksum = int((samples.flatten() * torch.arange(1, samples.numel() + 1, device=samples.device)).sum())
    return f"samples {shape} with the checksum {checksum} and {unique=}"


@dataclass
class Batch:
    input: Tensor
    """``[N, D]``."""
    rows: list[int]
    """How many of the N rows each rank gave."""
    log_shares: Tensor
    """The log-probability of each rank's slice."""
    seed: int
    """The same on all ranks."""


class Excerpt:
    """The rows of a slice that a step uses, each once, so that its targets and samples give the table one gradient.

    ``target`` and ``samples`` are classes of the slice, or -1. The attributes of those names are rows of the excerpt.
    """

    def __init__(self, weight: Tensor, bias: Tensor | None, sparse: bool, target: Tensor, samples: Tensor) -> None:
        # With a -1 in front, -1 is always the first of the different ids.
        classes, places = torch.cat([target.new_full((1,), -1), target, samples.flatten()]).unique(return_inverse=True)
        self.target, self.samples = places[1 : len(target) + 1] - 1, places[len(target) + 1 :].view_as(samples) - 1

        def rows_of(table: Tensor) -> Tensor:
            return F.embedding(classes[1:], table, sparse=sparse).to(torch.promote_types(table.dtype, torch.float32))

        self._table, self._sparse = (weight, bias), sparse
        if len(classes) > 1:  # Otherwise every slot is empty, and the slice itself will do.
            self._table, self._sparse = (rows_of(weight), None if bias is None else rows_of(bias)), False

    def scores(self, input: Tensor, rows: Tensor, **scoring: Any) -> Tensor:
        return sampled.sampled_scores(input, *self._table, rows, sparse=self._sparse, **scoring)

    def target_scores(self, input: Tensor, **scoring: Any) -> Tensor:
        """``s(target)``, and 0 for a target of -1."""
        return self.scores(input, self.target[:, None], **scoring)[:, 0].masked_fill(self.target < 0, 0)
