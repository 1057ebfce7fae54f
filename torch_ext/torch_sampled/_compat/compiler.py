"""What torch.compile must be told. Its public decorators import the compiler, which takes seconds."""

import ctypes
import itertools
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils.checkpoint import checkpoint

Function = TypeVar("Function", bound=Callable[..., Any])

never_compiled = torch._disable_dynamo
"""``torch.compiler.disable``."""


def while_tracing(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``: the function runs once, when a graph is made."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function if torch.__version__ >= "2.16" else cast(Function, _taking_a_module(function))


def _taking_a_module(function: Callable[..., Any]) -> Callable[..., Any]:
    """An older compiler takes no module for a constant, but does take its id, and guards that."""

    def by_id(address: int, *args: Any) -> Any:
        return function(ctypes.cast(address, ctypes.py_object).value, *args)

    def call(*args: Any) -> Any:
        if torch.compiler.is_dynamo_compiling() and args and isinstance(args[0], nn.Module):
            return by_id(id(args[0]), *args[1:])
        return function(*args)

    by_id._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return call


@contextmanager
def real_tensors() -> Iterator[None]:
    """Makes tensors that can be kept for training, also while a graph is traced or under inference_mode."""
    with torch.inference_mode(False), _disable_current_modes():
        yield


@while_tracing
def is_exporting() -> bool:
    """``torch.compiler.is_exporting``, which torch.compile takes for true in torch 2.11 if it sees the call."""
    return torch.compiler.is_exporting()


def is_compiling_to_run() -> bool:
    """Whether a graph is being made for this process, and not for a file."""
    return torch.compiler.is_dynamo_compiling() and not is_exporting()


_LIBRARY = torch.library.Library("sampled_python", "DEF")
_ENROLLED: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()
_SERIALS = itertools.count()


class Enrolled(nn.Module):
    """A module that an op can find by its number."""

    def __init__(self) -> None:
        super().__init__()
        self._enrol()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._enrol()

    def _enrol(self) -> None:
        self._serial = next(_SERIALS)
        _ENROLLED[self._serial] = self


def run_time_op(schema: str) -> Callable[[Function], Function]:
    """Makes a function an op of ``sampled_python``, so that a compiled graph calls it each time that it runs.

    The op takes a tensor and the serial of a module. It returns a copy of the tensor, which gives it its place in the
    graph. The function takes the module for the serial.
    """

    def register(function: Function) -> Function:
        def run(tensor: Tensor, serial: int, *args: Any) -> Tensor:
            if (module := _ENROLLED.get(serial)) is not None:
                function(tensor, module, *args)
            return tensor.clone()

        name = _LIBRARY.define(schema, tags=[torch.Tag.cudagraph_unsafe])
        _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
        _LIBRARY.impl(name, lambda tensor, *_: tensor.clone(), "Meta")
        return function

    return register


@while_tracing
def _has_memory_budget() -> bool:
    in_region = any("memory_budget" in str(key) for key in torch.fx.traceback.current_meta.get("custom", ()))
    return in_region or torch._functorch.config.activation_memory_budget < 1


def draw(op: Any, *args: Any, **kwargs: Any) -> Any:
    """Calls an op that takes a seed.

    Under a memory budget, torch.compile may run any op again in the backward pass. It restores the generator for that
    only inside a checkpoint.
    """
    if is_compiling_to_run() and torch.is_grad_enabled() and kwargs.get("generator") is None and _has_memory_budget():
        return checkpoint(lambda: op(*args, **kwargs), use_reentrant=False)
    return op(*args, **kwargs)
