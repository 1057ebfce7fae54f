"""The loss that needs no decisions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torch_sampled._checks import require
from torch_sampled._compat.adapters import follow_adapters
from torch_sampled._compat.compiler import real_tensors, while_tracing
from torch_sampled._dtensor import is_spread
from torch_sampled._layers import table
from torch_sampled._ops import ops
from torch_sampled.functional._linear_cross_entropy import linear_cross_entropy, linear_cross_entropy_state

if TYPE_CHECKING:
    from typing_extensions import Self

_USUAL = {
    "reduction": "mean",
    "ignore_index": -100,
    "label_smoothing": 0.0,
    "temperature": 1.0,
    "softcap": None,
    "z_loss": 0.0,
    "num_samples": None,
}


@while_tracing
def _fit_state(loss: LinearCrossEntropyLoss, classes: int, features: int, device: torch.device) -> None:
    if loss._state_fits != (classes, features, device):
        with real_tensors():
            loss._state = linear_cross_entropy_state(
                torch.empty((), device=device).expand(classes, features), loss._state
            )
        loss._state_fits = (classes, features, device)


class LinearCrossEntropyLoss(nn.Module):
    """``Linear`` + ``CrossEntropyLoss``, which in training scores only as many classes as it needs.

    ``loss(input, target)`` takes ``[..., in_features]`` and class ids ``[...]``. In training its value estimates the
    cross-entropy, and its gradients are dense. It is exact when it or its Linear is in ``eval()``, under ``no_grad``,
    and wherever that is cheaper. Its checkpoints and those of ``torch.nn.LinearCrossEntropyLoss`` load into each other.

    Args:
        in_features, num_classes, bias, device, dtype: those of the child ``linear``.
        out_features: must be empty. Give the input leading dimensions instead.
        reduction, weight, ignore_index, label_smoothing: those of ``CrossEntropyLoss``. The mean of no targets is 0.
        temperature: what the dot products are divided by.
        softcap: with a cap c, every score s becomes ``c tanh(s / c)``.
        z_loss: adds this times ``(log Z) ** 2`` to each row's loss.
        num_samples: about how many classes a row scores, which fixes the cost. None leaves that to the noise.

    Example:
        >>> import torch, torch_sampled as ts
        >>> criterion = ts.LinearCrossEntropyLoss(64, 50_000)
        >>> hidden, target = torch.randn(4, 128, 64), torch.randint(50_000, (4, 128))
        >>> criterion(hidden, target).backward()
        >>> criterion.share < 0.1
        True
    """

    linear: nn.Linear
    weight: Tensor | None

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        *,
        out_features: tuple[int, ...] = (),
        bias: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        reduction: str = "mean",
        weight: Tensor | None = None,
        ignore_index: int | None = None,
        label_smoothing: float = 0.0,
        temperature: float = 1.0,
        softcap: float | None = None,
        z_loss: float = 0.0,
        num_samples: int | None = None,
    ) -> None:
        super().__init__()
        require(self, not out_features, "out_features", "empty (give the input leading dimensions)", out_features)
        require(self, in_features >= 1, "in_features", "at least 1", in_features)
        require(self, num_classes >= 1, "num_classes", "at least 1", num_classes)
        require(self, not isinstance(temperature, Tensor), "temperature", "a number", "a tensor")
        if weight is not None:
            found = list(weight.shape) if isinstance(weight, Tensor) else type(weight).__name__
            require(self, found == [num_classes], "weight", f"a tensor [{num_classes}]", found)
        self.reduction, self.ignore_index = reduction, -100 if ignore_index is None else ignore_index
        self.label_smoothing, self.temperature, self.softcap = label_smoothing, temperature, softcap
        self.z_loss, self.num_samples = z_loss, num_samples
        one = torch.zeros(1, 1, device="cpu")  # An empty batch finds now what the first step would refuse.
        linear_cross_entropy(one[:0], one, None, one[:0, 0].long(), [], **self._options())

        self.register_buffer("weight", weight)
        self.linear = nn.Linear(in_features, num_classes, bias, device, dtype)
        # Not buffers: a cast would spoil them, and DistributedDataParallel would give every rank the first one's.
        self._state: list[Tensor] = []
        self._state_fits: tuple[int, int, torch.device] | None = None
        _fit_state(self, num_classes, in_features, self.linear.weight.device)  # Export would warn of it later.

    @classmethod
    def from_linear(cls, linear: nn.Linear, **options: Any) -> Self:
        """A loss that borrows a model's output layer. It has no parameters, so it may stay outside the model.

        Under DistributedDataParallel and ``fully_shard``, call it inside the model's ``forward``.

        Example:
            >>> import torch, torch_sampled as ts
            >>> head = torch.nn.Linear(64, 50_000)
            >>> criterion = ts.LinearCrossEntropyLoss.from_linear(head)
            >>> criterion.linear is head, list(criterion.parameters())
            (True, [])
        """
        table.require_plain(cls.__name__, linear)
        for name in ("bias", "device", "dtype"):
            require(cls.__name__, name not in options, name, "left to the Linear", "given")
        classes, features = linear.weight.shape
        loss = cls(features, classes, device="meta", **options)
        del loss.linear
        loss.__dict__["linear"] = linear
        follow_adapters(loss)
        _fit_state(loss, classes, features, linear.weight.device)
        return loss

    @property
    def num_classes(self) -> int:
        return self.linear.weight.size(0)

    @property
    def share(self) -> float:
        """The share of the classes that a row scored in the last call in training."""
        return ops._routing_report(self._state)[0]

    @property
    def noise(self) -> float:
        """The share of the gradient's information that sampling lost in that call."""
        return ops._routing_report(self._state)[1]

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        require(self, isinstance(input, Tensor), "input", "a tensor", type(input).__name__)
        require(self, isinstance(target, Tensor), "target", "a tensor", type(target).__name__)
        table.require_plain(self, self.linear)
        weight, bias = table.read(self, self.linear), table.read(self, self.linear, "bias")
        way_out = "whole. Call the loss inside the forward of the module that fully_shard took the Linear with"
        require(self, not is_spread(weight), "the Linear's weight", way_out, "sharded")
        trains = self.training and self.linear.training
        if trains:
            _fit_state(self, int(weight.size(0)), int(weight.size(1)), weight.device)
        class_weight = None if self.weight is None else self.weight.to(weight.device)
        state = self._state if trains else []
        return linear_cross_entropy(input, weight, bias, target, state, class_weight=class_weight, **self._options())

    def extra_repr(self) -> str:
        classes, features = self.linear.weight.shape
        shown = {"in_features": features, "num_classes": classes, "bias": self.linear.bias is not None}
        shown |= {name: value for name, value in self._options().items() if value != _USUAL[name]}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _USUAL}

    # A checkpoint holds the state in its metadata. So its keys are those of the model without this loss.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["routing"] = [tensor.clone() for tensor in self._state]

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *others: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *others)
        self._state, self._state_fits = list(local_metadata.get("routing", ())), None
        weight = self.linear.weight
        if not weight.is_meta:  # Otherwise its device is not known yet.
            _fit_state(self, weight.size(0), weight.size(1), weight.device)

    def __getstate__(self) -> dict[str, Any]:
        # Another process would otherwise share the tensors.
        return super().__getstate__() | {"_state": [tensor.clone() for tensor in self._state]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._state and not self._state[0].is_cpu:  # map_location has moved the part that stays on the host.
            self._state_fits = None
        if "linear" in state:
            follow_adapters(self)
