"""Sends the calls of a model's forward method to a handler, and leaves the model an ordinary module.

The model gets a subclass of its own class, as under ``parametrize``. Nothing that it holds then refers back to it.
"""

import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import MethodType
from typing import Any, NoReturn

Handler = Callable[[Any, Callable[..., Any], Any, Any], Any]  # Takes the model, its own forward, args and kwargs.
HANDLER = "_torch_sampled"
# A forward that a tool has bound to the model hides that of its class. accelerate keeps the first two, to go back to.
_BOUND = ("_old_forward", "_original_forward", "forward")


class _Thread(threading.local):
    model: Any = None
    handler: Handler | None = None


this_thread = _Thread()


@contextmanager
def diverted(model: Any, handler: Handler | None) -> Iterator[None]:
    """Gives this thread's calls of the model to another handler, or with None to its own forward."""
    earlier = this_thread.model, this_thread.handler
    this_thread.model, this_thread.handler = model, handler
    try:
        yield
    finally:
        this_thread.model, this_thread.handler = earlier


def _call(model: Any, own: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    handler = this_thread.handler if this_thread.model is model else getattr(model, HANDLER, None)
    return own(*args, **kwargs) if handler is None else handler(model, own, args, kwargs)


def _posing(ours: Any, own: Any) -> Any:
    """Trainer and generate read the signature. accelerate would follow ``__wrapped__``, and take the patch off."""
    functools.update_wrapper(ours, own, updated=())
    del ours.__wrapped__
    ours.__signature__ = inspect.signature(own)
    return ours


def _method(own: Any, last: bool = False) -> Any:
    def forward(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        return _call(self, functools.partial(own, self), *args, **kwargs)

    vars(forward)[HANDLER] = forward.__code__, own  # Wrappers copy a function's attributes, but not its code.
    # The signature lies one level down, since a wrapper of the bound method would copy it with its self.
    return _posing(forward, own) if last else functools.update_wrapper(forward, _method(own, last=True), updated=())


def _hidden_by(bound: Any) -> Any:
    """What a bound forward of ours stands for, or None if it is another's."""
    if isinstance(bound, functools.partial):
        return bound.args[1] if bound.func is _call else None
    code, own = getattr(bound, HANDLER, (None, None))
    return MethodType(own, bound.__self__) if isinstance(bound, MethodType) and own and code is bound.__code__ else None


def _refuse_replicas(self: Any) -> NoReturn:
    raise ValueError("patch: nn.DataParallel is not supported. Use torchrun, or make one device visible.")


@functools.cache
def _subclass(kind: Any) -> Any:
    @functools.wraps(kind.forward)
    def own(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        return kind.forward(self, *args, **kwargs)  # Tools replace it in the class, also later.

    # transformers saves the name, and finds a class's source and what it may record by the module.
    members = {name: getattr(kind, name) for name in ("__module__", "__qualname__", "__doc__")}
    members |= {HANDLER: None, "forward": _method(own), "_replicate_for_data_parallel": _refuse_replicas}
    members["__reduce_ex__"] = lambda self, protocol: (_blank, (kind,), self.__getstate__())
    return type(kind)(kind.__name__, (kind,), members)


def _blank(kind: Any) -> Any:
    """Pickles name this function."""
    return object.__new__(_subclass(kind))


def attach(model: Any, handler: Handler) -> None:
    """Puts the handler outside whatever has wrapped the model's forward method so far."""
    if not hasattr(type(model), HANDLER):
        model.__class__ = _subclass(model.__class__)
    setattr(model, HANDLER, handler)
    own = vars(model)
    for name in [name for name in _BOUND if name in own and _hidden_by(own[name]) is None]:
        bound = own[name]  # Ours takes its form, so that it is copied, pickled and wrapped alike.
        is_method = isinstance(bound, MethodType) and bound.__self__ is model
        ours = _method(bound.__func__) if is_method else _posing(functools.partial(_call, model, bound), bound)
        if name == "forward" and (unprepared := own.get("_original_forward")):
            ours.__wrapped__ = getattr(unprepared, "__func__", unprepared)
        own[name] = MethodType(ours, model) if is_method else ours


def detach(model: Any) -> Any:
    """Returns the handler, if there was one. What another tool has wrapped since stays, and passes its calls on."""
    own = vars(model)
    own.update({name: _hidden_by(own[name]) or own[name] for name in _BOUND if name in own})
    if HANDLER in vars(type(model)):
        model.__class__ = type(model).__base__
    return own.pop(HANDLER, None)
