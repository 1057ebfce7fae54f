"""What a trainer of transformers knows and its model cannot: its own objective, evaluation and checkpoints."""

import copy
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from transformers import TrainerCallback
from transformers.trainer_utils import get_last_checkpoint

from torch_sampled.hf import _objectives
from torch_sampled.hf._forward import HANDLER, diverted
from torch_sampled.hf._head import restore
from torch_sampled.hf._loss import HeadLoss
from torch_sampled.hf._model import Patch, install, language_model, remove
from torch_sampled.hf._watch import warn_unused

_METHODS = ("train", "compute_loss", "prediction_step", "save_model")
_logger = logging.getLogger("torch_sampled.hf")


class PatchedTrainer(TrainerCallback):
    """Wraps four public methods of a trainer, and is one of its callbacks."""

    def __init__(self, trainer: Any, model: Any, loss: HeadLoss) -> None:
        if reason := _objectives.why_exact(trainer):
            warn_unused(type(trainer).__name__, reason)
            return
        install(model, loss)
        self.trainer, self.model = trainer, model
        self.loss_only, self.evaluates, self.noted = False, True, False
        self.earlier = {name: vars(trainer).get(name) for name in _METHODS}
        self.original = {name: getattr(trainer, name) for name in _METHODS}
        vars(trainer).update({HANDLER: self} | {name: getattr(self, name) for name in _METHODS})
        trainer.add_callback(self)

    @property
    def patch(self) -> Patch | None:
        return vars(self.model).get(HANDLER) if vars(self.trainer).get(HANDLER) is self else None

    def remove(self) -> None:
        remove(self.model)
        self.trainer.remove_callback(self)
        del vars(self.trainer)[HANDLER]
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

        patch, training = self.patch, self.model.training
        if patch is None or not (training or self.loss_only):
            return compute()
        # A subclass, or another version, may read what we leave out. No gradient has been touched by then.
        missed = (AttributeError, LookupError, TypeError) + (() if training else (ValueError,))
        try:
            return self._with_loss(patch, inputs, compute)
        except missed as error:
            cause = repr(error)
        with diverted(self.model, None):
            result = compute()
        if training:
            self.remove()
            reason = f"its compute_loss fails without the logits ({cause}). It stays exact: leave patch out"
            warn_unused(type(self.trainer).__name__, reason)
        else:
            self.evaluates = self.loss_only = False
            _logger.warning("patch: evaluation forms all logits, because it fails without them (%s).", cause)
        return result

    def _with_loss(self, patch: Patch, inputs: Any, compute: Callable[[], Any]) -> Any:
        trainer, smoother, fused = self.trainer, self.trainer.label_smoother, _objectives.Fused(self.trainer)
        smoothed = None
        if smoother is not None and "labels" in inputs:
            smoothed = trainer.label_smoother = _objectives.Smoothed(trainer, self.model, inputs["labels"])

        def handler(model: Any, own: Any, args: Any, kwargs: Any) -> Any:
            loss = HeadLoss.evaluate if self.loss_only else None
            if not kwargs.get("fused_lm_head"):
                objective = smoothed.forward if smoothed and kwargs.get("labels") is None else None
                return patch(model, own, args, kwargs, loss, objective)
            # In evaluation, TRL's head needs little memory, and gives the metrics.
            return patch(model, own, args, kwargs, loss, fused) if torch.is_grad_enabled() else own(*args, **kwargs)

        try:
            with diverted(self.model, handler):
                result = compute()
        finally:
            trainer.label_smoother = smoother
        for name in ("entropy", "mean_token_accuracy") if fused.ran else ():
            trainer._metrics["train"].pop(name, None)  # The trainer has noted the unknown values.
        if fused.ran and not self.noted:
            self.noted = True
            _logger.warning("patch: entropy and mean_token_accuracy need every logit, so only evaluation logs them.")
        return result

    # What the loss learns.

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        folder, loss = resume_from_checkpoint, self.patch.loss if self.patch else HeadLoss()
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
        if self.patch and (model := language_model(self.trainer.model)) is not self.model:
            install(model, self.patch.loss)  # model_init has made another.
            self.model = model

    def save_model(self, output_dir: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Every kind of checkpoint starts with an internal call of this, in each process."""
        result = self.original["save_model"](output_dir, *args, **kwargs)
        if self.patch and output_dir and kwargs.get("_internal_call") and not self.trainer.args.save_only_model:
            (file := self._file(output_dir)).parent.mkdir(parents=True, exist_ok=True)
            torch.save(self.patch.loss.state_dict(), partial := file.with_suffix(".partial"))
            partial.replace(file)
        return result
