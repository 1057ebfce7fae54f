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
    ties: str = "index",
) -> Tensor:
    """How many classes :func:`topk` puts before each target: 0 is the best, and an ignored target has -1.

    Recall@k is the mean of ``rank < k``, and NDCG@k that of ``(rank < k) / log2(rank + 2)``. A NaN score counts
    against the target. With ``ties="worst"`` so does every tie, which keeps a model of equal scores from ranking well.

    Example:
        >>> import torch, torch_sampled as ts
        >>> input, weight = torch.ones(1, 1), torch.tensor([[1.0], [3.0], [2.0]])
        >>> ts.functional.target_rank(input, weight, None, torch.tensor([2]))
        tensor([1])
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
    )
