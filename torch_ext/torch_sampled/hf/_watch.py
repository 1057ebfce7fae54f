"""Warns when a patched model trains without the sampled loss."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_sampled._compat.compiler import is_exporting, never_compiled
from torch_sampled.hf._forward import this_thread

_BYPASSED = (
    "its trunk was run without its forward method, as by TRL's trainers and by other fused losses. For SFTTrainer, "
    "call patch(trainer). An objective that needs every logit, such as DPO's or GRPO's, stays exact: leave patch out"
)


def warn_unused(name: str, reason: str) -> None:
    warnings.warn(f"patch: {name} trains without the sampled loss, because {reason}.", stacklevel=2)


class Watch:
    """Only a backward pass shows that a model trains, so that is where the warning comes, once.

    The trunk holds this as a hook. It knows nothing of the model, which a copy of the trunk would then take along.
    """

    def __init__(self, model: Any) -> None:
        self.name = type(model).__name__
        self.warned = self.used = self.step_is_over = False
        trunk = getattr(model, "base_model", model)
        if trunk is model and hasattr(model, "get_decoder"):
            trunk = model.get_decoder()
        self.handle = trunk.register_forward_hook(self) if isinstance(trunk, nn.Module) else None

    def close(self) -> None:
        self.warned = True
        if self.handle is not None:
            self.handle.remove()

    def __call__(self, trunk: nn.Module, args: Any, output: Any) -> None:
        if this_thread.model is None or this_thread.handler is not None:  # Otherwise the model is running for us.
            self.saw(trunk, output, _BYPASSED)

    def saw(self, module: nn.Module, output: Any, reason: str | None) -> Any:
        """Notes and returns the output of a pass, with the reason why it did not use our loss, or None if it did."""
        keep_graph_whole = torch.compiler.is_compiling() and (is_exporting() or not module.training)
        if torch.is_grad_enabled() and not keep_graph_whole and not self.warned:
            self._await_gradient(output, reason)
        return output

    @never_compiled
    def _await_gradient(self, output: Any, reason: str | None) -> None:
        def on_gradient(_: Tensor) -> None:
            self.step_is_over = True
            if reason is not None and not (self.used or self.warned):
                self.warned = True
                warn_unused(self.name, reason)

        # A step may hold other passes beside the one with our loss.
        self.used = reason is None or (self.used and not self.step_is_over)
        self.step_is_over = False
        for part in output.values() if isinstance(output, dict) else output if isinstance(output, tuple) else [output]:
            if isinstance(part, Tensor) and part.grad_fn is not None:
                part.register_hook(on_gradient)
