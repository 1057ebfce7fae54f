"""Has a sampler learn each batch once, whether its layer teaches it, the program does, or both.

A layer teaches after each backward pass. A program that gives the sampler one of those batches itself, before or
afterwards, takes over for good. It then gets the results that it would without the layer's lessons.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_sampled._compat.compiler import while_tracing
from torch_sampled._process import Group, among, is_among, most_of_ranks
from torch_sampled._samplers.home import called_at_home
from torch_sampled._samplers.ranking import revision

_UNDOABLE_LESSONS = 64  # A program that accumulates gradients may give that many batches as one.
_LOCK = threading.Lock()


@dataclass
class Record:
    """Who has taught what. It is not saved: a program shows again in its first step that it updates by hand."""

    automatic: bool = True
    latest: Tensor | None = None  # The targets of the latest update,
    by_layer: bool = False  # and whose it was.
    lessons: int = 0  # The layer's, since anything else changed the state,
    targets: int = 0  # how many targets they had,
    before: list[tuple[Any, dict[str, Tensor]]] = field(default_factory=list)  # and the state before them.
    revision: int = -1  # After them.

    def repeats(self, targets: Tensor, by_layer: bool) -> bool:
        """Whether the other side's latest batch starts or ends with this one, or the reverse."""
        if self.latest is None or self.by_layer == by_layer:
            return False
        short, long = sorted((self.latest.to(targets), targets), key=len)
        return len(short) > 0 and (short.equal(long[: len(short)]) or short.equal(long[-len(short) :]))


def _learners(sampler: Any) -> list[Any]:
    return [module for module in sampler.modules() if getattr(module, "_learns", False)]


@while_tracing
def can_learn(sampler: Any) -> bool:
    return bool(_learners(sampler))


def is_taught(sampler: Any) -> bool:
    """Whether a sampler that can learn still wants its layer's lessons."""
    return bool(sampler.training and _learners(sampler)[0]._record.automatic)


def update(sampler: Any, lesson: dict[str, Any], groups: Sequence[Group]) -> None:
    """Calls ``update``, unless the model has overflowed on some rank: that step is skipped, and must not last."""
    target, weights = lesson["target"], lesson.get("weights")
    with among(groups):
        if weights is not None:
            ignored = target == lesson["ignore_index"]
            ignored = ignored.all(-1) if ignored.dim() == weights.dim() else ignored
            if most_of_ranks([not (weights.sum(-1).isfinite() | ignored).all()], target.device)[0]:
                return
        called_at_home(sampler.update, target, **{name: value for name, value in lesson.items() if name != "target"})


def teach(sampler: Any, lessons: list[dict[str, Any]], groups: Sequence[Group]) -> None:
    """A layer's updates, each given as the arguments of ``update``, together with the ranks of ``groups``."""
    learners, last = _learners(sampler), lessons[-1]
    record: Record = learners[0]._record
    batches = [lesson["target"][lesson["target"] != lesson["ignore_index"]] for lesson in lessons]
    targets = torch.cat(batches)
    with _LOCK:
        with among(groups):
            found = [record.repeats(targets, by_layer=True), len(targets), len(lessons)]
            repeats, size, count = most_of_ranks(found, targets.device)
        if repeats:
            record.automatic, record.latest = False, None
        if repeats or not size:
            return
        if record.revision != revision(sampler) or not record.by_layer:
            record.lessons = record.targets = 0
            record.before = [(each, {name: t.clone() for name, t in each._state.items()}) for each in learners]
        empty = last | {"target": torch.full_like(last["target"], last["ignore_index"])}
        for lesson in lessons + [empty] * (count - len(lessons)):
            update(sampler, lesson, groups)
        record.latest, record.by_layer, record.revision = targets, True, revision(sampler)
        record.lessons, record.targets = record.lessons + 1, record.targets + len(targets)
        if record.lessons > _UNDOABLE_LESSONS or not all(each._undoable for each in learners):
            record.before = []


def admits(sampler: Any, target: Tensor, ignore_index: int) -> bool:
    """Whether an update is to go ahead. That of a program may first undo the layer's lessons of the same batch."""
    learners = _learners(sampler)
    if not sampler.training or not learners or is_among():
        return bool(sampler.training)
    record: Record = learners[0]._record
    targets = target[target != ignore_index]
    undoable = record.before and len(targets) >= record.targets and record.revision == revision(sampler)
    found = [record.repeats(targets, by_layer=False), record.by_layer and not undoable]
    repeats, final = most_of_ranks(found, target.device)
    if repeats and not final:
        for module, state in record.before:
            module._set_state(**state)
    record.automatic = record.automatic and not repeats
    record.latest, record.by_layer, record.before = targets if record.automatic else None, False, []
    return not (repeats and final)
