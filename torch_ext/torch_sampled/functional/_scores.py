"""The scores of samples, and the diagnostics that follow from them."""

from torch import Tensor

from torch_sampled._ops import as_scalar_tensor, ops
from torch_sampled.functional._sampling import Candidates, given_draw


def sampled_scores(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    samples: Tensor,
    *,
    temperature: Tensor | float = 1.0,
    cosine: bool = False,
    sparse: bool = False,
) -> Tensor:
    """Each row's score for each of its samples, ``[..., K]``, to build a loss of your own from.

    With a group for each row this is ``(weight[samples] * input[:, None]).sum(2) + bias[samples]``, but it never holds
    ``[N, K, D]``. An empty slot has ``-inf``, and whatever gradient reaches it goes no further.
    :mod:`torch_sampled.functional` describes the arguments.

    Example:
        >>> import torch, torch_sampled as ts
        >>> input, weight = torch.ones(1, 1), torch.tensor([[1.0], [3.0], [2.0]])
        >>> ts.functional.sampled_scores(input, weight, None, torch.tensor([2, 1, -1]))
        tensor([[2., 3., -inf]])
    """
    return ops.sampled_scores(
        input, weight, bias, samples, temperature=as_scalar_tensor(temperature, 1), cosine=cosine, sparse=sparse
    )


def sample_diagnostics(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    samples: Tensor | Candidates,
    sample_log_q: Tensor | None = None,
    *,
    temperature: Tensor | float = 1.0,
    cosine: bool = False,
    exclude: Tensor | None = None,
    softcap: float | None = None,
) -> tuple[Tensor, Tensor]:
    """Each row's effective sample size, ``(sum r)^2 / sum r^2``, and its estimate of log Z, ``log(sum r)``.

    Here ``r = exp z(sample)``. Both results have the input's leading shape, and no gradient. An effective sample size
    near 1 says that one sample carries the whole estimate.
    """
    return ops.sample_diagnostics(
        input,
        weight,
        bias,
        *given_draw("sample_diagnostics", samples, sample_log_q)[:2],
        temperature=as_scalar_tensor(temperature, 1),
        cosine=cosine,
        exclude=exclude,
        softcap=softcap,
    )


def importance_weights(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    samples: Tensor | Candidates,
    sample_log_q: Tensor | None = None,
    *,
    temperature: Tensor | float = 1.0,
    cosine: bool = False,
    exclude: Tensor | None = None,
    softcap: float | None = None,
) -> Tensor:
    """The softmax of ``z`` over each row's samples: ``[..., K]``, with no gradient."""
    return ops.importance_weights(
        input,
        weight,
        bias,
        *given_draw("importance_weights", samples, sample_log_q)[:2],
        temperature=as_scalar_tensor(temperature, 1),
        cosine=cosine,
        exclude=exclude,
        softcap=softcap,
    )
