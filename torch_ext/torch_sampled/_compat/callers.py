"""Tells which function of PyTorch's is calling, where PyTorch has no hook for what that function does."""

import sys
from types import FrameType

import torch


def calling_frame(package: str, function: str) -> FrameType | None:
    """The frame of ``function`` in ``package``, if that is what has called the caller."""
    if torch.compiler.is_compiling():
        return None
    frame = sys._getframe(2)
    return frame if frame.f_code.co_name == function and frame.f_globals["__name__"].startswith(package) else None
