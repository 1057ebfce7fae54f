"""Tensors that tools find as buffers, but that are never cast or broadcast. nn.Module has no such kind."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from torch_sampled._compat.callers import calling_frame


def version(tensor: Tensor) -> int:
    """Autograd's count of the writes to a tensor."""
    return 0 if tensor.is_inference() else tensor._version


class _Buffers(dict[str, Any]):
    """A module's buffers, among which a lookup by name also finds its state.

    Tools get and set a tensor by its name, so they reach the state. ``half()`` and DistributedDataParallel go through
    the list of all buffers, so they do not.
    """

    module: "UnlistedBuffers"

    def __contains__(self, name: object) -> bool:
        return name in self.module._state or super().__contains__(name)

    def __getitem__(self, name: str) -> Any:
        return self.module._state[name] if name in self.module._state else super().__getitem__(name)

    def __setitem__(self, name: str, value: Any) -> None:
        if name in self.module._state:
            self.module._assign(name, value)
        else:
            super().__setitem__(name, value)


class UnlistedBuffers(nn.Module):
    """Shows the tensors in ``_state`` as buffers to whatever asks for them by name."""

    def __init__(self) -> None:
        super().__init__()
        self._state: dict[str, Tensor] = {}
        self._link_buffers()

    def _assign(self, name: str, value: Any) -> None:
        raise NotImplementedError

    def _link_buffers(self) -> None:
        buffers = _Buffers(self._buffers)
        buffers.module = self
        self._buffers = buffers

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_buffers": dict(self._buffers.items())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._link_buffers()

    def named_buffers(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, Tensor]]:
        named = super().named_buffers(prefix, recurse, remove_duplicate)
        # set_model_state_dict renames and broadcasts only what it finds here.
        if calling_frame("torch.distributed.checkpoint", "recurse"):
            return iter([*named, *self._state.items()])
        return named
