"""The modules that hold a layer's table and bias, which tools may have wrapped or changed."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_sampled._checks import require
from torch_sampled._compat.fsdp import MANAGED
from torch_sampled._dtensor import is_spread
from torch_sampled._ops import with_huge_pages


def new_table(rows: int, columns: int, sparse: bool, **factory: Any) -> nn.Embedding:
    return nn.Embedding(rows, columns, sparse=sparse, _weight=with_huge_pages(torch.empty(rows, columns, **factory)))


def rows_and_columns(module: Any) -> tuple[int, ...]:
    """The shape of the table, without running a parametrization, which may have state."""
    if is_stored(module):
        return tuple(module.weight.shape)
    if isinstance(module, nn.Linear):
        return module.out_features, module.in_features
    return module.num_embeddings, module.embedding_dim


def is_stored(module: nn.Module, name: str = "weight") -> bool:
    """Whether a tensor is a parameter itself, and not computed by an adapter, a parametrization or a hook."""
    return isinstance(module, nn.Embedding | nn.Linear) and name in module._parameters


# The hooks of these only compute or gather the weight.
_HARMLESS = ("torch.nn.utils.", "torch.distributed.fsdp.")


def linear_obstacle(module: Any) -> str | None:
    """Why calling ``module`` may not be just ``F.linear(input, module.weight, module.bias)``, or None if it is."""
    kind = type(module)
    if not isinstance(module, nn.Linear):
        return f"a {kind.__module__}.{kind.__name__}"
    if kind.forward is not nn.Linear.forward or kind.__call__ is not nn.Linear.__call__ or "forward" in module.__dict__:
        return f"a {kind.__name__} with a forward of its own"
    for hooks in (module._forward_pre_hooks, module._forward_hooks, module._backward_pre_hooks, module._backward_hooks):
        for hook in hooks.values():
            if not (getattr(hook, "__module__", None) or "").startswith(_HARMLESS):
                return f"a {kind.__name__} with a hook"
    return None


def require_plain(owner: Any, linear: Any) -> None:
    obstacle = linear_obstacle(linear)
    expected = (
        "an nn.Linear that only multiplies and adds, since its forward is never run (merge an adapter into it, "
        "write the change as a parametrization, or apply it to the input)"
    )
    require(owner, obstacle is None, "linear", expected, obstacle)


def read(layer: Any, module: Any, name: str = "weight") -> Any:
    """The tensor that the model would use."""
    if isinstance(module, nn.Linear):
        require_plain(layer, module)
    if is_stored(module, name):
        return module._parameters[name]
    first = next(module.parameters())
    if isinstance(module, nn.Embedding | nn.Linear):
        if name in module.__dict__:
            # Pruning and weight_norm compute it in a hook, before each call.
            module(
                first.new_empty(0, module.in_features) if isinstance(module, nn.Linear) else first.new_empty(0).long()
            )
        return getattr(module, name)
    # An adapter shows its table only in what it returns.
    inner = [type(child).forward for child in module.modules() if isinstance(child, nn.Embedding)]
    plain = len(inner) > 0 and all(forward is nn.Embedding.forward for forward in inner)
    expected = "an nn.Embedding, an adapter on a plain one, or an nn.Linear (merge an adapter into that first)"
    require(layer, plain, "the module of the table", expected, f"{type(module).__module__}.{type(module).__name__}")
    return module(torch.arange(layer.num_classes, device=first.device)) if name == "weight" else None


def writable(layer: Any, module: Any, name: str = "weight") -> Any:
    """The parameter, or an error if a write would go to a temporary."""
    found = f"computed by the {type(module).__name__}. Remove or merge its adapter, parametrization or pruning first"
    require(layer, is_stored(module, name), f"the {name} to write to", "a plain parameter", found)
    parameter = module._parameters[name]
    if layer._offered and parameter is not None and hasattr(module, MANAGED):
        found = "a copy that fully_shard has gathered and will drop. Call reshard() on the sharded module first"
        require(layer, is_spread(parameter), f"the {name} to write to", "the sharded parameter", found)
    return parameter


def resize_rows(parameter: Tensor, fresh: Tensor) -> None:
    """Gives a parameter the rows of ``fresh`` past its own, and loses those that ``fresh`` lacks. Ties to it last."""
    values = torch.cat([parameter[: len(fresh)], fresh[len(parameter) :].to(parameter)])
    # A graph that is still alive remembers the old shape, unless the dtype changes on the way.
    parameter.data = values.new_empty(0, dtype=torch.complex64)
    parameter.data, parameter.grad = values, None
