"""Checkpoints in the format of torch.distributed.checkpoint, which load at any number of ranks.

The keys are ``model.NAME``, ``optimizers.INDEX.state.PARAMETER.NAME``, ``optimizers.INDEX.type``,
``optimizers.INDEX.param_groups`` and ``extra``, which other ranks than the first call ``extra_RANK``. Those are
tuples, which that format stores whole.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_sampled import _slices
from torch_sampled._dtensor import empty_rows, is_spread
from torch_sampled.distributed._table import ShardedTable


def save_checkpoint(path: str | os.PathLike[str], model: nn.Module, *optimizers: Optimizer, extra: Any = None) -> None:
    """Writes ``model`` and its ``optimizers`` to a new folder that all ranks can reach. Every rank must call it.

    Each rank writes its slices of the sharded layers and of their optimizer state. All else is taken from rank 0.
    ``extra`` is any object for this rank to keep along, such as the step and its random state. The file ``.metadata``
    comes last, and marks the checkpoint complete.
    """
    dcp = _import_checkpoint()
    if Path(path, ".metadata").exists():
        raise FileExistsError(
            f"save_checkpoint: {path} holds a checkpoint, and a failure would lose it. Use a new path."
        )
    owners = _slices.owners()
    saved: dict[str, Any] = {}
    for index, optimizer in enumerate(optimizers):
        names = _names("save_checkpoint", model, optimizer)
        state = {
            names[param]: {key: _marked(key, value, owners.get(param)) for key, value in values.items()}
            for param, values in optimizer.state.items()
        }
        groups = tuple(group | {"params": [names[p] for p in group["params"]]} for group in optimizer.param_groups)
        saved[str(index)] = {"type": type(optimizer).__name__, "state": state, "param_groups": groups}
    planner = dcp.DefaultSavePlanner(dedup_save_to_lowest_rank=True)
    extras = {_extra_key(): (extra,)} if extra is not None or _extra_key() == "extra" else {}
    _run(dcp.save, {"model": model.state_dict(), "optimizers": saved, **extras}, path, planner=planner)


def load_checkpoint(path: str | os.PathLike[str], model: nn.Module, *optimizers: Optimizer) -> Any:
    """Loads what :func:`save_checkpoint` wrote, with any slices, and returns ``extra``. Every rank must call it.

    A rank gets its own ``extra``, or that of rank 0 if it saved none.

    A one-process layer with a ``UnigramSampler`` can take a sharded layer's place, and the reverse. The saved counts
    replace the layer's. Optimizers may be left out. The files hold pickles, so load only those that you trust.

    Names, shapes and optimizer types are checked before anything is loaded. Tensors load in place, so after an error
    from a damaged file, load another checkpoint before you use the model.
    """
    dcp = _import_checkpoint()
    if not Path(path, ".metadata").is_file():
        raise FileNotFoundError(f"load_checkpoint: {path} holds no complete checkpoint: it has no file .metadata.")
    metadata = dcp.FileSystemReader(path).read_metadata()
    entries = {metadata.planner_data[key]: entry for key, entry in metadata.state_dict_metadata.items()}
    weights = model.state_dict()
    if unmatched := {place[1] for place in entries if place[0] == "model"} ^ set(weights):
        raise ValueError(f"load_checkpoint: only one of the model and {path} has {sorted(unmatched)}.")

    # Whatever can be checked is checked before the model changes.
    settings: dict[str, Any] = {str(index): {"type": "", "param_groups": ()} for index in range(len(optimizers))}
    extra = _extra_key() if (_extra_key(),) in entries else "extra"
    small: dict[str, Any] = {"optimizers": settings, extra: ()}
    _run(dcp.load, small, path)
    states: dict[str, Any] = {}
    for index, optimizer in zip(settings, optimizers, strict=True):
        names = _names("load_checkpoint", model, optimizer)
        own = [[names[param] for param in group["params"]] for group in optimizer.param_groups]
        if own != (saved := [group["params"] for group in settings[index]["param_groups"]]):
            raise ValueError(f"load_checkpoint: optimizer {index} has the parameters {own}, but {path} has {saved}.")
        if (kind := type(optimizer).__name__) != (saved := settings[index]["type"]):
            raise ValueError(f"load_checkpoint: optimizer {index} is a {kind}, but {path} has a {saved}.")
        states[index] = {"state": _empty_state(model, index, entries)}

    _run(dcp.load, {"model": weights, "optimizers": states}, path)
    model.load_state_dict(weights)
    for index, optimizer in zip(settings, optimizers, strict=True):
        _restore(model, optimizer, states[index]["state"], settings[index]["param_groups"])
    return small[extra][0]


def _extra_key() -> str:
    rank = dist.get_rank() if dist.is_initialized() else 0
    return f"extra_{rank}" if rank > 0 else "extra"


def _import_checkpoint() -> Any:
    import torch.distributed.checkpoint as dcp  # It takes seconds, so it waits until it is needed.

    if not hasattr(dcp, "protocol"):  # Such a torch would take the slices for copies, and keep one.
        raise RuntimeError(
            f"Sharded checkpoints need torch.distributed.checkpoint's CheckpointableTensor, which torch "
            f"{torch.__version__} lacks. Install a newer torch."
        )
    return dcp


def _run(action: Callable[..., Any], state: dict[str, Any], path: str | os.PathLike[str], **options: Any) -> None:
    try:
        action(state, checkpoint_id=path, **options)
    except _import_checkpoint().CheckpointException as error:  # It is no Exception, so `except Exception` misses it.
        rank, (cause, _) = min(error.failures.items())
        raise RuntimeError(f"{action.__name__}_checkpoint: {path}, on rank {rank}: {cause}") from error


def _names(caller: str, model: nn.Module, optimizer: Optimizer) -> dict[Tensor, str]:
    names: dict[Tensor, str] = {param: name for name, param in model.named_parameters()}
    if any(param not in names for group in optimizer.param_groups for param in group["params"]):
        raise ValueError(f"{caller}: the {type(optimizer).__name__} has a parameter that is not in the model.")
    return names


def _marked(key: str, value: Any, owner: ShardedTable | None) -> Any:
    if owner is None or not isinstance(value, Tensor) or value.dim() == 0:
        return value
    if len(value) != len(owner.classes):
        raise ValueError(
            f"save_checkpoint: optimizer state must have a row for each of a slice's {len(owner.classes)} classes, but "
            f"the shape of {key} is {list(value.shape)}."
        )
    return owner._as_slice(value)


def _empty_state(model: nn.Module, index: str, entries: dict[tuple[str, ...], Any]) -> dict[str, dict[str, Any]]:
    """Room for an optimizer's saved state. A new optimizer has none to load into."""
    owners = _slices.owners()
    state: dict[str, dict[str, Any]] = {}
    for place, entry in entries.items():
        if place[:3] != ("optimizers", index, "state"):
            continue
        name, key = place[3:]
        param, value = model.get_parameter(name), None
        if hasattr(entry, "size") and is_spread(param) and entry.size and entry.size in (param.shape, param.shape[:1]):
            value = empty_rows(param, entry.size, entry.properties.dtype)
        elif hasattr(entry, "size"):
            shape = (len(param), *entry.size[1:]) if param in owners and entry.size else entry.size
            value = torch.empty(shape, dtype=entry.properties.dtype, device=param.device if shape else "cpu")
        state.setdefault(name, {})[key] = _marked(key, value, owners.get(param))
    return state


def _restore(model: nn.Module, optimizer: Optimizer, state: dict[str, dict[str, Any]], groups: Any) -> None:
    # load_state_dict may copy, and a rank may have no room for a second copy of its slices' state.
    owners = _slices.owners()
    sliced = {name: state.pop(name) for name in list(state) if model.get_parameter(name) in owners}
    optimizer.load_state_dict({"state": state, "param_groups": list(groups)})
    for name, values in sliced.items():
        optimizer.state[model.get_parameter(name)] = {
            key: value.detach() if isinstance(value, Tensor) else value for key, value in values.items()
        }
