"""How a module learns that its buffers may have been written to. nn.Module has no hook for that."""

from typing import Any

import torch
from torch import Tensor

from torch_sampled._compat.loaders import INITIALIZED


def version(tensor: Tensor) -> int:
    """Autograd's count of the writes to a tensor."""
    return 0 if tensor.is_inference() else tensor._version


class _Shared(dict[str, Tensor]):
    """torch.export leaves a module with copies of its plain dicts."""


class WatchedBuffers(dict[str, Any]):
    """A module's ``_buffers``, of which those in ``state`` keep their dtype, and which notes who asks for them.

    A write through ``.data``, or by a collective, leaves a tensor's version alone. But the writer has asked for it.
    """

    lent = True

    def __init__(self, others: dict[str, Any], state: dict[str, Tensor]) -> None:
        super().__init__(others | state)
        self.state: dict[str, Tensor] = _Shared(state)

    def __getitem__(self, name: str) -> Any:
        self.lent = True
        return super().__getitem__(name)

    def items(self) -> Any:
        self.lent = True
        return super().items()

    def __setitem__(self, name: str, value: Any) -> None:
        # torch.export puts fake tensors here while it traces. The tables stay those of the real ones.
        if name in self.state and type(value) is Tensor:
            with torch.inference_mode(False):
                tensor = value.to(self.state[name].dtype, copy=value.is_inference())
            if hasattr(value, INITIALIZED):
                setattr(tensor, INITIALIZED, True)
            self.state[name] = value = tensor
            self.lent = True
        super().__setitem__(name, value)
