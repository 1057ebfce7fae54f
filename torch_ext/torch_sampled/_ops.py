"""The registered ops, and tensors in the form that they take."""

from typing import Any

import torch
from torch import Tensor

import torch_sampled._extension  # noqa: F401  (registers the ops)

ops: Any = torch.ops.sampled


def with_huge_pages(empty: Tensor) -> Tensor:
    """Returns a tensor that is not yet written, having asked for the pages that suit a table of scattered rows."""
    if type(empty) is Tensor:
        ops._prefer_huge_pages(empty)
    return empty


def as_scalar_tensor(value: Tensor | float | None, neutral: float) -> Tensor | None:
    """A number as the tensor that an op takes, or None if it is the one that changes nothing."""
    if value is None or isinstance(value, Tensor):
        return value
    return None if value == neutral else torch.scalar_tensor(value, dtype=torch.float64, device="cpu")
