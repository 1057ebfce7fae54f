"""The loss that takes the place of a model's cross-entropy."""

from typing import Any

import torch
from torch import Tensor

from torch_sampled._checks import require
from torch_sampled._compat.compiler import never_compiled
from torch_sampled.functional import linear_cross_entropy, linear_cross_entropy_state
from torch_sampled.hf._logits import Logits


class HeadLoss:
    """``linear_cross_entropy``, with the options of ``patch`` and a state that follows the table's size and device."""

    def __init__(self, num_samples: int | None = None, exact: bool = False, **options: Any) -> None:
        self.num_samples, self.exact, self.options = num_samples, exact, options
        self.load_state_dict({})

    def check(self, num_classes: int | None) -> None:
        """Refuses now what would fail in the first step. Not every head tells its number of classes."""
        size, weights = self.num_samples, self.options["class_weight"]
        require("patch", not (self.exact and size), "num_samples", "None with exact=True", size)
        require("patch", isinstance(size, int | None), "num_samples", "None or an integer", size)
        classes = num_classes or (1 if weights is None else len(weights))
        table = torch.zeros(1, 1, device=getattr(weights, "device", "cpu")).expand(classes, 1)
        linear_cross_entropy(table[:0], table, None, table[:0, 0].long(), [], num_samples=size, **self.options)

    def state_dict(self) -> dict[str, Any]:
        """What this process has learned. A draw is right for any state, so ranks need not agree."""
        return {"routing": self.state[1]}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """The next call copies what it can use: the state may be for another table, or from an earlier release."""
        self.state: tuple[object, list[Tensor]] = None, list(saved.get("routing", ()))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"state": (None, self.state[1])}  # Loading may move the tensors.

    def _state_for(self, weight: Tensor) -> list[Tensor]:
        table, tensors = self.state
        if table != (weight.shape, weight.device):
            tensors = linear_cross_entropy_state(weight, tensors)
            self.state = (weight.shape, weight.device), tensors
        return tensors

    @staticmethod
    def evaluate(*args: Any, **kwargs: Any) -> Tensor:
        """The model's own loss, without gradients and without the options of ``patch``."""
        with torch.no_grad():
            return HeadLoss(exact=True)(*args, **kwargs)

    @never_compiled
    def __call__(self, logits: Logits, target: Tensor, **options: Any) -> Tensor:
        """``options`` are those of the model's call of ``F.cross_entropy``. Ours take their place."""
        hidden, weight, bias = logits.hidden, logits.weight, logits.bias
        for name, value in self.options.items():
            options[name] = value.to(weight.device) if isinstance(value, Tensor) else value or options.get(name, value)
        if weight.dtype == torch.float64:
            hidden, bias = hidden.double(), None if bias is None else bias.double()
        options |= {"temperature": 1 / logits.scale, "num_samples": self.num_samples}
        state = [] if self.exact else self._state_for(weight)
        return linear_cross_entropy(hidden, weight, bias, target.to(weight.device), state, **options)
