"""Gives a model's output layer a stand-in for its logits while it trains."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_sampled._checks import require
from torch_sampled._compat.compiler import never_compiled
from torch_sampled._compat.fsdp import MANAGED
from torch_sampled.hf._logits import Logits, UnsupportedError
from torch_sampled.hf._loss import HeadLoss

Model = TypeVar("Model", bound=nn.Module)

_NAME = "_torch_sampled_forward"


def _language_model(model: nn.Module) -> Any:
    """The model itself, or the one inside wrappers such as peft's and torch.compile's."""
    for module in model.modules() if isinstance(model, nn.Module) else ():
        if hasattr(type(module), "get_output_embeddings") and module.get_output_embeddings() is not None:  # type: ignore[operator]
            return module
    raise ValueError(
        f"patch: {type(model).__name__} is not a language model of transformers: it has no output embeddings."
    )


class _Forward:
    """The forward method of a patched model. It is an object, so that copies and pickles of the model get their own."""

    def __init__(self, model: Any, loss: HeadLoss) -> None:
        self.model, self.loss, self.earlier = model, loss, vars(model).get("forward")
        self.active = True
        names = list(self.__signature__.parameters)
        self.labels_at = names.index("labels") if "labels" in names else math.inf

    @property
    def original(self) -> Callable[..., Any]:
        return self.earlier or type(self.model).forward.__get__(self.model)

    @property
    def __signature__(self) -> inspect.Signature:
        """Trainer and generate choose what to pass by it."""
        return inspect.signature(self.original)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        labels = args[int(self.labels_at)] if self.labels_at < len(args) else kwargs.get("labels")
        if not (self.active and self.model.training) or labels is None:
            return self.original(*args, **kwargs)
        return self.without_logits(self.loss, *args, **kwargs)

    @never_compiled(recursive=False)
    def without_logits(self, loss: Callable[..., Tensor], /, *args: Any, **kwargs: Any) -> Any:
        try:
            with self._standing_in(loss):
                output = self.original(*args, **kwargs)
        except UnsupportedError as error:
            raise self.refusal(str(error)) from error
        except TypeError as error:
            if Logits.__name__ not in str(error):
                raise
            raise self.refusal(f"it does more with its logits than can be followed ({error})") from error
        if isinstance(output, tuple):
            return tuple(None if isinstance(part, Logits) else part for part in output)
        return type(output)(**{name: part for name, part in output.items() if not isinstance(part, Logits)})

    def refusal(self, reason: str) -> ValueError:
        return ValueError(f"patch: the loss of {type(self.model).__name__} cannot be reproduced, because {reason}.")

    @contextmanager
    def _standing_in(self, loss: Callable[..., Tensor]) -> Iterator[None]:
        losses = []

        def counted(*args: Any, **kwargs: Any) -> Tensor:
            losses.append(loss(*args, **kwargs))
            return losses[-1]

        # Adapters wrap the head in modules of their own, so every Linear in it that gives logits stands in.
        head = self.model.get_output_embeddings()
        linears = [module for module in head.modules() if type(module).forward is nn.Linear.forward]
        most = max((module.out_features for module in linears), default=0)
        earlier = {module: vars(module).get("forward") for module in linears if module.out_features == most}
        try:
            for module in earlier:
                freed = _is_resharded_early(self.model, module)
                module.forward = functools.partial(_stand_in, counted, module, freed)
            yield
        finally:
            for module, forward in earlier.items():
                _restore(module, forward)
        if not losses:
            raise UnsupportedError(
                "it does not give the result of a plain nn.Linear, its output embeddings, to cross_entropy"
            )


def _is_resharded_early(model: nn.Module, linear: nn.Module) -> bool:
    """Whether fully_shard has a module below the model for ``linear``, and so may free its weight before the loss."""
    if not hasattr(linear, MANAGED):
        return False
    units = (module for module in model.modules() if module is not model and hasattr(type(module), "reshard"))
    return any(linear in unit.modules() for unit in units)


def _stand_in(loss: Callable[..., Tensor], linear: nn.Linear, freed: bool, input: Tensor) -> Logits:
    weight: Tensor = linear.weight
    bias: Tensor | None = linear.bias
    if freed:  # The input too, since fully_shard has made it a view, and warns of a view among the results.
        input, weight, bias = input.clone(), weight.clone(), None if bias is None else bias.clone()
    return Logits(loss, input.to(weight.device), weight, bias)


def _restore(module: nn.Module, forward: Callable[..., Any] | None) -> None:
    vars(module).pop("forward", None)
    if forward is not None:
        module.forward = forward


@torch.no_grad()
def _check(forward: _Forward, num_classes: int) -> None:
    """Runs the model on a few tokens with and without the stand-in. A model that needs more is checked as it trains."""
    model = forward.model
    device = next(model.parameters()).device
    # A first call would fix what fully_shard still lets the user set, and leave gathered copies as the parameters.
    sharded = any(hasattr(module, MANAGED) for module in model.modules())
    if device.type == "meta" or sharded or getattr(model, "main_input_name", None) != "input_ids":
        return
    tokens = (torch.arange(16, device=device).view(2, 8) * 7 + 3) % min(num_classes, 100)
    labels = tokens.flip(1).masked_fill(tokens == tokens[0, 2], -100)
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        ours = forward.without_logits(HeadLoss(exact=True), input_ids=tokens, labels=labels)[0].item()
        theirs = forward.original(input_ids=tokens, labels=labels)[0].item()
    finally:
        for module, training in modes.items():
            module.training = training
    coarse = any(parameter.element_size() < 4 for parameter in model.parameters())
    if not math.isclose(ours, theirs, rel_tol=3e-2 if coarse or device.type != "cpu" else 1e-3):
        raise forward.refusal(f"it is {theirs:.4f} on a trial batch, where ours is {ours:.4f}")


def patch(
    model: Model,
    counts: Any = None,
    *,
    num_samples: int | None = None,
    exact: bool = False,
    label_smoothing: float = 0.0,
    z_loss: float = 0.0,
    class_weight: Tensor | None = None,
) -> Model:
    """Makes ``model(..., labels=...)`` in ``train()`` return a sampled loss and no logits. Returns the model.

    Evaluation, generation and ``state_dict`` stay as they are. A model whose own loss cannot be reproduced is refused.

    Args:
        model: a causal or masked language model, or a wrapper round one, such as peft's.
        counts: how often each token occurs. None learns that from the labels.
        num_samples: the classes that a row scores. None is an eighth of them, but at least 1,024, and all of them in a
            batch of under 128 labels.
        exact: score every class, a tile at a time.
        label_smoothing, z_loss, class_weight: as in :mod:`torch_sampled.functional`.
    """
    inner = _language_model(model)
    require("patch", not (exact and num_samples), "num_samples", "None with exact=True", num_samples)
    num_classes = max(len(parameter) for parameter in inner.get_output_embeddings().parameters() if parameter.ndim > 0)
    options = {"label_smoothing": label_smoothing, "z_loss": z_loss, "class_weight": class_weight}
    loss = HeadLoss(counts, num_samples, exact, options)
    loss.check(num_classes)
    forward = vars(inner).get(_NAME)
    if forward is None:
        forward = _Forward(inner, loss)
        _check(forward, num_classes)
        vars(inner).update({_NAME: forward, "forward": forward})
    forward.loss = loss
    return model


def unpatch(model: Model) -> Model:
    """Gives the model its own loss back, and returns it."""
    inner = _language_model(model)
    if (forward := vars(inner).pop(_NAME, None)) is not None:
        forward.active = False  # Another tool may have wrapped it since.
        if vars(inner).get("forward") is forward:
            _restore(inner, forward.earlier)
    return model
