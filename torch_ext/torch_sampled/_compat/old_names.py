"""Private names that the pickles of earlier releases hold.

When a private function or class that a pickle can name moves, list it here. Private ops need no entry: exported graphs
hold them, so they are never renamed, and their schemas only gain arguments with defaults.
"""

import importlib
import pkgutil

OLD_NAMES = {
    "torch_sampled._samplers.base:_rank_after_loading": "torch_sampled._samplers.ranking:rank_after_loading",
    "torch_sampled.hf._patch:_Forward": "torch_sampled.hf._old_pickles:Forward",
    "torch_sampled.hf._patch:_refuse_replicas": "torch_sampled.hf._forward:_refuse_replicas",
}


def restore_old_names() -> None:
    for old, new in OLD_NAMES.items():
        module, name = old.split(":")
        setattr(importlib.import_module(module), name, pkgutil.resolve_name(new))
