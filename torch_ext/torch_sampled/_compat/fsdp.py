"""What a layer does when FSDP2 takes it, through ``fully_shard`` or ``replicate``.

PyTorch has no hook for that. But both list a module's own parameters before they take them, so a layer sees who is
asking, and reads their arguments.
"""

import functools
import weakref
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from torch_sampled._compat.callers import calling_frame
from torch_sampled._dtensor import is_spread, replicated

MANAGED = "_is_fsdp_managed_module"  # fully_shard sets it on every module that it has taken.
_MESHES: weakref.WeakKeyDictionary[nn.Module, Any] = weakref.WeakKeyDictionary()


def groups_of(layer: nn.Module) -> list[Any]:
    """The process groups over which FSDP2 has spread a layer, if it has."""
    return list(_MESHES[layer].get_all_groups()) if layer in _MESHES else []


class Shardable(nn.Module):
    """Keeps its learned scalars from FSDP2, which refuses a parameter without a dimension.

    Each rank holds a copy of them. Giving them a dimension would change their shape in every checkpoint.
    """

    _offered = False  # To FSDP2, and not to the first FSDP, which also sets MANAGED.

    def named_parameters(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Parameter]]:
        named = super().named_parameters(prefix, recurse, remove_duplicate)
        frame = calling_frame("torch.distributed.fsdp", "_get_managed_states")
        if frame is None:
            return named
        ignored = frame.f_locals["ignored_params"] or set()
        if all(parameter in ignored for parameter in self.parameters()):
            return named  # FSDP2 visits a module that it is to ignore, if that has buffers.
        while frame.f_code.co_name not in ("fully_shard", "replicate") and frame.f_back is not None:
            frame = frame.f_back
        self._before_sharding()
        scalars = self._scalar_names()
        others = [(name, parameter) for name, parameter in named if name not in scalars]
        self._join(frame.f_locals["mesh"], ignored)
        return iter(others)

    def _scalar_names(self) -> list[str]:
        return [name for name in ("log_temperature", "log_z") if self._parameters.get(name) is not None]

    def _before_sharding(self) -> None:
        """Refuses what cannot be sharded."""

    def _join(self, mesh: Any, ignored: set[nn.Parameter]) -> None:
        table = next((each for each in self.parameters() if each.dim() > 0 and each not in ignored), None)
        if table is None:
            raise ValueError(
                f"{type(self).__name__}: fully_shard must shard the layer's table, or ignore all of the layer's "
                "parameters, but ignored_params holds only some of them."
            )
        self._offered, _MESHES[self] = True, mesh
        if not table.is_meta:
            self.get_submodule("sampler").to(mesh.device_type)  # FSDP2 would move its buffers without its tables.

        def replicate_scalars(*_: Any) -> None:
            for name in self._scalar_names():
                scalar = self.get_parameter(name)
                if not is_spread(scalar):
                    setattr(self, name, nn.Parameter(replicated(scalar.detach(), mesh), scalar.requires_grad))
                    _watch_optimizers()

        replicate_scalars()
        self.register_load_state_dict_post_hook(replicate_scalars)  # Loading with assign=True puts plain ones back.


@functools.cache
def _watch_optimizers() -> None:
    register_optimizer_step_pre_hook(_replicate_state)


def _replicate_state(optimizer: Any, *_: Any) -> None:
    """set_optimizer_state_dict leaves a scalar's moments plain, and PyTorch's optimizers then cannot step.

    A layer never meets its optimizer, so this hook is for the whole process. The first sharded scalar installs it.
    """
    for param, state in optimizer.state.items():
        if is_spread(param) and param.dim() == 0:
            for name, value in state.items():
                if name != "step" and type(value) is Tensor:
                    state[name] = replicated(value, param.device_mesh)
