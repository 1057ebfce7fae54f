"""Sampled softmax where a network makes the classes' vectors."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sampled._checks import require
from torch_sampled.functional._losses import sampled_softmax_loss
from torch_sampled.functional._sampling import Candidates

_NAME = "two_tower_loss"


def two_tower_loss(
    input: Tensor,
    target: Tensor,
    candidates: Candidates,
    item_tower: Callable[[Tensor], Tensor],
    *,
    reduction: str = "mean",
    ignore_index: int = -100,
    temperature: Tensor | float = 1.0,
    cosine: bool = False,
    exclude: Tensor | None = None,
) -> Tensor:
    """The loss of a ``SampledSoftmaxLoss`` whose table is ``item_tower(arange(V))``, from only the rows that it needs.

    ``candidates`` is any sampler's draw for ``target``. ``item_tower`` is called once, with the different ids ``[M]``
    among the targets and samples, and returns their vectors ``[M, D]``. :mod:`torch_sampled.functional` describes the
    other arguments.
    """
    drawn = isinstance(candidates, Candidates)
    require(_NAME, drawn, "candidates", "what a sampler returns", f"a {type(candidates).__name__}")
    ignored, samples = target == ignore_index, candidates.samples
    for name, given in [("target", target), ("exclude", exclude)]:
        if given is not None:
            require(_NAME, given.dtype in (torch.int32, torch.int64), name, "int64 or int32", given.dtype)
    ids = torch.cat([target[~ignored], samples[samples != -1]]).unique()
    if len(ids) == 0:  # The tower still joins the graph, as DistributedDataParallel needs.
        ids = ids.new_zeros(1)
    lowest = int(ids[0])
    require(_NAME, lowest >= 0, "each id", f"at least 0, or a target of ignore_index ({ignore_index})", lowest)

    def rows(wanted: Tensor) -> Tensor:
        found = torch.searchsorted(ids, wanted.contiguous()).clamp(max=len(ids) - 1)
        return found.where(ids[found] == wanted, -1)

    vectors = item_tower(ids)
    shape = list(vectors.shape) if isinstance(vectors, Tensor) else f"a {type(vectors).__name__}"
    expected = [len(ids), *input.shape[-1:]]
    require(_NAME, shape == expected, "the result of item_tower", f"a vector for each id, {expected}", shape)
    return sampled_softmax_loss(
        input,
        vectors,
        None,
        rows(target).masked_fill(ignored, -100),
        rows(samples),
        candidates.sample_log_q,
        candidates.target_log_q,
        remove_hits=candidates.unique,
        reduction=reduction,
        temperature=temperature,
        cosine=cosine,
        exclude=None if exclude is None else rows(exclude),
    )
