"""Where a sampler lives: on its layer's device, or on the CPU if that device has no float64.

Samplers count, draw and find log Q in float64, since a float32 sum cannot tell a million classes apart.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_sampled._compat.compiler import real_tensors, while_tracing
from torch_sampled._ops import ops
from torch_sampled.functional._sampling import Candidates, as_candidates

Value = TypeVar("Value")


@while_tracing
def _has_float64(device: torch.device) -> bool:
    with real_tensors():
        return bool(ops._has_float64(device))


def home_of(device: torch.device) -> torch.device:
    return device if device.type in ("cpu", "cuda", "meta") or _has_float64(device) else torch.device("cpu")


def default_home() -> torch.device:
    """Where new state goes. That of a sampler on the meta device is real, so that ``to_empty`` does not lose it."""
    device = torch.get_default_device()
    return torch.device("cpu") if device.type == "meta" else home_of(device)


def _is_away(value: object) -> bool:
    return isinstance(value, Tensor) and not value.is_cpu and home_of(value.device) != value.device


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Candidates):
        return as_candidates([_moved(tensor, device) for tensor in value[:3]], value.unique)
    if not isinstance(value, Tensor):
        return value
    return (value.float() if value.dtype == torch.float64 and device.type != "cpu" else value).to(device)


def at_home(value: Value) -> Value:
    """An argument of a sampler, where the sampler is."""
    return _moved(value, torch.device("cpu")) if _is_away(value) else value


def called_at_home(function: Callable[..., Value], ids: Tensor, *args: Any, **kwargs: Any) -> Value:
    """``function(ids, ...)`` of a sampler. The result comes to the device of ``ids``, in float32 if it must."""
    if not _is_away(ids):
        return function(ids, *args, **kwargs)
    home = torch.device("cpu")
    keywords = {name: _moved(value, home) for name, value in kwargs.items()}
    return _moved(function(*(_moved(value, home) for value in (ids, *args)), **keywords), ids.device)
