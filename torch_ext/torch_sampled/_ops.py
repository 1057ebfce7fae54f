"""The registered ops, and what their Python callers share."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.checkpoint import checkpoint

import torch_sampled._extension  # noqa: F401  (registers the ops)

ops: Any = torch.ops.sampled

# transformers sets this on each tensor that it has loaded, and on each module once it has initialised the rest.
INITIALIZED = "_is_hf_initialized"


def require(owner: object, holds: bool, name: str, expected: str, value: object) -> None:
    """Refuses an argument unless ``holds``. ``owner`` is the object that takes it, a function's name, or None."""
    if not holds:
        prefix = "" if owner is None else f"{owner if isinstance(owner, str) else type(owner).__name__}: "
        raise ValueError(f"{prefix}{name} must be {expected}, but it is {value}.")


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def called_from(module: str, function: str) -> bool:
    """Whether a function of PyTorch's has called the caller. It serves where PyTorch has no hook."""
    if torch.compiler.is_compiling():
        return False
    frame = sys._getframe(2)
    return frame.f_code.co_name == function and frame.f_globals.get("__name__", "").startswith(module)


def default_stream() -> int:
    """The stream of draws of this process. Ranks differ in it, so they draw differently from one seed."""
    return dist.get_rank() if is_distributed() else 0


Function = TypeVar("Function", bound=Callable[..., Any])


def while_tracing(function: Function) -> Function:
    """``torch.compiler.assume_constant_result`` without importing the compiler: it runs once, when a graph is made."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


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


def with_huge_pages(empty: Tensor) -> Tensor:
    """Returns a tensor that is not yet written, having asked for the pages that suit a table of scattered rows."""
    if type(empty) is Tensor:
        ops._prefer_huge_pages(empty)
    return empty


def as_scalar_tensor(value: Tensor | float | None, neutral: float) -> Tensor | None:
    """A number as the tensor that an op takes, or None if it is the one that changes nothing."""
    if value is None or isinstance(value, Tensor):
        return value
    return None if value == neutral else torch.scalar_tensor(value, dtype=torch.float64, device="cpu")
