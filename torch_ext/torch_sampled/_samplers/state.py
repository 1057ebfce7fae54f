"""State that is saved like a buffer's, but is never cast or broadcast."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sampled._compat.buffers import UnlistedBuffers, version
from torch_sampled._compat.compiler import real_tensors, while_tracing
from torch_sampled._compat.loaders import INITIALIZED


@while_tracing
def refresh(module: "StatefulModule") -> None:
    """Builds the tables anew if their sources have changed."""
    if module._derived_from != module._revision():
        with real_tensors():
            module._derived = module._derive(module._state)
        module._derived_from, module._aside = module._revision(), None


class StatefulModule(UnlistedBuffers):
    """A module whose state follows device moves and nothing else, and whose tables follow that state.

    The state is what the user gave or the module learned.
    """

    def __init__(self) -> None:
        super().__init__()
        self._replaced = 0  # The part of the revision that belongs to earlier tensors.
        self._derived: list[Tensor] = []  # Never saved.
        self._derived_from = 0
        # The real tensors while the module is on the meta device, so that `to_empty` does not lose them.
        self._aside: tuple[dict[str, Tensor], list[Tensor]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_replaced": self._revision()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_tables" in state:  # Version 0.1, whose tables may differ.
            stale = bool(state["_state"]) and not any(tensor.is_meta for tensor in state["_state"].values())
            state |= {"_derived": state.pop("_tables"), "_replaced": int(stale), "_derived_from": 0}
        super().__setstate__(state)
        # A copy of a tensor starts its version anew, but the revision stays.
        self._replaced -= sum(map(version, self._state.values()))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_state", ()):
            self._assign(name, value)
            return
        if name == INITIALIZED and self._aside is not None:
            # What the checkpoint lacked has been filled with garbage, so it goes back to what the constructor made.
            for key, first in self._aside[0].items():
                if not hasattr(self._state[key], INITIALIZED) and not self._state[key].is_meta:
                    self._assign(key, _materialized(first, self._state[key].device))
        super().__setattr__(name, value)

    def _derive(self, state: dict[str, Tensor]) -> list[Tensor]:
        """Checks a state, and builds its tables."""
        return []

    def _revision(self) -> int:
        """A number that grows whenever the state changes."""
        return self._replaced + sum(map(version, self._state.values()))

    @property
    def _tables(self) -> list[Tensor]:
        refresh(self)
        return self._derived

    def _replace(self, state: dict[str, Tensor], changed: bool) -> None:
        revision = self._revision() + changed
        self._state = state
        self._replaced += revision - self._revision()

    def _set_state(self, **state: Tensor | float) -> None:
        real = (value.device for value in state.values() if isinstance(value, Tensor) and not value.is_meta)
        device = next(real, torch.device("cpu"))
        # An update must be able to change the tensors in place, wherever they were made.
        with torch.inference_mode(False):
            tensors = {name: _own(value, device) for name, value in state.items()}
            self._derived = self._derive(tensors)
        self._replace(tensors, changed=True)
        self._derived_from = self._revision()
        self._aside = (tensors, self._derived) if torch.get_default_device().type == "meta" else None

    def _assign(self, name: str, value: Any) -> None:
        with torch.inference_mode(False):
            tensor = _own(value, self._state[name].device).to(self._state[name].dtype)
        if self._aside is None and not tensor.is_meta:
            self._set_state(**self._state | {name: tensor})
            return
        # A loader fills a module from the meta device a tensor at a time, so the tables wait for their first use.
        if hasattr(value, INITIALIZED):
            setattr(tensor, INITIALIZED, True)
        self._replace(self._state | {name: tensor}, changed=True)

    def _device(self) -> torch.device:
        """Where the first state of this module or its children is."""
        states = (module._state for module in self.modules() if isinstance(module, StatefulModule))
        return next((tensor.device for state in states for tensor in state.values()), torch.device("cpu"))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        if self._state:
            self._move(fn(torch.empty(0, device=self._device())).device)
        return super()._apply(fn, recurse)

    def _move(self, device: torch.device) -> None:
        if all(tensor.device == device for tensor in (*self._state.values(), *self._derived)):
            return
        on_meta = any(tensor.is_meta for tensor in (*self._state.values(), *self._derived))
        current = self._derived_from == self._revision()
        state, tables = self._aside if self._aside and on_meta and current else (self._state, self._derived)
        self._aside = (state, tables) if device.type == "meta" else None
        self._replace({name: _materialized(tensor, device) for name, tensor in state.items()}, changed=False)
        self._derived = [_materialized(table, device) for table in tables]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: tensor for name, tensor in self._state.items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        own = {prefix + name: name for name in self._state}
        others = {key: value for key, value in state_dict.items() if key not in own}
        super()._load_from_state_dict(others, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs)
        missing_keys.extend(key for key in own if key not in state_dict)
        given = {name: state_dict.get(key, self._state[name]) for key, name in own.items()}
        unfilled = all(value is self._state[name] and value.is_meta for name, value in given.items())
        if unfilled or not any(key in state_dict for key in own):
            return
        device = self._device()
        if device.type == "meta":  # Loaders leave scalars on the CPU, wherever they put the rest.
            device = max(given.values(), key=lambda value: (not value.is_meta, value.dim())).device
        try:
            self._set_state(**{name: value.to(device, self._state[name].dtype) for name, value in given.items()})
        except (RuntimeError, ValueError, IndexError) as error:
            error_msgs.append(f"While loading {prefix}{next(iter(self._state))}: {error}")


def _own(value: Any, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().clone(memory_format=torch.contiguous_format)
    return torch.tensor(value, dtype=torch.float64, device=device)


def _materialized(tensor: Tensor, device: torch.device) -> Tensor:
    if not tensor.is_meta:
        return tensor.to(device)
    # It never had values. NaN makes that plain until a checkpoint is loaded.
    return torch.full_like(tensor, torch.nan if tensor.is_floating_point() else 0, device=device)
