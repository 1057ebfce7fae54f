"""The device "sim" of tests/device/simulated.h, for `pytest --device=sim`."""

import contextlib
import types

import torch
from other_kernels import BUILD


def start():
    """Makes it this process's accelerator. That must come before the first backward pass."""
    torch.utils.rename_privateuse1_backend("sim")
    torch.ops.load_library(BUILD / "tests/device/libsimulated_device.so")
    module = types.ModuleType("torch.sim")
    module.is_available = module.is_initialized = lambda: True
    module.device_count, module.current_device = lambda: 4, torch.accelerator.current_device_index
    module.device = lambda where: torch.accelerator.device_index(where if isinstance(where, int) else where.index)
    module.get_amp_supported_dtype = lambda: [torch.bfloat16, torch.float16]
    # Its default generator is the CPU's.
    module.manual_seed_all, module._is_in_bad_fork = lambda seed: None, lambda: False
    module.get_rng_state = lambda device=None: torch.get_rng_state()
    module.set_rng_state = lambda state, device=None: torch.set_rng_state(state)
    torch._register_device_module("sim", module)


def take(kind):
    return torch.ops.simulated.take(kind)


def noted(kind, compute):
    """What the device notes of this kind during a call."""
    take(kind)
    compute()
    return take(kind)


@contextlib.contextmanager
def without_float64():
    torch.ops.simulated.set_float64(False)
    try:
        yield
    finally:
        torch.ops.simulated.set_float64(True)


@contextlib.contextmanager
def failing_products(kind):
    torch.ops.simulated.set_product_error(kind)
    try:
        yield
    finally:
        torch.ops.simulated.set_product_error("")
