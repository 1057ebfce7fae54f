"""The public functions."""

import sys
from typing import Any, TypeVar

from torch import Tensor

from torch_sampled._checks import require
from torch_sampled.hf._forward import HANDLER
from torch_sampled.hf._head import output_layer
from torch_sampled.hf._loss import HeadLoss
from torch_sampled.hf._model import install, language_model, remove

ModelOrTrainer = TypeVar("ModelOrTrainer")


def _is_trainer(model: Any) -> bool:
    return isinstance(model, getattr(sys.modules.get("transformers.trainer"), "Trainer", ()))


def patch(
    model: ModelOrTrainer,
    counts: Any = None,
    *,
    num_samples: int | None = None,
    exact: bool = False,
    label_smoothing: float = 0.0,
    z_loss: float = 0.0,
    class_weight: Tensor | None = None,
) -> ModelOrTrainer:
    """Makes a language model of transformers, or its trainer, train on a sampled loss. Returns what it was given.

    ``model(..., labels=...)`` in ``train()`` then returns that loss and no logits. Evaluation, generation and
    ``state_dict`` give what they gave. A model whose own loss cannot be reproduced is refused in its first step, and
    one that trains without the sampled loss says why in a warning.

    Args:
        model: a language model, a wrapper round one such as peft's, or a ``Trainer``, ``Seq2SeqTrainer`` or
            ``SFTTrainer``. Pass the trainer if you have one: that also covers its label smoothing, its evaluation and
            its checkpoints.
        counts: has no effect. The draw follows each row's own prediction.
        num_samples: about how many classes a row scores. None leaves that to the noise, as in
            :class:`~torch_sampled.LinearCrossEntropyLoss`, and scores them all where that is cheaper.
        exact: score every class, a tile at a time.
        label_smoothing, z_loss, class_weight: as in :mod:`torch_sampled.functional`.

    Example:
        >>> import torch, transformers, torch_sampled as ts
        >>> model = ts.hf.patch(transformers.GPT2LMHeadModel(transformers.GPT2Config(n_layer=1, n_embd=24)))
        >>> tokens = torch.randint(50257, (4, 64))
        >>> output = model(tokens, labels=tokens)
        >>> output.loss.backward()
        >>> output.logits is None
        True
    """
    trainer: Any = model if _is_trainer(model) else None
    inner = language_model(model if trainer is None else trainer.model)
    require("patch", not isinstance(counts, int), "num_samples", "given by name", "given as counts")
    loss = HeadLoss(num_samples, exact, label_smoothing=label_smoothing, z_loss=z_loss, class_weight=class_weight)
    loss.check(getattr(output_layer(inner), "out_features", None))
    if trainer is None:
        install(inner, loss)
        return model
    from torch_sampled.hf._trainer import PatchedTrainer  # It imports transformers.

    theirs = trainer.args.label_smoothing_factor
    agree = not theirs or label_smoothing in (0, theirs)
    require("patch", agree, "label_smoothing", f"0 or the trainer's label_smoothing_factor, {theirs}", label_smoothing)
    PatchedTrainer(unpatch(trainer), inner, loss)
    return model


def unpatch(model: ModelOrTrainer) -> ModelOrTrainer:
    """Gives a model, or a trainer and its model, their own loss back. Returns what it was given."""
    remove(language_model(vars(model)["model"] if _is_trainer(model) else model))
    if _is_trainer(model) and HANDLER in vars(model):
        vars(model)[HANDLER].remove()
    return model
