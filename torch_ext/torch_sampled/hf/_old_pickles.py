"""Loads the patched models that 0.2 and 0.3 pickled. Their forward method was an object that held the model."""

import functools
import inspect
from typing import Any

from torch_sampled.hf._loss import HeadLoss
from torch_sampled.hf._model import install


class Forward:
    """Stays only where another tool has wrapped it, and passes the calls on."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        model = old["model"]
        self.own = old["earlier"] or functools.partial(type(model).forward, model)
        self.__signature__ = inspect.signature(type(model).forward.__get__(model))
        if old["active"]:  # This object is a part of the model's state, which pickle sets next.
            vars(model)["__setstate__"] = functools.partial(self._migrate, old)

    def _migrate(self, old: dict[str, Any], state: dict[str, Any]) -> None:
        model, loss = old["model"], old["loss"]
        del vars(model)["__setstate__"], state["_torch_sampled_forward"]
        state.pop("_replicate_for_data_parallel", None)
        if state.get("forward") is self:
            del state["forward"]
            state |= {"forward": self.own} if old["earlier"] else {}
        model.__setstate__(state)
        if "watch" in old:
            old["watch"].close()
        install(model, HeadLoss(loss.num_samples, loss.exact, **loss.options))

    def __reduce__(self) -> Any:
        return functools.partial, (self.own,)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.own(*args, **kwargs)
