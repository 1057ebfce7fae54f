"""Keeps a tied layer with its table when peft wraps that.

A layer does not know the other parents of its table, so only a hook for the whole process sees one of them replace it.
The first tied layer installs the hook, which does nothing for a module that no layer is tied to.
"""

import functools
import weakref
from typing import Any

from torch import nn

_TIED: weakref.WeakSet[Any] = weakref.WeakSet()


def follow_adapters(layer: nn.Module) -> None:
    """Keeps a layer tied to what stands for its table in the model, as adapters are put round that and merged again.

    peft replaces a shared module in the first place where it finds it, and the layer would go on without the adapter.
    """
    _watch_replacements()
    _TIED.add(layer)


@functools.cache
def _watch_replacements() -> None:
    nn.modules.module.register_module_module_registration_hook(_retie)


def _retie(parent: nn.Module, name: str, new: nn.Module | None) -> None:
    old = parent._modules.get(name)
    if old is None or new is None:
        return
    for layer in [layer for layer in _TIED if layer._modules.get("embedding") is old]:
        # An adapter poses as the module that it wraps. A Sequential with dropout, say, does not.
        if (old in new.modules() and hasattr(new, "weight")) or new in old.modules():
            layer._modules["embedding"] = new
    # A loss that borrows a model's head takes the next one too. It refuses a wrapper when it is called.
    for loss in [loss for loss in _TIED if loss.__dict__.get("linear") is old]:
        if hasattr(new, "weight") or old in new.modules():
            loss.__dict__["linear"] = new
