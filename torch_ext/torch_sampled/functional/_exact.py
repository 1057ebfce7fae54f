"""Functions of all V scores that never hold N x V numbers."""

from typing import NamedTuple

from torch import Tensor

from torch_sampled._ops import as_scalar_tensor, ops


class TopK(NamedTuple):
    """Has the fields of ``torch.topk``'s result."""

    values: Tensor
    indices: Tensor


def full_cross_entropy(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    *,
    reduction: str = "mean",
    ignore_index: int = -100,
    sparse: bool = False,
    temperature: Tensor | float = 1.0,
    cosine: bool = False,
    exclude: Tensor | None = None,
    softcap: float | None = None,
    label_smoothing: float = 0.0,
    z_loss: float = 0.0,
    class_weight: Tensor | None = None,
    target_weight: Tensor | None = None,
) -> Tensor:
    """``F.cross_entropy(input @ weight.T + bias, target)``, without holding all N x V scores.

    With ``"mean"`` or ``"sum"`` it may find its gradients in the forward pass, which spares a matrix product. So
    evaluate under ``no_grad``. A sparse gradient lists every class. :mod:`torch_sampled.functional` describes the
    arguments.

    Example:
        >>> import torch, torch_sampled as ts
        >>> input, weight, target = torch.randn(32, 16), torch.randn(1000, 16), torch.randint(1000, (32,))
        >>> loss = ts.functional.full_cross_entropy(input, weight, None, target)
        >>> torch.allclose(loss, torch.nn.functional.cross_entropy(input @ weight.T, target))
        True
    """
    return ops.full_cross_entropy(
        input,
        weight,
        bias,
        target,
        reduction=reduction,
        ignore_index=ignore_index,
        sparse=sparse,
        temperature=as_scalar_tensor(temperature, 1),
        cosine=cosine,
        exclude=exclude,
        softcap=softcap,
        label_smoothing=label_smoothing,
        z_loss=z_loss,
        class_weight=class_weight,
        target_weight=target_weight,
    )


def topk(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    k: int,
    *,
    log_softmax: bool = False,
    temperature: Tensor | float = 1.0,
    cosine: bool = False,
    exclude: Tensor | None = None,
    softcap: float | None = None,
) -> TopK:
    """``(input @ weight.T + bias).topk(k)``: the scores ``[..., k]``, with no gradient, and their classes.

    Ties go to the lower class. ``log_softmax`` gives log-probabilities in place of scores. If ``exclude`` leaves fewer
    than ``k`` classes, the rest are -1 with the score ``-inf``.

    Example:
        >>> import torch, torch_sampled as ts
        >>> input, weight = torch.ones(1, 1), torch.tensor([[1.0], [3.0], [2.0]])
        >>> ts.functional.topk(input, weight, None, 2, exclude=torch.tensor([1])).indices
        tensor([[2, 0]])
    """
    values, indices = ops.topk(
        input,
        weight,
        bias,
        k,
        log_softmax=log_softmax,
        temperature=as_scalar_tensor(temperature, 1),
        cosine=cosine,
        exclude=exclude,
        softcap=softcap,
    )
    return TopK(values, indices)


def target_rank(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    *,
    ignore_index: int = -100,
    temperature: Tensor | float = 1.0,
    cosine: bool = False,
    exclude: Tensor | None = None,
    softcap: float | None = None,
    ties: str = "random",
    keep_targets: bool | None = None,
) -> Tensor:
    """How many classes come before each target, without the excluded ones: 0 is the best.

    An ignored target has ``2**31 - 1``, so it is never a hit. Leave those out before you average, as in the example.
    A NaN score counts against the target.

    Args:
        ties: the target's place among the classes of its score. ``"random"`` spreads the targets evenly over those
            places, so a model of equal scores ranks by chance. It needs no generator, and a batch always gets the same
            ranks. ``"mean"`` is the middle, as a floating number. ``"worst"`` is the last place, and ``"index"`` the
            one that :func:`topk` gives.
        keep_targets: whether to rank a target that is in ``exclude``, as when that lists all true answers. Otherwise it
            is a miss and has ``2**31 - 1``, since :func:`topk` would not offer it. With None, a call whose several
            targets all miss is an error.

    Example:
        >>> import torch, torch_sampled as ts
        >>> input, weight, target = torch.ones(3, 1), torch.tensor([[1.0], [3.0], [2.0]]), torch.tensor([2, 0, -100])
        >>> rank = ts.functional.target_rank(input, weight, None, target)[target != -100]
        >>> rank
        tensor([1, 2])
        >>> (rank < 2).float().mean(), ((rank < 2) / (rank + 2).log2()).mean()  # Recall@2 and NDCG@2.
        (tensor(0.5000), tensor(0.3155))
    """
    return ops.target_rank(
        input,
        weight,
        bias,
        target,
        ignore_index=ignore_index,
        temperature=as_scalar_tensor(temperature, 1),
        cosine=cosine,
        exclude=exclude,
        softcap=softcap,
        ties=ties,
        keep_targets=keep_targets,
    )
