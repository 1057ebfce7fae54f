"""The library's ops as typed functions.

In C++ each is ``sampled::NAME``. All but ``two_tower_loss`` are also ``torch.ops.sampled.NAME``.

A class's score is ``s(c) = input . weight[c] / temperature + bias[c]``, and its corrected score is
``z(c) = s(c) - log Q(c)``, where Q(c) is the expected count of c in a group's draw. The losses share their arguments:

    input: ``[..., D]``. The leading dimensions flatten to N rows.
    weight: ``[V, D]``, of any strides. Half types accumulate in float32 and give a float32 loss.
    bias: ``[V]``, ``[V, 1]`` or None.
    target: ``[...]``, or ``[..., T]`` for the mean loss of several targets.
    samples: ``[K]`` or ``[G, K]``. Row i uses group ``i * G // N``, and -1 is an empty slot.
    sample_log_q, target_log_q: constants with the shapes of ``samples`` and ``target``. None is 0.
    reduction: ``"mean"`` over the rows that have a target (0 if none has), ``"sum"`` or ``"none"``.
    ignore_index: a target that counts for nothing.
    sparse: give ``weight`` and ``bias`` sparse COO gradients.
    temperature: a positive number, or a scalar tensor that may require a gradient.
    cosine: scale the input and the table's rows to unit length first.
    exclude: ``[..., E]``, or ``[E]`` for all rows: the classes to leave out, padded with -1. A row's targets stay.

The softmax losses, sampled and exact, also take these:

    softcap: c. Every score s becomes ``c tanh(s / c)``.
    label_smoothing, class_weight: ``label_smoothing`` and ``weight`` of ``F.cross_entropy``.
    z_loss: adds this times ``(log Z) ** 2`` to each row's loss.
    target_weight: the shape of ``target``. A row's loss is then the weighted sum over its targets, not their mean.
"""

from torch_sampled.functional._exact import full_cross_entropy, target_rank, topk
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
