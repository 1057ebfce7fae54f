"""What a layer does when ``fully_shard`` takes it.

PyTorch has no hook for that, so a layer goes by two things that it does to every module: it lists the module's own
parameters before it shards, and sets ``MANAGED`` afterwards.
"""

import functools
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from torch_sampled._dtensor import is_spread, replicated
from torch_sampled._ops import called_from

MANAGED = "_is_fsdp_managed_module"


class Shardable(nn.Module):
    """Keeps its learned scalars from ``fully_shard``, which refuses a parameter without a dimension.

    Each rank holds a copy of them. Giving them a dimension would change their shape in every checkpoint.
    """

    _offered = False  # To fully_shard, and not to the first FSDP, which also sets MANAGED.

    def named_parameters(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Parameter]]:
        named = super().named_parameters(prefix, recurse, remove_duplicate)
        if not called_from("torch.distributed.fsdp", "_get_managed_states"):
            return named
        self._before_sharding()
        self._offered = True
        scalars = self._scalar_names()
        return ((name, parameter) for name, parameter in named if name not in scalars)

    def _scalar_names(self) -> list[str]:
        return [name for name in ("log_temperature", "log_z") if self._parameters.get(name) is not None]

    def _before_sharding(self) -> None:
        """Refuses what cannot be sharded."""

    def _after_sharding(self, sampler: nn.Module) -> None:
        sharded: Any = next(filter(is_spread, self.parameters()), None)
        if sharded is None:
            raise ValueError(
                f"{type(self).__name__}: fully_shard must shard the layer's table, or ignore all of the layer's "
                "parameters, but ignored_params holds only some of them."
            )
        mesh = sharded.device_mesh
        if not sharded.is_meta:
            sampler.to(mesh.device_type)  # fully_shard moves only parameters and buffers.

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
    """set_optimizer_state_dict leaves a scalar's moments plain, and PyTorch's optimizers then cannot step."""
    for param, state in optimizer.state.items():
        if is_spread(param) and param.dim() == 0:
            for name, value in state.items():
                if name != "step" and type(value) is Tensor:
                    state[name] = replicated(value, param.device_mesh)
