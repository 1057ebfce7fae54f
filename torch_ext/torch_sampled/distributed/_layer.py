"""What the sharded layers share.

Every rank scores the rows of all ranks against its own classes, and reduces them to two numbers a row: a sum over its
classes, and the target's score if it holds the target. The rank that a row came from makes the loss of those.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_sampled import functional as sampled
from torch_sampled._checks import require
from torch_sampled._compat.compiler import never_compiled
from torch_sampled._process import device_types
from torch_sampled._samplers.state import refresh
from torch_sampled.distributed._batch import Batch, Excerpt, check_ids, describe
from torch_sampled.distributed._table import ShardedTable, new_seed
from torch_sampled.functional._exact import TopK
from torch_sampled.functional._sampling import Candidates


class _AsTotal(torch.autograd.Function):
    """Gives one rank's term the value of the sum over all ranks. Each differentiates its own term."""

    @staticmethod
    def forward(ctx: Any, term: Tensor, total: float) -> Tensor:
        return term.new_tensor(total)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad, None


class ShardedLoss(ShardedTable):
    """The base of the layers whose table is divided among ranks. Keep them outside ``DistributedDataParallel``.

    All ranks must construct the layer, call it and run its backward pass together, each with a batch of its own. That
    goes for ``topk`` and ``reset_parameters`` too. The results are those of the one-process layer on all the batches
    end to end. A bad batch on one rank, or calls that do not match, raise the same ``ValueError`` on all ranks.

    If ``DistributedDataParallel`` or FSDP averages the gradients of the model below, the layer multiplies its input's
    gradient by the number of ranks. That model thus gets the gradient of one process too.

    These layers draw with replacement from fixed counts, and take one target a row. They have no tied table,
    ``exclude``, ``remove_hits``, learned temperature or learned log Z. Nor do they have ``log_prob``, ``target_rank``
    or a conversion to a ``Linear``. ``torch.compile`` leaves them out of its graphs.

    :class:`~torch_sampled.SampledLoss` describes the other arguments.

    Args:
        in_features: D.
        counts: the counts of this rank's classes. Rank 0 holds the first ``len(counts)`` classes, rank 1 the next.
        num_samples: K, the samples that a group draws from all slices together.
        power, smoothing: those of the :class:`~torch_sampled.UnigramSampler` of all the counts, which is the proposal.
        reduction: ``"mean"`` and ``"sum"`` run over all ranks, and ``"none"`` gives this rank's rows.
        process_group: the ranks that share the table. None is all of them.

    Attributes:
        num_classes: V, over all ranks.
        classes: the range of classes that this rank holds.
        weight: this rank's rows of the table.
        bias: this rank's rows of the bias, or None.
    """

    @never_compiled
    def forward(self, input: Tensor, target: Tensor, candidates: Candidates | None = None) -> Tensor:
        """The loss of ``input`` ``[..., D]`` for ``target`` ``[...]``: sampled in ``train()``, exact in ``eval()``.

        ``candidates`` replaces the layer's own draw. Its samples are the same on all ranks, and their groups divide the
        rows of all ranks. Its ``target_log_q`` is for this rank's ``target``.
        """
        draws = self.training and candidates is None
        input = self._trunk.join(input, self._ranks.size)
        batch = self._gather(input, lambda: self._check_loss(input, target, candidates), draws)
        own = target.flatten().long()
        ignored = own == self.ignore_index
        targets = self._ranks.gather(own.masked_fill(ignored, -1), batch.rows)
        held, counted = self._held(targets), targets >= 0
        batch.input = batch.input.where(counted[:, None], 0)  # An ignored row must not spread a NaN.

        if self.training:
            sums, scores = self._sampled_parts(batch, held, counted, candidates)
        else:
            sums, scores = self._exact_parts(batch, held, counted)
        sums, scores = self._ranks.hand_back(torch.stack([sums, scores], 1), batch.rows).unbind(2)
        logits = scores.sum(0)
        if self.training and candidates is not None and not self._fits_ratio:
            logits = logits - candidates.target_log_q.detach().flatten().masked_fill(ignored, 0).to(logits)
        losses = (self._loss(sums, logits) if self.training else sums.logsumexp(0) - logits).masked_fill(ignored, 0)

        # Only the rank that holds a target knows whether its q is 0, and it tells the others along with its loss.
        needs_q = not self.training if self._fits_ratio else draws
        impossible = targets[(held >= 0) & self._log_q(held, batch.log_shares).isneginf() & needs_q]
        total = losses.sum()
        totals, classes = self._ranks.share([total.item(), *(impossible[:1].tolist() or [-1])], total.device)
        if classes.max() >= 0:
            raise ValueError(
                f"{type(self).__name__}: target class {int(classes.max())} has probability 0 under the sampler. "
                "Give it a count, or pass smoothing > 0."
            )
        if self.reduction == "none":
            return losses.view(target.shape)
        total = _AsTotal.apply(total, totals.sum().item())
        return total / counted.sum().clamp(min=1) if self.reduction == "mean" else total

    @never_compiled
    @torch.no_grad()
    def topk(self, input: Tensor, k: int) -> TopK:
        """The log-probabilities ``[..., k]`` of the likeliest classes of all ranks, and those classes."""

        def check() -> str:
            require(None, 0 <= k <= self.num_classes, "k", f"from 0 to the number of classes, {self.num_classes}", k)
            return f"topk({k=})"

        def hand_back(best: Tensor) -> Tensor:
            parts = self._ranks.hand_back(nn.functional.pad(best, (0, k - best.size(1))), batch.rows)
            return torch.cat([part[:, :size] for part, size in zip(parts, self._sizes, strict=True)], 1)

        batch = self._gather(input, check)
        scores, classes = sampled.topk(
            batch.input, self.weight, self._model_bias(batch), min(k, len(self.classes)), **self._scoring()
        )
        nowhere = classes.new_full((len(classes),), -1)
        log_z = self._ranks.hand_back(self._exact_parts(batch, nowhere, nowhere < 0)[0], batch.rows).logsumexp(0)
        # Slices are in the order of their classes, so a stable sort gives a tie to the lower class.
        scores, order = hand_back(scores).sort(dim=1, descending=True, stable=True)
        classes = hand_back(classes + self.classes.start).gather(1, order[:, :k])
        return TopK((scores[:, :k] - log_z[:, None]).view(*input.shape[:-1], k), classes.view(*input.shape[:-1], k))

    # What the layers override.

    _removes_hits = False  # From unique draws.

    def _sample_sums(self, logits: Tensor) -> Tensor:
        """Each row's sum over the corrected scores ``[N, K]`` of this slice's samples. -inf is no sample."""
        raise NotImplementedError

    def _loss(self, sums: Tensor, logits: Tensor) -> Tensor:
        """Each row's loss, from every rank's sum ``[ranks, rows]`` and the target's corrected score."""
        raise NotImplementedError

    # What they share.

    def _check_loss(self, input: Tensor, target: Tensor, candidates: Candidates | None) -> str:
        leading = list(input.shape[:-1])
        require(None, list(target.shape) == leading, "the shape of target", f"{leading}, one a row", list(target.shape))
        check_ids("target", target, self.weight.device, self.num_classes, self.ignore_index)
        if not self.training:
            return f"eval() with reduction={self.reduction}"
        if candidates is None:
            return f"train() with reduction={self.reduction}, {self.num_samples} samples, group_size={self.group_size}"
        given = describe(candidates, target, self.num_classes, self.ignore_index, corrected=not self._fits_ratio)
        return f"train() with reduction={self.reduction}, {given}"

    def _gather(self, input: Tensor, check_call: Callable[[], str], draws: bool = False) -> Batch:
        precision = torch.promote_types(self.weight.dtype, torch.float32)

        def check() -> tuple[str, list[float]]:
            wrapper = DistributedDataParallel._get_active_ddp_module()
            if wrapper is not None and any(param is self.weight for param in wrapper._module_parameters):
                raise ValueError(
                    "DistributedDataParallel would mix the ranks' slices. Wrap the rest of the model only."
                )
            types, device = device_types(self._ranks.group), self.weight.device
            moved = f"on {' or '.join(types)}, as its process group needs (move it with to())"
            require(None, device.type in types, "the layer", moved, f"on {device}")
            refresh(self.sampler)
            if draws and self.sampler.starves and self.bias_embedding is None and not self._fits_ratio:
                raise ValueError(
                    "a class with a count of 0 is never drawn, so with bias=False nothing would lower its score. "
                    "Pass smoothing > 0."
                )
            shape = list(input.shape)
            require(None, shape[-1:] == [self.in_features], "the shape of input", f"[..., {self.in_features}]", shape)
            fits = input.is_floating_point() and (input.dtype == torch.float64) == (precision == torch.float64)
            expected, found = (f"{tensor.dtype} on {tensor.device}" for tensor in (self.weight, input))
            require(None, fits and input.device == self.weight.device, "input", f"fit for a table of {expected}", found)
            text = f"{check_call()}, {precision}, gradients {'on' if torch.is_grad_enabled() else 'off'}"
            return text, [math.prod(shape[:-1]), input.requires_grad, self.sampler.log_mass, new_seed() if draws else 0]

        rows, wanted, log_masses, seeds = self._ranks.agree(type(self).__name__, check, self.weight.device)
        own = input.reshape(-1, self.in_features).to(precision)
        if wanted.any() and not own.requires_grad:
            own = own.detach().requires_grad_()  # The backward pass of the others waits for this rank's.
        sizes = rows.long().tolist()
        return Batch(self._ranks.gather(own, sizes), sizes, log_masses.log_softmax(0), int(seeds[0]))

    def _sampled_parts(
        self, batch: Batch, held: Tensor, counted: Tensor, candidates: Candidates | None
    ) -> tuple[Tensor, Tensor]:
        """Each row's sum over this slice's samples, and its target's score, or 0 if that is not held here."""
        log_count = math.log(self.num_samples)
        if candidates is None:
            groups = 1 if self.group_size is None else max(-(-len(held) // self.group_size), 1)
            samples = self.sampler.draw(batch.log_shares, self._ranks.own, groups, self.num_samples, batch.seed)
            log_q = self._log_q(samples, batch.log_shares) + log_count
        else:
            samples = self._held(torch.atleast_2d(candidates.samples).long())
            log_q = torch.atleast_2d(candidates.sample_log_q).to(samples.device)

        excerpt = Excerpt(self.weight, self.bias, self.sparse, held, samples)
        scores = excerpt.target_scores(batch.input, **self._scoring())
        if candidates is None and not self._fits_ratio:
            scores = scores - (self._log_q(held, batch.log_shares) + log_count).masked_fill(held < 0, 0).to(scores)
        logits = excerpt.scores(batch.input, excerpt.samples, **self._scoring())
        group = torch.arange(len(held), device=held.device) * len(samples) // max(len(held), 1)
        if not self._fits_ratio:
            logits = logits - log_q.detach().masked_fill(samples < 0, 0).to(logits)[group]
        if self._removes_hits and candidates is not None and candidates.unique:
            logits = logits.masked_fill(samples[group] == held[:, None], -math.inf)
        return self._sample_sums(logits.masked_fill(~counted[:, None], -math.inf)), scores
