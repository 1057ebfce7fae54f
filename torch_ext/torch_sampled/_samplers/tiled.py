"""The draw for large vocabularies and many samples."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_sampled._checks import require
from torch_sampled._ops import ops
from torch_sampled._samplers.base import Request, Sampler
from torch_sampled._samplers.ranking import tabulate
from torch_sampled.functional._sampling import Candidates, as_candidates


class TiledSampler(Sampler):
    """Draws K different classes a group from the q of ``proposal``, with exact inclusion probabilities.

    The likeliest classes are in every group. At least a quarter of the slots go evenly to all classes, so that none is
    forgotten. That share rises with groups x K. From 1.5 V on, each class is in some group, and gets a gradient in
    every step. With K >= V, every group holds every class. A mixture, or negative sampling, draws from ``proposal``.

    Args:
        proposal: a sampler that is the same for all rows. An :class:`AdaptiveSampler` makes the draw follow the model.
        nearby: a group also always scores the targets of this many rows around it, in slots of their own. That
            suits text, where a model expects the words that it has just seen. Only :class:`SampledSoftmaxLoss`
            can use it.
    """

    nearby = 0  # Also for the samplers that version 0.2 pickled.

    def __init__(self, proposal: Sampler, nearby: int = 0) -> None:
        kind = type(proposal).__name__
        require(self, isinstance(proposal, Sampler), "proposal", "a sampler, such as UnigramSampler(counts)", kind)
        require(
            self, not (proposal.conditional or proposal.in_batch), "proposal", "neither conditional nor in-batch", kind
        )
        require(self, isinstance(nearby, int) and nearby >= 0, "nearby", "an integer of at least 0", nearby)
        super().__init__(proposal.num_classes)
        self.nearby, self.in_batch = nearby, nearby > 0
        self.proposal, self.needs_weights = proposal, proposal.needs_weights

    def update(self, target: Tensor, **batch: Any) -> None:
        self.proposal.update(target, **batch)
        for name, (_, device) in list(self._tabulated.items()):
            del self._tabulated[name]  # A user's own sampler may learn outside its state.
            tabulate(self, name, device)

    @property
    def _learns(self) -> bool:
        return type(self).update is not TiledSampler.update

    def _independent(self) -> Sampler:
        return self.proposal._independent()

    def _steady(self) -> None:
        return None

    def _draw(self, request: Request) -> Candidates:
        tabulate(self, "_ranking", request.target.device)
        request = replace(request, num_samples=min(request.num_samples, self.num_classes))
        drawn = request.call(ops._sample_tiled, *self._ranking)[:3]
        if self.nearby:
            drawn = ops._with_nearby(*drawn, request.target_rows(), self.nearby, request.ignore_index)
        return as_candidates(drawn, unique=True)

    def _log_prob(self, classes: Tensor, context: Tensor | None) -> Tensor:
        return self.proposal.log_prob(classes)
