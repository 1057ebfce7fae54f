"""The losses that trainers compute outside the model, written on ``F.cross_entropy`` so that the stand-in follows.

They run inside the model's forward method, since DDP and FSDP must find the loss among its outputs.
"""

import sys
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

_IGNORED = -100


def _trl(module: str, name: str) -> Any:
    return getattr(sys.modules.get(f"trl.trainer.{module}"), name, None)


def _is_from_trl(trainer: Any) -> bool:
    return any(kind.__module__.startswith("trl.") for kind in type(trainer).__mro__)


def why_exact(trainer: Any) -> str | None:
    """Why a trainer cannot use our loss, where that shows before it trains."""
    if getattr(trainer, "compute_loss_func", None) is not None:
        return "its compute_loss_func takes every logit. It stays exact: leave patch out, or that function"
    if not _is_from_trl(trainer):
        return None
    known = getattr(_trl("sft_trainer", "SFTTrainer"), "compute_loss", False)
    if getattr(trainer.compute_loss, "__func__", None) is not known:
        return "its compute_loss is not SFTTrainer's, and may need every logit. It stays exact: leave patch out"
    if trainer.args.loss_type not in ("nll", "dft"):
        return f"its loss_type is {trainer.args.loss_type!r}. Use 'nll' or 'dft', with TRL 1.20 or later"
    if _trl("utils", "FusedCausalLMOutput") is None or not hasattr(trainer, "_metrics"):
        return "this version of TRL is not known to it. It is tested with TRL 1.21"
    return None


def _cross_entropy(logits: Any, labels: Tensor, **options: Any) -> Tensor:
    labels = labels.to(logits.device).flatten()
    return F.cross_entropy(logits.float().flatten(0, -2), labels, ignore_index=_IGNORED, **options)


class Smoothed:
    """Takes the place of a trainer's ``label_smoother`` for one batch."""

    def __init__(self, trainer: Any, model: Any, labels: Tensor) -> None:
        self.smoother, self.labels = trainer.label_smoother, labels
        self.shifts = _is_from_trl(trainer) or type(model).__name__ in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values()
        self.targets = labels[..., 1:] if self.shifts else labels

    def forward(self, own: Any, /, *args: Any, **kwargs: Any) -> Any:
        output = own(*args, **kwargs)
        logits = output["logits"][..., :-1, :] if self.shifts else output["logits"]
        output["loss"] = _cross_entropy(logits, self.targets, reduction="sum", label_smoothing=self.smoother.epsilon)
        return output

    def __call__(self, output: Any, labels: Tensor, shift_labels: bool = False, **kwargs: Any) -> Any:
        if "logits" in output:
            return self.smoother(output, labels, shift_labels=shift_labels, **kwargs)
        if labels is not self.labels or shift_labels != self.shifts:
            raise LookupError("label_smoother was given other labels than the batch's")
        count = kwargs.get("num_items_in_batch")
        count = (self.targets != _IGNORED).sum() if count is None else count
        return output["loss"] / torch.as_tensor(count).to(output["loss"].device)


class Fused:
    """Takes the place of the head that ``SFTTrainer`` asks for with ``fused_lm_head=True``, for one batch."""

    def __init__(self, trainer: Any) -> None:
        self.trainer, self.ran = trainer, False

    def __call__(
        self, own: Any, /, *args: Any, fused_lm_head: bool, labels: Any = None, shift_labels: Any = None, **kwargs: Any
    ) -> Any:
        output, self.ran = own(*args, **kwargs), True
        logits = output.logits[:, :-1] if shift_labels is None else output.logits
        labels = labels[:, 1:] if shift_labels is None else shift_labels
        # Plain likelihood needs only the sum, which takes less memory than a loss for each token.
        loss = _cross_entropy(logits, labels, reduction="sum" if self.trainer.args.loss_type == "nll" else "none")
        unknown, aux_loss = loss.new_full((), torch.nan), getattr(output, "aux_loss", None)
        return _trl("utils", "FusedCausalLMOutput")(
            log_probs=-loss,
            label_mask=labels.to(loss.device) != _IGNORED,
            entropy=unknown,
            is_top1=unknown,
            aux_loss=None if aux_loss is None else torch.as_tensor(aux_loss).to(loss),
        )
