"""LinearCrossEntropyLoss under DistributedDataParallel and fully_shard."""

import contextlib
import copy

import pytest
import torch
import torch.distributed as dist
from processes import run_all
from torch import nn
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_sampled as ts

V, D = 500, 6


class Model(nn.Module):
    def __init__(self, borrows):
        super().__init__()
        self.words = nn.Embedding(V, D)
        if borrows:
            self.head = nn.Linear(D, V)
            self.head.weight = self.words.weight
            self.loss = ts.LinearCrossEntropyLoss.from_linear(self.head, num_samples=96)
        else:
            self.loss = ts.LinearCrossEntropyLoss(D, V, num_samples=96)

    def forward(self, tokens, target):
        return self.loss(self.words(tokens), target)


def local_only(model, is_local):
    if isinstance(model, FSDPModule):
        model.set_requires_gradient_sync(not is_local)
    return model.no_sync() if is_local and isinstance(model, DistributedDataParallel) else contextlib.nullcontext()


def gradients_are_the_mean_of_each_ranks_own(rank):
    for wrap in (DistributedDataParallel, fully_shard):
        for borrows in (False, True):
            torch.manual_seed(0)
            model = Model(borrows)
            alone, wrapped = copy.deepcopy(model), wrap(model)
            for step in range(3):
                for form in (wrapped, alone):
                    torch.manual_seed(10 * step + rank)
                    form.zero_grad()
                    for batch in range(1 + step):
                        # The last step accumulates without the other rank. A graph that is kept is left to autograd.
                        with local_only(form, step == 2 and batch < 2 and form is wrapped):
                            form(*torch.randint(V, (2, 20 + rank))).backward(retain_graph=form is alone)
                for parameter, own in zip(model.parameters(), alone.parameters(), strict=True):
                    dist.all_reduce(own.grad)
                    assert_close(parameter.grad.full_tensor() if wrap is fully_shard else parameter.grad, own.grad / 2)


def a_sharded_weight_is_refused(rank):
    model = fully_shard(Model(borrows=True))
    with pytest.raises(ValueError, match="inside the forward"):
        model.loss(torch.randn(4, D), torch.arange(4))


def test_two_ranks():
    run_all(2, gradients_are_the_mean_of_each_ranks_own, a_sharded_weight_is_refused)
