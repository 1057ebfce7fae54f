"""Tables that follow from a sampler's whole q, without a context."""

from typing import Any

import torch
from torch import Tensor

from torch_sampled._compat.compiler import Enrolled, is_compiling_to_run, real_tensors, run_time_op, while_tracing
from torch_sampled._ops import ops
from torch_sampled._samplers.home import home_of
from torch_sampled._samplers.state import StatefulModule, refresh

# By the sampler's attribute that holds them.
_MAKERS = {
    "_ranking": ops._tiling_tables,  # The classes in order of falling probability, as a tiled draw takes them.
    "_covering_ranking": ops._covering_tables,  # The same, with a share for the starved classes.
    "_starved": ops._starved_classes,  # Those that the sampler almost never draws.
}


def _stateful(sampler: Any) -> list[StatefulModule]:
    return [module for module in sampler.modules() if isinstance(module, StatefulModule) and module._state]


def revision(sampler: Any) -> int:
    """A number that grows whenever the state of a sampler or of one of its parts changes."""
    modules = _stateful(sampler)
    for module in modules:
        refresh(module)
    return sum(module._revision for module in modules)


@while_tracing
def tabulate(sampler: Any, name: str, device: torch.device) -> None:
    """Brings the tables in the attribute ``name`` up to date."""
    device = home_of(device)
    current = revision(sampler), device
    if sampler._tabulated.get(name) != current:
        with real_tensors():
            log_q = sampler.log_prob(torch.arange(sampler.num_classes, device=device))
            setattr(sampler, name, _MAKERS[name](log_q.detach()))
        sampler._tabulated[name] = current


def rank_after_loading(sampler: Any, _: Any) -> None:
    """The hook that the pickles of versions 0.2 and 0.3 name. Tables now follow a load by themselves."""


@while_tracing
def _can_change(sampler: Any) -> bool:
    return bool(_stateful(sampler)) or any(getattr(module, "_learns", False) for module in sampler.modules())


@run_time_op("catch_up(Tensor ids, int serial) -> Tensor")
def _catch_up(ids: Tensor, sampler: Enrolled) -> None:
    """The graph has taken the tables as its inputs already, so they change in place."""
    modules: list[Any] = [module for module in sampler.modules() if isinstance(module, StatefulModule)]
    names = [(module, name) for module in modules for name in ("_derived", *getattr(module, "_tabulated", ()))]
    held = [getattr(module, name) for module, name in names]
    revision(sampler)
    for (module, name), old in zip(names, held, strict=True):
        if name in _MAKERS and module._tabulated[name][1] == home_of(ids.device):
            tabulate(module, name, ids.device)
        new = getattr(module, name)
        if new is not old and [(t.shape, t.device) for t in new] == [(t.shape, t.device) for t in old]:
            setattr(module, name, [table.copy_(values) for table, values in zip(old, new, strict=True)])


def with_fresh_tables(sampler: Any, ids: Tensor) -> Tensor:
    """``ids``. In a compiled graph, what is done with the result waits until the tables have followed the state."""
    return (
        torch.ops.sampled_python.catch_up(ids, sampler._serial)
        if is_compiling_to_run() and _can_change(sampler)
        else ids
    )
