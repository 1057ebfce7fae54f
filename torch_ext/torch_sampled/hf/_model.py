"""Finds a language model, and runs it with our loss in the place of its cross-entropy."""

import inspect
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from torch import nn

from torch_sampled._compat.compiler import never_compiled
from torch_sampled.hf._forward import HANDLER, attach, detach, diverted
from torch_sampled.hf._head import obstacle, output_layer, standing_in
from torch_sampled.hf._logits import Logits, UnsupportedError
from torch_sampled.hf._loss import HeadLoss
from torch_sampled.hf._watch import Watch

_NO_LABELS = (
    "it was called without labels. Pass labels, and train on the loss that it returns. For a Trainer with "
    "label_smoothing_factor, call patch(trainer). An objective that needs every logit stays exact: leave patch out"
)
_NOT_LINEAR = (
    "get_output_embeddings() gives a layer that does not end in a linear map. If an adapter makes it so, leave that "
    "layer out of its targets. Otherwise leave patch out"
)
_REPLACED = (
    "another tool has bound its forward method, which skips the output layer. For SFTTrainer, call patch(trainer). "
    "Otherwise turn that tool's fused loss off, or leave patch out"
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


def language_model(model: Any) -> Any:
    """The model itself, or the one inside wrappers such as peft's. Of several, one that is patched or that trains."""
    found = list(dict.fromkeys(_language_models(model)))
    if not found:
        raise ValueError(
            f"patch: {type(model).__name__} is not a language model of transformers: it has no output embeddings."
        )
    training = [each for each in found if any(parameter.requires_grad for parameter in each.parameters())]
    first, *others = [each for each in found if HANDLER in vars(each)] or training or found
    if others:
        warnings.warn(
            f"patch: {type(model).__name__} holds several language models, and only the first is taken. "
            "Pass each one that trains.",
            stacklevel=3,
        )
    return first


class Patch:
    """Handles the calls of a patched model. It is given the model each time, and is copied and pickled with it."""

    def __init__(self, model: Any, loss: HeadLoss) -> None:
        self.loss, self.watch = loss, Watch(model)
        names = list(inspect.signature(model.forward).parameters)
        self.labels_at = names.index("labels") if "labels" in names else sys.maxsize

    def __call__(self, model: Any, own: Any, args: Any, kwargs: Any, loss: Any = None, objective: Any = None) -> Any:
        """A trainer may give another ``loss``, and an ``objective`` that runs ``own`` and finds the loss itself."""
        labels = args[self.labels_at] if self.labels_at < len(args) else kwargs.get("labels")
        if labels is None and objective is None:
            reason = _NO_LABELS
        elif loss is None and not model.training:
            reason = "it is in eval(). Call train() on it"
        else:
            return self._without_logits(model, own, args, kwargs, loss or self.loss, objective)
        return self.watch.saw(model, own(*args, **kwargs), reason)

    @never_compiled(recursive=False)
    def _without_logits(self, model: Any, own: Any, args: Any, kwargs: Any, loss: Any, objective: Any) -> Any:
        if reason := obstacle(output_layer(model)):
            return self.watch.saw(model, own(*args, **kwargs), reason)
        try:
            with diverted(model, None), standing_in(model, loss) as head:
                output = own(*args, **kwargs) if objective is None else objective(own, *args, **kwargs)
            if not head.gave_loss and (head.stood_in or not (head.ran or "forward" in vars(model))):
                raise UnsupportedError("it does not give the result of its output layer to cross_entropy")
        except (UnsupportedError, TypeError) as error:
            if isinstance(error, TypeError) and Logits.__name__ not in str(error):
                raise
            why = f"it does more with its logits than can be followed ({error})" if type(error) is TypeError else error
            message = f"patch: the loss of {type(model).__name__} cannot be reproduced, because {why}. Leave patch out."
            raise ValueError(message) from error
        self.watch.saw(model, output, None if head.gave_loss else _NOT_LINEAR if head.ran else _REPLACED)
        if head.stood_in and isinstance(output, tuple):
            return tuple(None if isinstance(part, Logits) else part for part in output)
        if head.stood_in and isinstance(output, dict):
            return type(output)(**{name: part for name, part in output.items() if not isinstance(part, Logits)})
        return output


def install(model: Any, loss: HeadLoss) -> None:
    remove(model)
    attach(model, Patch(model, loss))


def remove(model: Any) -> None:
    if patch := detach(model):
        patch.watch.close()
