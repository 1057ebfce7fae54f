"""Gives a model's output layer a stand-in for its logits while it trains."""

from __future__ import annotations

import functools
import inspect
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

from torch import Tensor, nn

from torch_sampled._checks import require
from torch_sampled._compat.compiler import never_compiled
from torch_sampled.hf._head import obstacle, output_layer, restore, standing_in
from torch_sampled.hf._logits import Logits, UnsupportedError
from torch_sampled.hf._loss import HeadLoss
from torch_sampled.hf._watch import Watch

ModelOrTrainer = TypeVar("ModelOrTrainer")

_NAME = "_torch_sampled_forward"
_REPLICATE = "_replicate_for_data_parallel"

_NO_LABELS = (
    "it was called without labels. Pass labels, and train on the loss that it returns. For a Trainer with "
    "label_smoothing_factor, call patch(trainer). An objective that needs every logit stays exact: leave patch out"
)
_NOT_LINEAR = (
    "get_output_embeddings() gives a layer that does not end in a linear map. If an adapter makes it so, leave that "
    "layer out of its targets. Otherwise leave patch out"
)
_REPLACED = (
    "another tool has replaced its forward method with one that skips the output layer. For SFTTrainer, call "
    "patch(trainer). Otherwise turn that tool's fused loss off, or leave patch out"
)


def _computes_the_loss(module: Any) -> bool:
    if not hasattr(type(module), "get_output_embeddings"):
        return False
    if module.get_output_embeddings() is not None:
        return True
    # Some of transformers' composite models keep the labels, and take the logits from a language model inside.
    forward = type(module).forward
    takes_labels = forward.__module__.startswith("transformers.") and "labels" in inspect.signature(forward).parameters
    return takes_labels and output_layer(module) is not None


def _language_models(module: Any) -> Iterator[Any]:
    if _computes_the_loss(module):
        yield module
    elif isinstance(module, nn.Module):
        for child in module.children():
            yield from _language_models(child)


def _language_model(model: Any) -> Any:
    """The model itself, or the one inside wrappers such as peft's. Of several, one that is patched or that trains."""
    found = list(dict.fromkeys(_language_models(model)))
    if not found:
        raise ValueError(
            f"patch: {type(model).__name__} is not a language model of transformers: it has no output embeddings."
        )
    training = [each for each in found if any(parameter.requires_grad for parameter in each.parameters())]
    first, *others = [each for each in found if _NAME in vars(each)] or training or found
    if others:
        warnings.warn(
            f"patch: {type(model).__name__} holds several language models, and only the first is taken. "
            "Pass each one that trains.",
            stacklevel=3,
        )
    return first


