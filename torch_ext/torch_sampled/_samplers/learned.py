"""A unigram that is counted as training goes."""

import torch
from torch import Tensor

from torch_sampled._checks import require
from torch_sampled._ops import ops
from torch_sampled._process import from_all_ranks
from torch_sampled._samplers.base import Request, Sampler
from torch_sampled._samplers.home import at_home, default_home
from torch_sampled._samplers.lessons import admits
from torch_sampled.functional._sampling import Candidates


class LearnedUnigramSampler(Sampler):
    """``q ~ counts ** power + smoothing``, where ``update`` counts the targets. It starts uniform.

    Each update first multiplies the counts by ``decay``. An update and a draw cost O(log V) a class.

    Example:
        >>> import torch, torch_sampled as ts
        >>> sampler = ts.LearnedUnigramSampler(3, power=1)
        >>> sampler.update(torch.tensor([2, 2]))
        >>> sampler.log_prob(torch.arange(3)).exp()
        tensor([0.2000, 0.2000, 0.6000], dtype=torch.float64)
    """

    _undoable = True

    def __init__(self, num_classes: int, power: float = 0.75, smoothing: float = 1.0, decay: float = 1.0) -> None:
        super().__init__(num_classes)
        require(self, smoothing > 0, "smoothing", "above 0", smoothing)
        counts = torch.zeros(num_classes, dtype=torch.float64, device=default_home())
        self._set_state(counts=counts, scale=1.0, power=power, smoothing=smoothing, decay=decay)

    def update(
        self,
        target: Tensor,
        *,
        context: Tensor | None = None,
        candidates: Candidates | None = None,
        weights: Tensor | None = None,
        ignore_index: int = -100,
    ) -> None:
        if admits(self, target, ignore_index):
            classes = from_all_ranks(at_home(target[target != ignore_index]))
            self._learn(classes, torch.ones_like(classes, dtype=torch.float64))

    def _learn(self, classes: Tensor, amounts: Tensor) -> None:
        (tree,), state, source = self._tables, self._state, self._source
        settings = (state[name].item() for name in ("power", "smoothing", "decay"))
        ops._learn_counts(state["counts"], state["scale"], tree, classes, amounts, *settings)
        source["counts"][classes] = state["counts"][classes]
        source["scale"].copy_(state["scale"])
        self._settle(changed=True)

    def _steady(self) -> None:
        return None

    def _derive(self, state: dict[str, Tensor]) -> list[Tensor]:
        self._require_classes("counts", state["counts"])
        settings = (state[name].item() for name in ("power", "smoothing", "decay"))
        return [ops._count_tree(state["counts"], state["scale"], *settings)]

    def _draw(self, request: Request) -> Candidates:
        return request.call(ops._sample_tree, self._tables[0])

    def _log_prob(self, classes: Tensor, context: Tensor | None) -> Tensor:
        return ops._tree_log_prob(self._tables[0], classes)
