"""A sampler's classes in order of falling probability, as a tiled draw takes them."""

from typing import Any

import torch

from torch_sampled._compat.compiler import real_tensors, while_tracing
from torch_sampled._ops import ops
from torch_sampled._samplers.state import StatefulModule


@while_tracing
def rank(sampler: Any, device: torch.device | None = None, anew: bool = False) -> None:
    """Updates the tables of a tiled draw from q without a context. Without a device, only if there are any."""
    device = device or (sampler._ranking[0].device if sampler._ranking else None)
    revision = sum(module._revision() for module in sampler.modules() if isinstance(module, StatefulModule))
    if device is not None and (anew or sampler._ranked_from != (revision, device)):
        with real_tensors():
            log_q = sampler.log_prob(torch.arange(sampler.num_classes, device=device))
            sampler._ranking, sampler._ranked_from = ops._tiling_tables(log_q.detach()), (revision, device)


def rank_after_loading(sampler: Any, _: Any) -> None:
    if sampler._ranking and not sampler._ranking[0].is_meta:
        rank(sampler)
