"""A trunk below a sharded head gets the gradient, the norm and the optimizer state of one process."""

import copy
import itertools
import math
from functools import partial

import pytest
import torch
import torch.distributed as dist
from processes import run_all
from test_distributed_layers import LAYOUTS, D, N, V, draw, pair
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_sampled as ts
from torch_sampled._dtensor import whole as gathered

SLICES, BATCHES = LAYOUTS["3"]


class Models:
    """A trunk and a head, in one process and among the ranks, with one batch and one draw."""

    def __init__(self, rank, wrap=DistributedDataParallel, **options):
        self.whole, self.part = pair(ts.SampledSoftmaxLoss, SLICES, **options)
        self.reference = nn.Sequential(nn.Linear(D, D), nn.Tanh(), nn.Linear(D, D)).double()
        self.trunk = copy.deepcopy(self.reference)
        self.wrapped = wrap(self.trunk)
        input, target = torch.randn(N, D, dtype=torch.float64), torch.randint(V, (N,))
        drawn = draw(self.whole, target)
        self.whole(self.reference(input), target, drawn).backward()
        self.input, self.target, log_q = (each.split(BATCHES)[rank] for each in (input, target, drawn.target_log_q))
        self.drawn = drawn._replace(target_log_q=log_q)

    def loss(self, hidden):
        return self.part(hidden, self.target, self.drawn)

    def assert_same_gradients(self):
        for ours, expected in zip(self.trunk.parameters(), self.reference.parameters(), strict=True):
            assert_close(gathered(ours.grad), expected.grad)
        rows = self.part.classes
        assert_close(self.part.weight.grad.to_dense(), self.whole.weight.grad.to_dense()[rows.start : rows.stop])


def fully_sharded(trunk):
    from torch.distributed.fsdp import fully_shard

    return fully_shard(trunk)


def the_trunk_gets_all_of_its_gradient_once(rank):
    hooks = [None, lambda grad: None, lambda grad: grad.clone(), lambda grad: grad * 3, lambda grad: grad.mul_(3)]
    calls = [
        lambda loss, hidden: loss(hidden),
        lambda loss, hidden: loss(hidden.T.contiguous().T.flip(1).flip(1)),
        lambda loss, hidden: (loss(hidden) + loss(hidden)) / 2,
        partial(checkpoint, use_reentrant=False),
        partial(checkpoint, use_reentrant=True),
    ]
    for wrap, hook, call in itertools.product([DistributedDataParallel, fully_sharded], hooks, calls):
        models = Models(rank, wrap)
        hidden = models.wrapped(models.input)
        if hook is not None:
            hidden.register_hook(hook)
        call(models.loss, hidden).backward()
        models.assert_same_gradients()


def a_late_hook_is_undone_and_another_factor_is_not(rank):
    for factor, left in ((3, 1), (5, 5)):
        models = Models(rank)
        hidden = models.wrapped(models.input)
        loss = models.loss(hidden)
        hidden.register_hook(partial(torch.mul, other=factor))
        loss.backward()
        assert_close(models.trunk[0].weight.grad, left * models.reference[0].weight.grad)


def a_trunk_that_nothing_averages_gets_its_own_rows_gradient(rank):
    models = Models(rank, wrap=lambda trunk: trunk)
    models.loss(models.trunk(models.input)).backward()
    for param in models.trunk.parameters():
        dist.all_reduce(param.grad)
    models.assert_same_gradients()


def clipping_takes_one_norm(rank):
    for order, sparse in itertools.product([2, 1, math.inf], [False, True]):
        models = Models(rank, sparse=sparse)
        models.part = copy.deepcopy(models.part)
        models.loss(models.wrapped(models.input)).backward()
        expected = [*models.reference.parameters(), *models.whole.parameters()]
        for param in expected:
            param.grad = param.grad.to_dense()
        norm = ts.optim.clip_grad_norm_([*models.trunk.parameters(), *models.part.parameters()], 0.01, order)
        assert_close(norm, nn.utils.clip_grad_norm_(expected, 0.01, order))
        models.assert_same_gradients()

    models.part.zero_grad()
    if rank == 1:
        models.part.bias.grad = torch.ones_like(models.part.bias)
    assert ts.optim.clip_grad_norm_(models.part.parameters(), 1, 1) == SLICES[1]


def another_ranks_optimizer_state_is_refused(rank):
    head = ts.distributed.ShardedNCELoss(D, [1, 2])
    optimizer = ts.optim.LazyAdam(head.parameters())
    head(torch.randn(2, D), torch.arange(2)).backward()
    optimizer.step()
    states = [None] * 3
    dist.all_gather_object(states, optimizer.state_dict())
    with pytest.raises(ValueError, match="the optimizer's exp_avg is the slice from class"):
        optimizer.load_state_dict(states[rank - 1])
    optimizer.load_state_dict(states[rank])


def test_equals_one_process():
    run_all(
        3,
        a_late_hook_is_undone_and_another_factor_is_not,
        a_trunk_that_nothing_averages_gets_its_own_rows_gradient,
        clipping_takes_one_norm,
        another_ranks_optimizer_state_is_refused,
        the_trunk_gets_all_of_its_gradient_once,
    )
