"""What a trainer of transformers knows and its model cannot: its own objective, evaluation and checkpoints."""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import TrainerCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, get_last_checkpoint

from torch_sampled._checks import require
from torch_sampled.hf import _objectives
from torch_sampled.hf._head import restore
from torch_sampled.hf._loss import HeadLoss
from torch_sampled.hf._patch import _NAME, _install, _language_model, _remove, unpatch
from torch_sampled.hf._watch import warn_unused

_METHODS = ("train", "compute_loss", "prediction_step")
_logger = logging.getLogger("torch_sampled.hf")


def patch_trainer(trainer: Any, loss: HeadLoss) -> None:
    theirs, ours = trainer.args.label_smoothing_factor, loss.options["label_smoothing"]
    agree = not theirs or ours in (0, theirs)
    require("patch", agree, "label_smoothing", f"0 or the trainer's label_smoothing_factor, {theirs}", ours)
    unpatch(trainer)
    if reason := _objectives.why_exact(trainer):
        warn_unused(type(trainer).__name__, reason)
    else:
        _PatchedTrainer(trainer, loss)


class _PatchedTrainer(TrainerCallback):
    """Wraps three public methods of a trainer, and is one of its callbacks."""

    def __init__(self, trainer: Any, loss: HeadLoss) -> None:
        self.trainer = trainer
        self.forward = _install(_language_model(trainer.model), loss)
        self.loss_only, self.evaluates, self.noted = False, True, False
        self.earlier = {name: vars(trainer).get(name) for name in _METHODS}
        self.original = {name: getattr(trainer, name) for name in _METHODS}
        vars(trainer).update({_NAME: self} | {name: getattr(self, name) for name in _METHODS})
        trainer.add_callback(self)

    def remove(self) -> None:
        _remove(self.forward.model)
        self.trainer.remove_callback(self)
        del vars(self.trainer)[_NAME]
        for name in _METHODS:
            if vars(self.trainer).get(name) == getattr(self, name):  # Another tool may have wrapped it since.
                restore(self.trainer, name, self.earlier[name])

    # The loss.

    def prediction_step(self, model: Any, inputs: Any, prediction_loss_only: bool, *args: Any, **kwargs: Any) -> Any:
        self.loss_only = prediction_loss_only and self.evaluates
        try:
            return self.original["prediction_step"](model, inputs, prediction_loss_only, *args, **kwargs)
        finally:
            self.loss_only = False

    def compute_loss(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        def compute() -> Any:  # Trainer takes the labels out of the inputs.
            return self.original["compute_loss"](model, copy.copy(inputs), *args, **kwargs)

        forward, training = self.forward, self.forward.model.training
        if not (forward.active and (training or self.loss_only)):
            return compute()
        # A subclass, or another version, may read what we leave out. No gradient has been touched by then.
        missed = (AttributeError, LookupError, TypeError) + (() if training else (ValueError,))
        try:
            return self._with_loss(forward.loss if training else forward.loss.evaluate, inputs, compute)
        except missed as error:
            cause = repr(error)
        forward.active = False
        try:
            result = compute()
        finally:
            forward.active = True
        if training:
            self.remove()
            warn_unused(
                type(self.trainer).__name__,
                f"its compute_loss fails without the logits ({cause}). It stays exact: leave patch out",
            )
        else:
            self.evaluates = self.loss_only = False
            _logger.warning("patch: evaluation forms all logits, because it fails without them (%s).", cause)
        return result

    def _with_loss(self, loss: Callable[..., Tensor], inputs: Any, compute: Callable[[], Any]) -> Any:
        trainer, forward, smoother = self.trainer, self.forward, self.trainer.label_smoother
        smoothed = None
        if smoother is not None and "labels" in inputs:
            smoothed = trainer.label_smoother = _objectives.Smoothed(trainer, forward, inputs["labels"])
        fused = _objectives.Fused(trainer, forward)

        def takeover(*args: Any, **kwargs: Any) -> Any:
            if kwargs.get("fused_lm_head"):
                if not torch.is_grad_enabled():  # TRL's head needs little memory, and gives the metrics.
                    return forward.original(*args, **kwargs)
                return forward.without_logits(loss, fused, args, kwargs)
            if smoothed is not None and kwargs.get("labels") is None:
                return forward.without_logits(loss, smoothed.forward, args, kwargs)
            return forward.run(loss, args, kwargs)

        forward.takeover = takeover
        try:
            result = compute()
        finally:
            forward.takeover, trainer.label_smoother = None, smoother
        if fused.drop_metrics() and not self.noted:
            self.noted = True
            _logger.warning("patch: entropy and mean_token_accuracy need every logit, so only evaluation logs them.")
        return result

    # What the loss learns.

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        folder, loss = resume_from_checkpoint, self.forward.loss
        if folder is True:
            folder = get_last_checkpoint(self.trainer.args.output_dir)
        if self.trainer.model_init is not None:
            loss.load_state_dict({})  # A new model starts with nothing learned.
        if folder and (file := self._file(folder)).exists():
            try:
                loss.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
            except Exception as error:
                raise ValueError(f"patch: {file} cannot be read. Delete it to resume without it.") from error
        elif folder:
            _logger.warning("patch: there is no %s, so the draws will differ from an unbroken run's.", file)
        return self.original["train"](resume_from_checkpoint, *args, **kwargs)

    def _file(self, checkpoint: Any) -> Path:
        return Path(checkpoint, f"torch_sampled_{self.trainer.args.process_index}.pt")

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self.forward.active and (model := _language_model(self.trainer.model)) is not self.forward.model:
            self.forward = _install(model, self.forward.loss)  # model_init has made another.

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        file = self._file(Path(args.output_dir, f"{PREFIX_CHECKPOINT_DIR}-{state.global_step}"))
        if file.parent.is_dir() and not args.save_only_model:
            torch.save(self.forward.loss.state_dict(), partial := file.with_suffix(".partial"))
            partial.replace(file)
