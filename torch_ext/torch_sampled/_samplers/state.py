"""State in buffers that are never cast, and the tables that follow from it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_sampled._compat.buffers import WatchedBuffers, version
from torch_sampled._compat.compiler import real_tensors, while_tracing
from torch_sampled._compat.loaders import INITIALIZED
from torch_sampled._samplers.home import at_home, home_of


@while_tracing
def refresh(module: "StatefulModule") -> None:
    """Builds the tables anew if the state has changed."""
    if module._state and (module._buffers.lent or module._writes != module._count_writes()):
        with real_tensors():
            module._catch_up()


class StatefulModule(nn.Module):
    """A module whose state, which the user gave or the module learned, is in buffers. Its tables follow that state."""

    _buffers: WatchedBuffers
    _underived: tuple[str, ...] = ()  # The state that no table follows from.

    def __init__(self) -> None:
        super().__init__()
        self._derived: list[Tensor] = []  # Never saved.
        # The real tensors while the module is on the meta device, so that `to_empty` does not lose them.
        self._aside: tuple[dict[str, Tensor], list[Tensor]] | None = None
        self._revision = 0  # It grows whenever the state changes.
        # A copy of the state that the tables follow from. DistributedDataParallel writes the same values in each step.
        self._source: dict[str, Tensor] = {}
        self._watch({})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_buffers": dict(self._buffers), "_state": dict(self._state)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_tables" in state:  # Version 0.1.
            state["_derived"] = state.pop("_tables")
        super().__setstate__({"_revision": 0, "_source": {}} | state)
        self._watch(self._state)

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

    def train(self, mode: bool = True) -> Any:
        self._buffers.lent = True  # An average of weights may keep the buffers that it once asked for.
        return super().train(mode)

    def _derive(self, state: dict[str, Tensor]) -> list[Tensor]:
        """Checks a state, and builds its tables."""
        return []

    @property
    def _tables(self) -> list[Tensor]:
        refresh(self)
        return self._derived

    def _watch(self, state: dict[str, Tensor]) -> None:
        self._buffers = WatchedBuffers(dict(self._buffers), state)
        self._state, self._writes = self._buffers.state, -1

    def _count_writes(self) -> int:
        return sum(map(version, self._state.values()))

    def _settle(self, changed: bool) -> None:
        """Notes that the tables are those of the state."""
        self._revision += changed
        self._writes, self._buffers.lent = self._count_writes(), False

    def _copy_source(self) -> None:
        self._source = {name: tensor.clone() for name, tensor in self._state.items() if name not in self._underived}

    def _catch_up(self) -> None:
        state = self._state
        if any(tensor.is_meta for tensor in state.values()):
            return  # A loader fills a module from the meta device a tensor at a time.
        for name, source in self._source.items():
            if (cast := state[name]).dtype != source.dtype:  # Mixed precision casts buffers through `.data`.
                whole = _same(source.to(cast), cast)
                cast.data = (source if whole else cast).to(cast.device, source.dtype, copy=True)
        changed = not self._source or not all(_same(source, state[name]) for name, source in self._source.items())
        if changed:
            self._derived, self._aside = self._derive(state), None
            self._copy_source()
        self._settle(changed)

    def _set_state(self, **state: Tensor | float) -> None:
        real = (value.device for value in state.values() if isinstance(value, Tensor) and not value.is_meta)
        device = next(real, torch.device("cpu"))
        # An update must be able to change the tensors in place, wherever they were made.
        with torch.inference_mode(False):
            tensors = {name: _own(value, device) for name, value in state.items()}
            self._derived = self._derive(tensors)
            self._watch(tensors)
            self._copy_source()
        self._settle(changed=True)
        self._aside = (dict(tensors), self._derived) if torch.get_default_device().type == "meta" else None

    def _assign(self, name: str, value: Any) -> None:
        old = self._state[name]
        with torch.inference_mode(False):
            tensor = _own(value, old.device).to(old.dtype)
        if self._aside is None and not (tensor.is_meta or old.is_meta):
            self._set_state(**self._state | {name: tensor.to(old.device)})
            return
        if hasattr(value, INITIALIZED):
            setattr(tensor, INITIALIZED, True)
        self._buffers[name] = tensor

    def _device(self) -> torch.device:
        """Where the first state of this module or its children is."""
        states = (module._state for module in self.modules() if isinstance(module, StatefulModule))
        return next((tensor.device for state in states for tensor in state.values()), torch.device("cpu"))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        device = fn(torch.empty(0, device=self._device())).device
        if (home := home_of(device)) != device:
            fn = partial(_materialized, device=home)
        if self._state:
            self._move(home)
        self._buffers.update(dict.fromkeys(self._state))  # Hides them from a cast.
        try:
            return super()._apply(fn, recurse)
        finally:
            self._buffers.update(self._state)

    def _move(self, device: torch.device) -> None:
        if all(tensor.device == device for tensor in (*self._state.values(), *self._derived)):
            return
        refresh(self)
        untouched = all(tensor.is_meta for tensor in self._state.values())
        state, tables = self._aside if self._aside and untouched else (self._state, self._derived)
        self._aside = (dict(state), tables) if device.type == "meta" else None
        with torch.inference_mode(False):
            self._watch({name: _materialized(tensor, device) for name, tensor in state.items()})
            self._derived = [_materialized(table, device) for table in tables]
            self._copy_source()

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
        others, missing = {key: value for key, value in state_dict.items() if key not in own}, list[str]()
        super()._load_from_state_dict(others, prefix, local_metadata, strict, missing, unexpected_keys, error_msgs)
        missing_keys.extend(key for key in missing if key not in state_dict)
        old = self._state
        given = {name: at_home(state_dict.get(key, old[name])) for key, name in own.items()}
        unfilled = all(value is old[name] and value.is_meta for name, value in given.items())
        if unfilled or not any(key in state_dict for key in own):
            return
        device = self._device()
        assigns = device.type == "meta" or local_metadata.get("assign_to_params_buffers", False)
        if assigns:  # Loaders leave scalars on the CPU, wherever they put the rest.
            device = max(given.values(), key=lambda value: (not value.is_meta, value.dim())).device
        try:
            self._set_state(**{name: value.to(device, old[name].dtype) for name, value in given.items()})
        except (RuntimeError, ValueError, IndexError) as error:
            error_msgs.append(f"While loading {prefix}{next(iter(old))}: {error}")
            return
        for name, tensor in old.items():
            if not assigns and tensor.shape == given[name].shape:  # Whoever holds a buffer goes on seeing it.
                self._buffers[name] = tensor.copy_(self._state[name])


def _own(value: Any, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return at_home(value.detach()).clone(memory_format=torch.contiguous_format)
    return torch.tensor(value, dtype=torch.float64, device=device)


def _same(first: Tensor, second: Tensor) -> bool:
    """Bit for bit, so that NaN equals itself."""
    alike = first.shape == second.shape and first.device == second.device
    bits = torch.int64 if first.element_size() == 8 else torch.uint8
    return alike and torch.equal(first.flatten().view(bits), second.flatten().view(bits))


def _materialized(tensor: Tensor, device: torch.device) -> Tensor:
    if not tensor.is_meta:
        return tensor.to(device)
    # It never had values. NaN makes that plain until a checkpoint is loaded.
    return torch.full_like(tensor, torch.nan if tensor.is_floating_point() else 0, device=device)
