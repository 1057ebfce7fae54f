"""The draw for large vocabularies and many samples."""

from typing import Any

from torch import Tensor

from torch_sampled._checks import require
from torch_sampled._ops import ops
from torch_sampled._samplers.base import Request, Sampler
from torch_sampled._samplers.ranking import rank
from torch_sampled.functional._sampling import Candidates


class TiledSampler(Sampler):
    """Draws K different classes a group from the q of ``proposal``, with exact inclusion probabilities.

    The likeliest classes are in every group. If groups x K is at least 1.5 V, the groups share out the others so that
    each is in some group, and gets a gradient in every step. With K >= V, every group holds every class.
    """

    def __init__(self, proposal: Sampler) -> None:
        kind = type(proposal).__name__
        require(self, isinstance(proposal, Sampler), "proposal", "a sampler, such as UnigramSampler(counts)", kind)
        require(
            self, not (proposal.conditional or proposal.in_batch), "proposal", "neither conditional nor in-batch", kind
        )
        super().__init__(proposal.num_classes)
        self.proposal, self.needs_weights = proposal, proposal.needs_weights
        rank(self, self._device())

    def update(self, target: Tensor, **batch: Any) -> None:
        self.proposal.update(target, **batch)
        rank(self, target.device, anew=True)  # A user's own sampler may learn outside its state.

    def _draw(self, request: Request) -> Candidates:
        rank(self, request.target.device)
        return request.call(ops._sample_tiled, *self._ranking)._replace(unique=True)

    def _log_prob(self, classes: Tensor, context: Tensor | None) -> Tensor:
        return self.proposal.log_prob(classes)
