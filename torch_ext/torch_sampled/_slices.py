"""Tells optimizers and clipping which parameters are one rank's slice of a sharded layer.

They are given parameters and never meet the layer. A mark on a parameter would be lost when it is copied or replaced,
so the living layers are listed here.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.optim.optimizer import Optimizer, register_optimizer_step_pre_hook

if TYPE_CHECKING:
    from torch_sampled.distributed._table import ShardedTable

_layers: weakref.WeakSet[ShardedTable] = weakref.WeakSet()
_watched: weakref.WeakSet[Optimizer] = weakref.WeakSet()


def register(layer: ShardedTable) -> None:
    _layers.add(layer)
    _watch_all_optimizers()


def owners() -> dict[Tensor, ShardedTable]:
    """The layer of each slice."""
    return {param: layer for layer in _layers for param in layer.parameters()}


def watch(optimizer: Optimizer, *_: Any) -> None:
    """Has an optimizer save the state of slices as slices, and refuse to load another rank's."""
    if _layers and optimizer not in _watched:
        _watched.add(optimizer)
        optimizer.register_state_dict_post_hook(_mark_state)
        optimizer.register_load_state_dict_pre_hook(_check_state)


@functools.cache
def _watch_all_optimizers() -> None:
    register_optimizer_step_pre_hook(watch)


def _sliced_states(optimizer: Optimizer, saved: dict[str, Any]) -> Iterator[tuple[Any, ShardedTable]]:
    """The key in ``saved["state"]`` of each slice that has state, and its layer."""
    layers = owners()
    for own, theirs in zip(optimizer.param_groups, saved["param_groups"], strict=False):
        for param, key in zip(own["params"], theirs["params"], strict=False):
            if param in layers and key in saved["state"]:
                yield key, layers[param]


def _mark_state(optimizer: Optimizer, saved: dict[str, Any]) -> None:
    for key, layer in _sliced_states(optimizer, saved):
        rows = (len(layer.classes),)
        saved["state"][key] = {
            name: layer._as_slice(value) if isinstance(value, Tensor) and value.shape[:1] == rows else value
            for name, value in saved["state"][key].items()
        }


def _check_state(optimizer: Optimizer, saved: dict[str, Any]) -> None:
    for key, layer in _sliced_states(optimizer, saved):
        for name, value in saved["state"][key].items():
            layer._check_slice(f"the optimizer's {name}", value)
