"""What torch.compile must be told. Its public decorators import the compiler, which takes seconds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils.checkpoint import checkpoint

Function = TypeVar("Function", bound=Callable[..., Any])

never_compiled = torch._disable_dynamo
"""``torch.compiler.disable``."""


def while_tracing(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``: the function runs once, when a graph is made."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@contextmanager
def real_tensors() -> Iterator[None]:
    """Makes tensors that can be kept for training, also while a graph is traced or under inference_mode."""
    with torch.inference_mode(False), _disable_current_modes():
        yield


@while_tracing
def _has_memory_budget() -> bool:
    in_region = any("memory_budget" in str(key) for key in torch.fx.traceback.current_meta.get("custom", ()))
    return in_region or torch._functorch.config.activation_memory_budget < 1


def draw(op: Any, *args: Any, **kwargs: Any) -> Any:
    """Calls an op that takes a seed.

    Under a memory budget, torch.compile may run any op again in the backward pass. It restores the generator for that
    only inside a checkpoint.
    """
    compiling = torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting()
    if compiling and torch.is_grad_enabled() and kwargs["generator"] is None and _has_memory_budget():
        return checkpoint(lambda: op(*args, **kwargs), use_reentrant=False)
    return op(*args, **kwargs)
