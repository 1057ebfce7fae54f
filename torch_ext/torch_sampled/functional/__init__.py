"""The library's ops as typed functions.

In C++ each is ``sampled::NAME``. All but ``two_tower_loss`` are also ``torch.ops.sampled.NAME``, which takes
``temperature`` and ``log_z`` as tensors only, except that ``linear_cross_entropy`` takes a number.

A class's score is ``s(c) = input . weight[c] / temperature + bias[c]``. Its corrected score is
``z(c) = s(c) - log Q(c)``, where Q(c) is the expected count of c in a group's draw. The losses share their arguments:

input
    ``[..., D]``. The leading dimensions flatten to N rows.
weight, bias
    ``[V, D]``, and ``[V]``, ``[V, 1]`` or None. They may have any strides, and a strided table is not copied.
target
    ``[...]``, or ``[..., T]``. A row's loss is then the mean over its targets that are not ignored. One-hot rows are
    refused.
samples
    A sampler's whole draw, which brings its log Q. Or ``[K]``, or ``[G, K]`` for G groups of rows. Row i uses group
    ``i * G // N``, and -1 is an empty slot.
sample_log_q, target_log_q
    Constants with the shapes of ``samples`` and ``target``. None is 0.
remove_hits
    True drops the samples that equal any of the row's targets. With ``target_weight``, each target drops only its own.
reduction
    ``"mean"`` over the rows that have a target (0 if none has), ``"sum"`` or ``"none"``.
ignore_index
    A target that counts for nothing. A NaN in a row without targets reaches no result.
sparse
    Gives ``weight`` and ``bias`` sparse COO gradients, which list only the targets and samples that count. In a
    compiled graph, or when the gradient is small, rows of zeros for the last class pad it to a static size.
temperature
    A positive number, or a scalar tensor that may require a gradient.
cosine
    Scales the input and the table's rows to unit length first. A vector of zeros gets no gradient.
exclude
    ``[..., E]``, or ``[E]`` for all rows: the classes to leave out, padded with -1 or ``ignore_index``. A leading
    dimension of 1 broadcasts. A target always stays in its own loss, but can be left out of that of the row's others.

The softmax losses, sampled and exact, also take these. The weights are constants, and get no gradient.

softcap
    With a cap c, every score s becomes ``c tanh(s / c)``, before its log Q. A score of ``-inf`` stays.
label_smoothing
    As in ``F.cross_entropy``. A sample stands for 1 / Q of the classes, a hit too, and an excluded class for none.
z_loss
    Adds this times ``(log Z) ** 2`` to each row's loss. log Z is the logarithm in the loss's formula.
class_weight
    ``[V]``, the ``weight`` of ``F.cross_entropy``. ``"mean"`` then divides by the targets' weights.
target_weight
    The shape of ``target``. A row's loss is then the weighted sum over its targets, and ``"mean"`` divides by the rows.
"""

from torch_sampled.functional._exact import full_cross_entropy, target_rank, topk
from torch_sampled.functional._linear_cross_entropy import linear_cross_entropy, linear_cross_entropy_state
from torch_sampled.functional._losses import (
    importance_sampled_loss,
    nce_loss,
    negative_sampling_loss,
    sampled_softmax_loss,
)
from torch_sampled.functional._sampling import alias_table, sample_log_uniform, sample_uniform, sample_unigram
from torch_sampled.functional._scores import importance_weights, sample_diagnostics, sampled_scores
from torch_sampled.functional._sgd import negative_sampling_sgd_
from torch_sampled.functional._towers import two_tower_loss

__all__ = [
    "alias_table",
    "full_cross_entropy",
    "importance_sampled_loss",
    "importance_weights",
    "linear_cross_entropy",
    "linear_cross_entropy_state",
    "nce_loss",
    "negative_sampling_loss",
    "negative_sampling_sgd_",
    "sample_diagnostics",
    "sample_log_uniform",
    "sample_uniform",
    "sample_unigram",
    "sampled_scores",
    "sampled_softmax_loss",
    "target_rank",
    "topk",
    "two_tower_loss",
]
