"""Where a training step stands: inside whose forward pass, and when its backward pass ends. PyTorch tells neither."""

from collections.abc import Callable

import torch
from torch.nn.parallel import DistributedDataParallel


def in_backward() -> bool:
    """Whether autograd is running, so that a forward pass is a recomputed one."""
    return torch._C._current_graph_task_id() != -1


def after_backward(callback: Callable[[], None]) -> None:
    torch.autograd.Variable._execution_engine.queue_callback(callback)


def replicating_wrapper() -> DistributedDataParallel | None:
    """The DistributedDataParallel whose forward pass this is, if all of its ranks are sure to take the same path."""
    wrapper: DistributedDataParallel | None = DistributedDataParallel._get_active_ddp_module()
    return None if wrapper is None or wrapper._join_config.enable or wrapper.find_unused_parameters else wrapper
