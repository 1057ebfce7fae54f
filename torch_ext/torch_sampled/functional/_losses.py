"""The sampled losses."""

from types import EllipsisType

from torch import Tensor

from torch_sampled._ops import as_scalar_tensor, ops
from torch_sampled.functional._sampling import Candidates, given_draw


def sampled_softmax_loss(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    samples: Tensor | Candidates,
    sample_log_q: Tensor | None = None,
    target_log_q: Tensor | None = None,
    *,
    remove_hits: bool | None = None,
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
    """A softmax over the target and the samples: ``log(exp z(target) + sum of exp z(sample)) - z(target)``.

    With one group and one target a row, this is::

        scores = input @ weight.T + bias
        logits = torch.cat([scores.gather(1, target[:, None]) - target_log_q[:, None],
                            scores[:, samples] - sample_log_q], 1)
        -logits.log_softmax(1)[:, 0].mean()

    ``remove_hits`` drops the samples that equal the target. None does so when the draw is unique or ``target_log_q`` is
    None, which is the choice that biases nothing. :mod:`torch_sampled.functional` describes the other arguments.

    Example:
        >>> import torch, torch_sampled as ts
        >>> input, weight, target = torch.randn(32, 16), torch.randn(1000, 16), torch.randint(1000, (32,))
        >>> drawn = ts.functional.sample_uniform(target, 1000, 64, groups=4)
        >>> ts.functional.sampled_softmax_loss(input, weight, None, target, drawn, reduction="none").shape
        torch.Size([32])
    """
    drawn = given_draw("sampled_softmax_loss", samples, sample_log_q, target_log_q)
    return ops.sampled_softmax_loss(
        input,
        weight,
        bias,
        target,
        *drawn[:3],
        remove_hits=bool(remove_hits),
        remove_own_hits=remove_hits is None and (drawn.unique or drawn.target_log_q is None),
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


def importance_sampled_loss(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    samples: Tensor | Candidates,
    sample_log_q: Tensor | None = None,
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
    """``log(sum of exp z(sample)) - s(target)``, whose gradient is the importance estimate of the softmax's.

    The target is not in the sum, so at a fixed K the loss is biased, can be negative and can diverge. A row without
    samples is an error. :mod:`torch_sampled.functional` describes the arguments.

    Example:
        >>> import torch, torch_sampled as ts
        >>> input, weight, target = torch.randn(32, 16), torch.randn(1000, 16), torch.randint(1000, (32,))
        >>> drawn = ts.functional.sample_uniform(target, 1000, 64, groups=4)
        >>> ts.functional.importance_sampled_loss(input, weight, None, target, drawn).shape
        torch.Size([])
    """
    return ops.importance_sampled_loss(
        input,
        weight,
        bias,
        target,
        *given_draw("importance_sampled_loss", samples, sample_log_q)[:2],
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


def nce_loss(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    samples: Tensor | Candidates,
    sample_log_q: Tensor | EllipsisType | None = ...,
    target_log_q: Tensor | EllipsisType | None = ...,
    log_z: Tensor | float | None = None,
    *,
    remove_hits: bool = False,
    reduction: str = "mean",
    ignore_index: int = -100,
    sparse: bool = False,
    temperature: Tensor | float = 1.0,
    cosine: bool = False,
    exclude: Tensor | None = None,
) -> Tensor:
    """Noise-contrastive estimation: ``softplus(log_z - z(target)) + sum of softplus(z(sample) - log_z)``.

    ``log_z`` is None (Z = 1), a scalar or one value a row, and gets a gradient. ``remove_hits`` drops the samples that
    equal the target, which biases what is learned. :mod:`torch_sampled.functional` describes the other arguments.

    Example:
        >>> import torch, torch_sampled as ts
        >>> input, weight, target = torch.randn(32, 16), torch.randn(1000, 16), torch.randint(1000, (32,))
        >>> drawn = ts.functional.sample_uniform(target, 1000, 64, groups=4)
        >>> ts.functional.nce_loss(input, weight, None, target, drawn).shape
        torch.Size([])
    """
    return ops.nce_loss(
        input,
        weight,
        bias,
        target,
        *given_draw("nce_loss", samples, sample_log_q, target_log_q)[:3],
        as_scalar_tensor(log_z, 0),
        remove_hits=remove_hits,
        reduction=reduction,
        ignore_index=ignore_index,
        sparse=sparse,
        temperature=as_scalar_tensor(temperature, 1),
        cosine=cosine,
        exclude=exclude,
    )


def negative_sampling_loss(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    samples: Tensor | Candidates,
    *,
    remove_hits: bool = False,
    pos_weight: float = 1.0,
    reduction: str = "mean",
    ignore_index: int = -100,
    sparse: bool = False,
    temperature: Tensor | float = 1.0,
    cosine: bool = False,
    exclude: Tensor | None = None,
) -> Tensor:
    """Word2vec's loss: ``pos_weight * softplus(-s(target)) + sum of softplus(s(sample))``.

    It fits ``p(c) ~ q(c) exp s(c)``, not the softmax of the scores. ``remove_hits`` drops the samples that equal the
    target. :mod:`torch_sampled.functional` describes the other arguments.

    Example:
        >>> import torch, torch_sampled as ts
        >>> input, weight = torch.ones(1, 16), torch.zeros(1000, 16)
        >>> target, samples = torch.tensor([7]), torch.tensor([1, 2])
        >>> ts.functional.negative_sampling_loss(input, weight, None, target, samples)  # 3 log 2
        tensor(2.0794)
    """
    return ops.negative_sampling_loss(
        input,
        weight,
        bias,
        target,
        given_draw("negative_sampling_loss", samples).samples,
        remove_hits=remove_hits,
        pos_weight=pos_weight,
        reduction=reduction,
        ignore_index=ignore_index,
        sparse=sparse,
        temperature=as_scalar_tensor(temperature, 1),
        cosine=cosine,
        exclude=exclude,
    )