class _Forward:
    """The forward method of a patched model. It is an object, so that copies and pickles of the model get their own.

    An attribute that a release adds needs a default here, for the pickles of earlier ones.
    """

    takeover: Callable[..., Any] | None = None  # A patched trainer's, which gets the calls while it computes a loss.

    def __init__(self, model: Any, loss: HeadLoss) -> None:
        self.model, self.loss, self.earlier = model, loss, vars(model).get("forward")
        self.active, self.watch = True, Watch(model)
        names = list(self.__signature__.parameters)
        self.labels_at = names.index("labels") if "labels" in names else math.inf

    @functools.cached_property
    def watch(self) -> Watch:
        return Watch(self.model)

    @property
    def original(self) -> Callable[..., Any]:
        # torch.compile would rebuild a bound method as model.forward, which is this object.
        return self.earlier or functools.partial(type(self.model).forward, self.model)

    @property
    def __signature__(self) -> inspect.Signature:
        """Trainer and generate choose what to pass by it."""
        return inspect.signature(self.original)

    @property
    def __code__(self) -> Any:
        """torch.export reads it."""
        return type(self.model).forward.__code__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not self.active:
            return self.original(*args, **kwargs)
        if self.takeover is not None:
            return self.takeover(*args, **kwargs)
        return self.run(self.loss if self.model.training else None, args, kwargs)

    def run(self, loss: Callable[..., Tensor] | None, args: Any, kwargs: Any) -> Any:
        """Calls the model with ``loss`` in the place of its cross-entropy, if there is one and there are labels."""
        labels = args[int(self.labels_at)] if self.labels_at < len(args) else kwargs.get("labels")
        if labels is None:
            return self.unchanged(_NO_LABELS, args, kwargs)
        if loss is None:
            return self.unchanged("it is in eval(). Call train() on it", args, kwargs)
        return self.without_logits(loss, self.original, args, kwargs)

    def unchanged(self, reason: str, args: Any, kwargs: Any) -> Any:
        output = self.original(*args, **kwargs)
        self.watch.saw(self.model, output, reason)
        return output

    @never_compiled(recursive=False)
    def without_logits(self, loss: Callable[..., Tensor], objective: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """Calls ``objective``, which runs the model and gives its logits to ``F.cross_entropy``."""
        if reason := obstacle(output_layer(self.model)):
            return self.unchanged(reason, args, kwargs)
        losses = []

        def counted(*args: Any, **kwargs: Any) -> Tensor:
            losses.append(loss(*args, **kwargs))
            return losses[-1]

        try:
            with standing_in(self.model, counted) as calls:
                output = objective(*args, **kwargs)
        except UnsupportedError as error:
            raise self.refusal(str(error)) from error
        except TypeError as error:
            if Logits.__name__ not in str(error):
                raise
            raise self.refusal(f"it does more with its logits than can be followed ({error})") from error
        if not losses:
            if any(calls) or not (calls or self.earlier):
                raise self.refusal("it does not give the result of its output layer to cross_entropy")
            reason = _NOT_LINEAR if calls else _REPLACED
        self.watch.saw(self.model, output, reason)
        if not any(calls):
            return output
        if isinstance(output, tuple):
            return tuple(None if isinstance(part, Logits) else part for part in output)
        if isinstance(output, dict):
            return type(output)(**{name: part for name, part in output.items() if not isinstance(part, Logits)})
        return output

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"patch: the loss of {type(self.model).__name__} cannot be reproduced, because {reason}. Leave patch out."
        )

    def remove(self) -> None:
        self.active = False  # Another tool may have wrapped it since.
        self.watch.close()
        for name in (_NAME, _REPLICATE):
            vars(self.model).pop(name, None)
        if vars(self.model).get("forward") is self:
            restore(self.model, "forward", self.earlier)


def _refuse_replicas() -> NoReturn:
    raise ValueError(
        "patch: nn.DataParallel is not supported, since its replicas would all run the first one's weights. "
        "Start a process for each device with torchrun, or make one device visible."
    )


def _install(model: Any, loss: HeadLoss) -> _Forward:
    """Patches a language model anew, outside whatever has wrapped its forward method so far."""
    _remove(model)
    forward = _Forward(model, loss)
    vars(model).update({_NAME: forward, "forward": forward, _REPLICATE: _refuse_replicas})
    return forward


def _remove(owner: Any) -> None:
    if _NAME in vars(owner):
        vars(owner)[_NAME].remove()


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
        counts: how often each token occurs. The draw follows the model's own predictions, and these counts alike.
        num_samples: the classes that a row scores. None is one in 32 if the output table is frozen, and otherwise from
            one in 16 to one in 8 for a small batch. It is at least 1,536, and under 128 labels score them all. Up to a
            quarter more go to the labels near the row.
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
    inner = _language_model(model if trainer is None else trainer.model)
    require("patch", not (exact and num_samples), "num_samples", "None with exact=True", num_samples)
    options = {"label_smoothing": label_smoothing, "z_loss": z_loss, "class_weight": class_weight}
    loss = HeadLoss(counts, num_samples, exact, options)
    loss.check(getattr(output_layer(inner), "out_features", None))
    if trainer is not None:
        from torch_sampled.hf._trainer import patch_trainer  # It imports transformers.

        patch_trainer(trainer, loss)
    elif _NAME in vars(inner):
        vars(inner)[_NAME].loss = loss
    else:
        _install(inner, loss)
    return model


def unpatch(model: ModelOrTrainer) -> ModelOrTrainer:
    """Gives a model, or a trainer and its model, their own loss back. Returns what it was given."""
    inner = _language_model(vars(model)["model"] if _is_trainer(model) else model)
    _remove(model)
    _remove(inner)
    return model
