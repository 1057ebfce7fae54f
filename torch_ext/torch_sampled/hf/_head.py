"""Runs a model's output layer so that it returns a stand-in for its logits.

An adapter makes of that layer a small program, in which only some products give logits. So every product waits, and is
worked out only if the layer needs its values. Those that still wait when the layer returns are the logits.
"""

from __future__ import annotations

import functools
import operator
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_sampled._compat.compiler import never_compiled
from torch_sampled._compat.fsdp import MANAGED
from torch_sampled.hf._logits import Logits, UnsupportedError

_detours = threading.Lock()


def _operator(function: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return lambda *args: _follow(function, *args), lambda *args: _follow(function, *args[::-1])


@dataclass(eq=False)  # fully_shard finds the tensors in a dataclass.
class _Waiting:
    """A result inside the output layer, both as a stand-in and as the calls that would work it out."""

    logits: Logits
    compute: Callable[[], Tensor]
    tensor: Tensor | None = None
    differentiable: bool = field(default_factory=torch.is_grad_enabled)

    def current(self) -> Logits | Tensor:
        if torch.is_grad_enabled() != self.differentiable:
            raise UnsupportedError  # A custom autograd function would give no gradient to what is not a tensor.
        return self.logits if self.tensor is None else self.tensor  # The tensor may since have changed in place.

    def computed(self) -> Tensor:
        current = self.current()
        self.tensor = current if isinstance(current, Tensor) else self.compute()
        return self.tensor

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _follow(function, *args, **kwargs or {})

    def __getattr__(self, name: str) -> Any:
        if callable(getattr(Tensor, name)):
            return functools.partial(_follow, lambda it, *args, **kwargs: getattr(it, name)(*args, **kwargs), self)
        return _follow(getattr, self, name)

    __add__, __radd__ = _operator(operator.add)
    __sub__, __rsub__ = _operator(operator.sub)
    __mul__, __rmul__ = _operator(operator.mul)
    __truediv__, __rtruediv__ = _operator(operator.truediv)
    __matmul__, __rmatmul__ = _operator(operator.matmul)
    __getitem__, _ = _operator(operator.getitem)


def _resolved(tree: Any, resolve: Callable[[_Waiting], Any] = _Waiting.computed) -> Any:
    if type(tree) in (tuple, list):
        return type(tree)(_resolved(part, resolve) for part in tree)
    if type(tree) is dict:
        return {name: _resolved(part, resolve) for name, part in tree.items()}
    return resolve(tree) if isinstance(tree, _Waiting) else tree


def _follow(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    def compute() -> Any:
        return function(*_resolved(args), **_resolved(kwargs))

    positional, named = _resolved((args, kwargs), _Waiting.current)
    try:
        result = function(*positional, **named)
    except (UnsupportedError, TypeError):
        return compute()
    return _Waiting(result, lambda: _resolved(compute())) if isinstance(result, Logits) else result


def _autocast_type(device: torch.device) -> torch.dtype | None:
    enabled = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if enabled else None


class _Products(TorchFunctionMode):
    """Makes the products with a matrix wait, in one call of a model, and notes what became of them."""

    def __init__(self, loss: Callable[..., Tensor], freed: bool) -> None:
        super().__init__()
        self.loss, self.freed = loss, freed
        self.differentiable = self.ran = self.stood_in = self.gave_loss = False

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.is_grad_enabled() == self.differentiable:
            if function is F.linear:
                return self.linear(*_resolved(args), **_resolved(kwargs))
            if function in (torch.matmul, Tensor.matmul) and not kwargs and args[1].ndim == 2:
                return self.linear(_resolved(args[0]), _resolved(args[1]).T)
        return function(*args, **kwargs)

    def linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> _Waiting:
        if self.freed:  # The input too, since fully_shard has made it a view, and warns of a view among the results.
            input, weight, bias = input.clone(), weight.clone(), None if bias is None else bias.clone()
        loss = functools.partial(self.cross_entropy, _autocast_type(weight.device))
        logits = Logits(loss, input.to(weight.device), weight, bias)
        return _Waiting(logits, lambda: torch.ops.aten.linear(input, weight, bias))

    def cross_entropy(self, dtype: torch.dtype | None, logits: Logits, *args: Any, **kwargs: Any) -> Tensor:
        """The product has the precision that it had in the output layer, wherever the loss is found."""
        self.gave_loss, same = True, _autocast_type(logits.device) == dtype
        with nullcontext() if same else torch.autocast(logits.device.type, dtype, enabled=dtype is not None):
            return self.loss(logits, *args, **kwargs)


def output_layer(model: nn.Module) -> Any:
    """The output embeddings of a model, or else of a language model inside it, or None."""
    owners: Iterator[Any] = (module for module in model.modules() if hasattr(type(module), "get_output_embeddings"))
    return next((head for owner in owners if (head := owner.get_output_embeddings()) is not None), None)


def obstacle(head: nn.Module) -> str | None:
    """Why our ops cannot read the weights of an output layer, if they cannot."""
    for module in head.modules():
        for parameter in module.parameters(recurse=False):
            kind = type(parameter)
            if hasattr(parameter, "ds_id"):
                return "its output layer is partitioned by DeepSpeed's ZeRO-3. Use stage 2, or FSDP2"
            if hasattr(parameter, "device_mesh"):
                if not hasattr(module, MANAGED) or "tp" in (parameter.device_mesh.mesh_dim_names or ()):
                    return "its output layer is partitioned by tensor parallelism. Leave that layer out of the plan"
            elif kind not in (Tensor, nn.Parameter) or not parameter.is_floating_point():
                return f"its output layer is quantised ({kind.__name__}). Leave that layer unquantised"
    return None


def _is_resharded_early(model: nn.Module, head: nn.Module) -> bool:
    """Whether fully_shard has a module below the model for the head, and so may free its weights before the loss."""
    parts = {module for module in head.modules() if hasattr(module, MANAGED)}
    units = (module for module in model.modules() if module is not model and hasattr(type(module), "reshard"))
    return bool(parts) and any(not parts.isdisjoint(unit.modules()) for unit in units)


class _Detour:
    """The forward method of an output layer while some threads want stand-ins. Other threads and copies get its own.

    It comes and goes, because tools replace an output layer, and know a Linear by its exact class.
    """

    def __init__(self, head: nn.Module) -> None:
        self.own, self.earlier = head.forward, vars(head).get("forward")
        self.threads: dict[int, _Products | None] = {}

    def __reduce__(self) -> Any:
        return functools.partial, (self.own,)

    @never_compiled
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        result = None
        if call := self.threads.get(threading.get_ident()):
            call.differentiable = torch.is_grad_enabled()
            with suppress(UnsupportedError, TypeError), call:
                result = self.own(*args, **kwargs)
                result = result.current() if isinstance(result, _Waiting) else _resolved(result)
            call.ran, call.stood_in = True, call.stood_in or isinstance(result, Logits)
        return self.own(*args, **kwargs) if result is None else result


@contextmanager
def standing_in(model: nn.Module, loss: Callable[..., Tensor]) -> Iterator[_Products]:
    head, thread = output_layer(model), threading.get_ident()
    call = _Products(loss, _is_resharded_early(model, head))
    with _detours:
        detour = head.forward = head.forward if isinstance(head.forward, _Detour) else _Detour(head)
        outer, detour.threads[thread] = detour.threads.get(thread), call  # Two patched models may share the layer.
    try:
        yield call
    finally:
        with _detours:
            detour.threads[thread] = outer
            if not any(detour.threads.values()):
                restore(head, "forward", detour.earlier)


def restore(owner: object, name: str, earlier: Any) -> None:
    """Takes back a method that was set on an object. ``earlier`` is what it hid there, or None."""
    vars(owner).pop(name, None)
    if earlier is not None:
        vars(owner)[name] = earlier
