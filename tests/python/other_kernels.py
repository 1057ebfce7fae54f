"""Gives CPU tensors to the kernels of other devices, so that a machine without those devices can test them."""

import contextlib
import contextvars
import ctypes
import functools
import os
import warnings
from pathlib import Path

import torch

import torch_sampled  # noqa: F401  (registers the ops)

BUILD = Path(os.environ.get("SAMPLED_BUILD_DIR", Path(__file__).parents[2] / "build"))

PORTABLE = torch.DispatchKey.CompositeExplicitAutograd
CUDA = torch.DispatchKey.CUDA
CPU = torch.DispatchKey.CPU

_inside = contextvars.ContextVar("inside", default=False)


def cuda_on_host(variable="launches"):
    """Loads the CUDA kernels as built for the host, and returns a variable of tests/cuda/on_host.cpp."""
    library = ctypes.CDLL(BUILD / "tests/cuda/libcuda_on_host.so")
    return ctypes.c_int.in_dll(library, variable)


@contextlib.contextmanager
def kept_bytes(most):
    """Sets what the CPU may keep of the scores. With 0 it takes the ways of other devices, in small blocks."""
    before = torch.ops.sampled._set_kept_bytes(most)
    try:
        yield
    finally:
        torch.ops.sampled._set_kept_bytes(before)


@contextlib.contextmanager
def half_products():
    """Gives the CPU a GPU's product of half types into float32."""
    with torch.library._scoped_library("aten", "IMPL") as library:
        library.impl("bmm.dtype_out", lambda a, b, dtype, out: out.copy_(a.to(dtype) @ b.to(dtype)), "CPU")
        yield


def ops_with_kernel(key):
    names = [name for name in torch._C._dispatch_get_all_op_names() if name.startswith("sampled::")]
    ops = [getattr(torch.ops.sampled, name.removeprefix("sampled::")).default for name in names]
    return {op for op in ops if op.has_kernel_for_dispatch_key(key)}


def _call(op, key, fused, keyset, *arguments):
    # What a kernel hands to the CPU, such as building an alias table, must reach the fused one.
    if _inside.get():
        return fused.call_boxed(keyset, *arguments)
    token = _inside.set(True)
    try:
        return op._op_dk(key, *arguments)
    finally:
        _inside.reset(token)


@contextlib.contextmanager
def on_the_cpu(*keys):
    """Replaces the CPU kernel of each op with its kernel for the first of ``keys`` that has one."""
    chosen = {op: key for key in reversed(keys) for op in ops_with_kernel(key) & ops_with_kernel(CPU)}
    with torch.library._scoped_library("sampled", "IMPL") as library:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*Overriding a previously registered kernel")
            for op, key in chosen.items():
                kernel = functools.partial(_call, op, key, torch.library.get_kernel(op, "CPU"))
                library.impl(op, kernel, "CPU", with_keyset=True)
        with kept_bytes(0) if keys else contextlib.nullcontext():
            yield
