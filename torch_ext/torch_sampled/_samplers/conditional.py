"""Samplers that condition on each row's previous tokens, or follow the model."""

from typing import Any, cast

import torch
from torch import Tensor

from torch_sampled._checks import require
from torch_sampled._ops import ops
from torch_sampled._process import from_all_ranks
from torch_sampled._samplers.base import Request, Sampler
from torch_sampled._samplers.fixed import UnigramSampler
from torch_sampled._samplers.home import at_home, default_home
from torch_sampled._samplers.learned import LearnedUnigramSampler
from torch_sampled._samplers.lessons import admits
from torch_sampled._samplers.mixture import MixtureSampler
from torch_sampled._samplers.state import refresh
from torch_sampled.functional._sampling import Candidates

_FOLLOWERS = 32  # Classes that an adaptive bigram keeps for each context.


class _ConditionalSampler(Sampler):
    """Gives the share ``mix`` of the mass to tables of contexts, and the rest to a unigram."""

    unigram: Sampler

    def _context_tables(self) -> list[Tensor]:
        return self._tables

    def _unigrams(self) -> tuple[Any, ...]:
        """The fixed one's tables, and the learned one's sums and share."""
        return *self.unigram._tables, None, 0.0

    def _check_mix(self, mix: float) -> None:
        require(self, 0 < mix < 1, "mix", "between 0 and 1", mix)

    def _draw(self, request: Request) -> Candidates:
        unigram_suffices = request.rows == 0 if self.conditional else request.unique
        if unigram_suffices:
            return self.unigram._draw(request)
        context = request.context_rows() if self.conditional else None
        tables = self._context_tables() if self.conditional else []
        return request.call(ops._sample_layered, context, *self._unigrams(), tables, self._state.get("mix"))

    def _log_prob(self, classes: Tensor, context: Tensor | None) -> Tensor:
        base = self.unigram._log_prob(classes, None)
        if context is None or not self.conditional:
            return base
        tables, adaptive = self._context_tables(), isinstance(self, AdaptiveSampler)
        return ops._conditional_log_prob(base, classes, context, tables, adaptive, self._state["mix"], self.num_classes)


class NGramSampler(_ConditionalSampler):
    """A bigram or trigram of a text, mixed with its unigram. It needs ``context``, and groups of one row.

    From the highest order down, an order that has seen the row's context takes the share ``mix`` of the mass that is
    left. Memory follows the number of different n-grams.

    Args:
        tokens: the text's ids. -1 marks a boundary that no n-gram crosses.
        num_classes: V.
        order: 2 or 3.
        power, smoothing: those of the :class:`UnigramSampler`.
    """

    conditional = True

    def __init__(
        self,
        tokens: Any,
        num_classes: int,
        order: int = 2,
        *,
        mix: float = 0.5,
        power: float = 0.75,
        smoothing: float = 0.0,
    ) -> None:
        super().__init__(num_classes)
        tokens = tokens if isinstance(tokens, Tensor) else torch.tensor(tokens, device=default_home())
        ngrams, counts = ops._count_ngrams(tokens, num_classes, order)
        self.unigram = UnigramSampler(
            counts.new_zeros(num_classes).index_add_(0, ngrams[:, -1], counts), power, smoothing
        )
        self._set_state(ngrams=ngrams.double(), counts=counts, mix=mix)

    def _derive(self, state: dict[str, Tensor]) -> list[Tensor]:
        self._check_mix(state["mix"].item())
        # An average of buffers rounds them a little, and would truncate integers.
        return ops._ngram_tables(state["ngrams"].round().long(), state["counts"].round(), self.num_classes)


class AdaptiveSampler(_ConditionalSampler):
    """A proposal that its layer moves toward the model's own distribution.

    Args:
        counts, power, smoothing: those of the :class:`UnigramSampler` that it starts as.
        order: 2 also learns the 32 heaviest classes after each token, in 384 bytes a class, and gives them the share
            ``mix``. It then needs ``context`` and groups of one row.
        mix: the share of the unigram's mass that moves. The rest stays, so that no class is lost.
        decay: an update multiplies what it revisits by this.
    """

    needs_weights = True
    _undoable = True
    _underived = ("followers", "weights")

    def __init__(
        self,
        counts: Any,
        order: int = 1,
        *,
        mix: float = 0.5,
        decay: float = 0.99,
        power: float = 0.75,
        smoothing: float = 0.0,
    ) -> None:
        fixed = UnigramSampler(counts, power, smoothing)
        super().__init__(fixed.num_classes)
        require(self, order in (1, 2), "order", "1 or 2", order)
        self._check_mix(mix)
        self.conditional = order == 2
        start = fixed._tables[1].exp()
        learned = LearnedUnigramSampler(self.num_classes)
        learned._set_state(counts=start, scale=1.0, power=1.0, smoothing=0.0, decay=decay)
        shares = [1 - mix, mix]
        self.unigram = MixtureSampler([fixed, learned], shares if start.is_meta else start.new_tensor(shares))
        if self.conditional:
            weights = start.new_zeros(self.num_classes, _FOLLOWERS)
            self._set_state(followers=weights.int(), weights=weights, mix=mix)

    def update(
        self,
        target: Tensor,
        *,
        context: Tensor | None = None,
        candidates: Candidates | None = None,
        weights: Tensor | None = None,
        ignore_index: int = -100,
    ) -> None:
        if candidates is None or weights is None:
            raise ValueError(
                "AdaptiveSampler.update needs candidates and weights. A layer's update_sampler gives both."
            )
        if not admits(self, target, ignore_index):
            return
        context = ops._context_rows(context, weights.shape[:-1]) if self.conditional else None
        batch = map(at_home, (target, context, candidates.samples, weights))
        pairs = ops._weighted_pairs(*batch, self.num_classes, ignore_index)
        contexts, classes, amounts = (from_all_ranks(vector) for vector in pairs)
        learned = self.unigram.get_submodule("samplers.1")
        assert isinstance(learned, LearnedUnigramSampler)
        learned._learn(classes, amounts)
        if self.conditional:
            ops._learn_followers(*self._context_tables(), contexts, classes, amounts, learned._state["decay"].item())

    def _derive(self, state: dict[str, Tensor]) -> list[Tensor]:
        if not state:
            return []
        self._check_mix(state["mix"].item())
        followers, weights = state["followers"], state["weights"]
        fit = followers.dim() == 2 and followers.shape == weights.shape and len(followers) == self.num_classes
        require(self, fit, "the shape of followers and weights", f"[{self.num_classes}, S]", list(followers.shape))
        return []

    def _steady(self) -> Sampler:
        return cast(MixtureSampler, self.unigram)._parts()[0]

    def _context_tables(self) -> list[Tensor]:
        return [self._state["followers"], self._state["weights"]]

    def _unigrams(self) -> tuple[Any, ...]:
        mixture = cast(MixtureSampler, self.unigram)
        refresh(mixture)
        fixed, learned = mixture._parts()
        return *fixed._tables, learned._tables[0], mixture._shares[1]
