"""A stand-in for a model's logits, which follows what the model does to them and never computes them.

The model's own code thus shifts the labels, scales or caps the logits, divides the loss and adds to it. Whatever the
stand-in cannot follow is an error, so a model is never trained on another objective than its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor


class UnsupportedError(Exception):
    """Says what the model did with its logits."""


def _refuse(what: str) -> NoReturn:
    raise UnsupportedError(f"it uses {what} on its logits")


def _in_place(operation: Callable[[Logits, Any], Logits]) -> Callable[[Logits, Any], Logits]:
    """Python would only rebind the name, and a hook's or a helper's ``logits /= 2`` would be lost."""

    def change(logits: Logits, other: Any) -> Logits:
        for name, value in vars(operation(logits, other)).items():
            setattr(logits, name, value)
        return logits

    return change


@dataclass(eq=False)
class Logits:
    """``s = scale * hidden @ weight.T + bias``, or with a cap, ``cap * tanh(s)``."""

    loss: Callable[..., Tensor]  # Takes the place of F.cross_entropy.
    hidden: Tensor
    weight: Tensor
    bias: Tensor | None
    scale: float = 1.0
    cap: float | None = None

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function is F.cross_entropy and isinstance(args[0], cls):
            return args[0]._cross_entropy(*args[1:], **kwargs)
        name = getattr(function, "__name__", str(function))
        if name in ("add", "mul") and len(args) == 2 and not isinstance(args[0], cls):
            args = args[::-1]
        if not args or not isinstance(args[0], cls):
            _refuse(name)
        return getattr(args[0], name)(*args[1:], **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Tensor, name) or not callable(getattr(Tensor, name)):
            if name.startswith("_") or not (hasattr(Tensor, name) or hasattr(F, name) or hasattr(torch, name)):
                raise AttributeError(name)
            _refuse(name)
        return lambda *args, **kwargs: _refuse(name)

    # What only describes or converts them.

    @property
    def shape(self) -> torch.Size:
        return torch.Size([*self.hidden.shape[:-1], len(self.weight)])

    @property
    def dtype(self) -> torch.dtype:
        return self.hidden.dtype

    @property
    def device(self) -> torch.device:
        return self.hidden.device

    @property
    def ndim(self) -> int:
        return self.hidden.ndim

    def dim(self) -> int:
        return self.ndim

    def size(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]

    def to(self, *args: Any, **kwargs: Any) -> Logits:
        return self  # The loss accumulates in float32 or more, on the table's device.

    float = contiguous = type_as = to

    # What picks or arranges rows.

    def view(self, *shape: Any) -> Logits:
        sizes = list(shape[0] if len(shape) == 1 and not isinstance(shape[0], int) else shape)
        if torch.empty(self.shape, device="meta").view(sizes).shape[-1:] != self.shape[-1:]:
            _refuse("a view that mixes rows and classes")
        return replace(self, hidden=self.hidden.reshape(*sizes[:-1], self.hidden.size(-1)))

    reshape = view

    def flatten(self, start_dim: int = 0, end_dim: int = -1) -> Logits:
        return self.view(torch.empty(self.shape, device="meta").flatten(start_dim, end_dim).shape)

    def __getitem__(self, index: Any) -> Logits:
        parts = list(index) if isinstance(index, tuple) else [index]
        used = sum(
            part.ndim if isinstance(part, Tensor) and part.dtype == torch.bool else part is not None for part in parts
        )
        if used < self.ndim and not any(part is Ellipsis for part in parts[:-1]):
            return replace(self, hidden=self.hidden[index])
        classes = parts.pop()
        if not isinstance(classes, slice):
            _refuse("an index of classes")
        rows = replace(self, hidden=self.hidden[(*parts, slice(None))])
        if classes == slice(None):
            return rows
        return replace(rows, weight=self.weight[classes], bias=None if self.bias is None else self.bias[classes])

    # Arithmetic.

    def _is_per_class(self, other: Any) -> bool:
        return isinstance(other, Tensor) and other.shape[-1:] == self.shape[-1:] == (other.numel(),)

    def mul(self, factor: Any) -> Logits:
        if isinstance(factor, Tensor) and factor.numel() == 1 and self.cap is None:
            factor = factor.reshape(())
            return replace(self, hidden=self.hidden * factor, bias=None if self.bias is None else self.bias * factor)
        if self._is_per_class(factor) and self.cap is None:  # As DoRA and IA3 do.
            weight, bias = (self.weight * factor.reshape(-1, 1)).to(self.weight.dtype), self.bias
            return replace(self, weight=weight, bias=None if bias is None else bias * factor.flatten())
        if not isinstance(factor, int | float) or not factor > 0:
            _refuse("a factor that is not one positive number")
        if self.cap is not None:
            return replace(self, cap=self.cap * factor)
        return replace(self, scale=self.scale * factor, bias=None if self.bias is None else self.bias.float() * factor)

    def div(self, divisor: Any) -> Logits:
        return self.mul(1 / divisor)

    def add(self, other: Any) -> Logits:
        if self.cap is None and isinstance(other, Logits) and other.cap is None and other.shape == self.shape:
            # An adapter's product joins the head's as more features.
            hidden = torch.cat([self.hidden, other.hidden.to(self.dtype) * (other.scale / self.scale)], -1)
            joined = replace(self, hidden=hidden, weight=torch.cat([self.weight, other.weight.to(self.weight)], 1))
            return joined if other.bias is None else joined.add(other.bias)
        if self.cap is not None or not self._is_per_class(other):
            _refuse("a sum with something other than a bias")
        return replace(self, bias=other.flatten() if self.bias is None else self.bias + other.flatten())

    def tanh(self) -> Logits:
        return replace(self, cap=1.0) if self.cap is None else _refuse("tanh twice")

    def __sub__(self, other: Any) -> Logits:
        return self.add(-other) if isinstance(other, Tensor) else _refuse("a difference")

    def __setitem__(self, index: Any, value: Any) -> None:
        _refuse("an assignment")

    def __pow__(self, exponent: Any) -> NoReturn:
        _refuse("pow")

    __mul__ = __rmul__ = mul
    __add__ = __radd__ = add
    __truediv__ = div
    __imul__, __iadd__, __itruediv__, __isub__ = map(_in_place, (mul, add, div, __sub__))

    def _cross_entropy(
        self,
        target: Tensor,
        weight: Tensor | None = None,
        size_average: None = None,
        reduce: None = None,
        **options: Any,
    ) -> Tensor:
        if self.ndim != 2 or target.shape != self.shape[:1] or size_average is not None or reduce is not None:
            _refuse("a cross_entropy that is not of rows and their classes")
        # cap * tanh(s) is the soft cap of cap * s.
        scores = self if self.cap is None else replace(self, cap=None).mul(self.cap)
        return self.loss(scores, target, class_weight=weight, softcap=self.cap, **options)
