"""One rank's slice of the classes: how it draws, and how it appears in a checkpoint."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_sampled import functional as sampled
from torch_sampled._samplers.base import as_counts
from torch_sampled._samplers.state import StatefulModule

# torch.distributed.checkpoint holds a whole chunk in memory to write it, or to read any part of it.
_CHUNK_ELEMENTS = 2**25


class SliceSampler(StatefulModule):
    """A slice of ``UnigramSampler(counts, power, smoothing)``, saved under the same keys.

    It knows only its own mass. ``log_shares`` is always the log-probability of each rank's slice.
    """

    def __init__(self, counts: Any, power: float, smoothing: float) -> None:
        super().__init__()
        self._set_state(counts=as_counts(counts), power=power, smoothing=smoothing)

    @property
    def log_probs(self) -> Tensor:
        """The log-probability of each class within the slice."""
        return self._tables[1]

    def draw(self, log_shares: Tensor, rank: int, groups: int, num_samples: int, seed: int) -> Tensor:
        """This slice's part of ``num_samples`` draws a group from all slices, padded with -1."""
        generator = torch.Generator().manual_seed(seed)

        def draw(tables: Any, size: int, stream: int) -> Tensor:
            table, log_probs = tables
            return sampled.sample_unigram(
                table.new_empty(0), table, log_probs, size, groups=groups, stream=stream, generator=generator
            ).samples

        # All ranks make this one multinomial draw of each slot's slice. The slots are then independent draws of q, as
        # in one process. A fixed number for each slice would bias sampled softmax.
        slices = draw(sampled.alias_table(log_shares.exp(), power=1.0), num_samples, stream=0)
        sizes = (slices == rank).sum(1, keepdim=True)
        samples = draw(self._tables, max(int(sizes.max()), 1), stream=rank)
        return samples.masked_fill(torch.arange(samples.size(1), device=samples.device) >= sizes.to(samples.device), -1)

    def _derive(self, state: dict[str, Tensor]) -> list[Tensor]:
        counts, power, smoothing = state["counts"], state["power"].item(), state["smoothing"].item()
        if self._derived and counts.shape != self._derived[1].shape:
            raise ValueError(
                f"counts must have this slice's {len(self._derived[1])} classes, but it has {len(counts)}."
            )
        # A slice may have no mass. It is then never asked for a sample, and any table will do.
        massless = smoothing == 0 and not counts.any()
        table, log_probs = sampled.alias_table(counts, power, 1.0 if massless else smoothing)
        self.starves = smoothing == 0 and not counts.all()
        self.likeliest = int(log_probs.argmax())
        count = counts[self.likeliest].item() + smoothing
        self.log_mass = -math.inf if massless else power * math.log(count) - log_probs[self.likeliest].item()
        return [table, log_probs]


def as_slice(tensor: Tensor, classes: range, num_classes: int) -> Tensor:
    """An alias of ``tensor`` that torch.distributed.checkpoint takes for the rows ``classes`` of a larger tensor.

    The attributes are those of its protocol ``CheckpointableTensor``.
    """
    alias: Any = tensor.detach()
    row = tuple(tensor.shape[1:])
    origin = (0,) * len(row)
    step = max(_CHUNK_ELEMENTS // math.prod(row), 1)
    starts = range(0, len(classes), step)
    alias.global_shape = (num_classes, *row)
    alias.global_offsets = tuple((classes.start + start, *origin) for start in starts)
    alias.local_offsets = tuple((start, *origin) for start in starts)
    alias.local_sizes = tuple((min(step, len(classes) - start), *row) for start in starts)
    return alias
