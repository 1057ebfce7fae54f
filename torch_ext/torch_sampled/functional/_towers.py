"""Sampled softmax where a network makes the classes' vectors."""

from collections.abc import Callable

from torch import Tensor

from torch_sampled._checks import require
from torch_sampled._ops import ops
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

    Example:
        >>> import torch, torch_sampled as ts
        >>> tower, users, items = torch.nn.Embedding(1000, 16), torch.randn(32, 16), torch.randint(1000, (32,))
        >>> ts.functional.two_tower_loss(users, items, ts.UniformSampler(1000)(items, 64), tower).shape
        torch.Size([])
    """
    drawn = isinstance(candidates, Candidates)
    require(_NAME, drawn, "candidates", "what a sampler returns", f"a {type(candidates).__name__}")
    ids, target, samples, exclude = ops._tower_rows(target, *candidates[:3], exclude, ignore_index)
    vectors = item_tower(ids)
    shape = list(vectors.shape) if isinstance(vectors, Tensor) else f"a {type(vectors).__name__}"
    expected = [len(ids), *input.shape[-1:]]
    require(_NAME, shape == expected, "the result of item_tower", f"a vector for each id, {expected}", shape)
    return sampled_softmax_loss(
        input,
        vectors,
        None,
        target,
        Candidates(samples, *candidates[1:]),
        reduction=reduction,
        temperature=temperature,
        cosine=cosine,
        exclude=exclude,
    )
