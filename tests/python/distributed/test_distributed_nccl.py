"""What NCCL would run, on gloo ranks that refuse what NCCL lacks. NCCL itself needs GPUs."""

import copy
import itertools
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from processes import run_all
from test_distributed_data_parallel import COUNTS, D, Model, V
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_sampled as ts
from torch_sampled.distributed import ShardedSampledSoftmaxLoss, sparse_allreduce_hook


class LikeNccl(TorchDispatchMode):
    """Refuses collectives but of dense, contiguous tensors, also those that DistributedDataParallel starts in C++."""

    COLLECTIVES = ("allreduce_", "allgather_", "broadcast_", "alltoall_base_", "barrier")

    def __init__(self):
        super().__init__()
        self.largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace == "c10d":
            tensors = [leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
            if function._opname not in self.COLLECTIVES or any(t.is_sparse or not t.is_contiguous() for t in tensors):
                raise RuntimeError(f"NCCL lacks this {function}")
            self.largest = max(self.largest, *(tensor.numel() for tensor in tensors))
        return function(*args, **kwargs or {})


def hooked(model, **options):
    replicated = DistributedDataParallel(model, **options)
    replicated.register_comm_hook(replicated.process_group, sparse_allreduce_hook)
    return replicated


def batch(rows, ignored=False):
    tokens, target = torch.randint(V, (2, rows))
    target = target.fill_(-100) if ignored else target
    return tokens, target, ts.functional.sample_uniform(target, V, 4, stream=0)


def assert_equal_on_all_ranks(model, group=None):
    states = [None] * dist.get_world_size(group)
    dist.all_gather_object(states, model.state_dict(), group)
    assert_close(states, states[:1] * len(states), rtol=0, atol=0)


def trains_as_one_process(rank):
    for tied, views in itertools.product([False, True], repeat=2):
        model = Model(ts.NCELoss, True, tied)
        reference = copy.deepcopy(model)
        optimizers = [ts.optim.LazyAdam(each.parameters(), lr=0.1) for each in (model, reference)]
        with LikeNccl():
            replicated = hooked(model, gradient_as_bucket_view=views)
            for sizes, ignoring in ([6, 3, 4], []), ([2, 0, 5], [2]), ([0, 0, 0], []), ([3, 3, 3], [0, 1, 2]):
                first, second = ([batch(rows, at in ignoring) for at, rows in enumerate(sizes)] for _ in range(2))
                with replicated.no_sync():
                    replicated(*first[rank]).backward()
                replicated(*second[rank]).backward()
                (sum(reference(*each) for each in first + second) / 3).backward()
                for param, expected in zip(model.parameters(), reference.parameters(), strict=True):
                    assert param.grad.is_sparse == expected.grad.is_sparse
                    assert_close(param.grad.to_dense(), expected.grad.to_dense())
                for optimizer in optimizers:
                    optimizer.step()
                    optimizer.zero_grad(set_to_none=not views)
        assert_close(model.state_dict(), reference.state_dict())
        assert_equal_on_all_ranks(model)


def sends_only_touched_rows_within_its_group(rank):
    group = dist.new_group([0, 2])
    if rank == 1:
        return
    layer = ts.SampledSoftmaxLoss(D, ts.UniformSampler(10_000), 4, sparse=True, dtype=torch.bfloat16)
    replicated = hooked(layer, process_group=group)
    with LikeNccl() as collectives:
        replicated(torch.randn(3, D, dtype=torch.bfloat16), torch.arange(3) + 3 * rank).backward()
    assert 0 < collectives.largest <= 2 * (3 + 4) * D
    assert layer.weight.grad.to_dense()[[0, 1, 2, 6, 7, 8]].all()
    ts.optim.LazyAdam(layer.parameters(), 0.1).step()
    assert_equal_on_all_ranks(layer, group)


def samplers_learn_and_sharded_layers_train(rank):
    input, target = torch.randn(rank, D, requires_grad=True), torch.arange(rank)
    with LikeNccl():
        layer = ts.SampledSoftmaxLoss(D, ts.AdaptiveSampler(COUNTS), 4)
        layer.update_sampler(input, target)
        sharded = ShardedSampledSoftmaxLoss(D, COUNTS.chunk(3)[rank], 4)
        for training in (True, False):
            sharded.train(training)(input, target).backward()
        assert sharded.topk(input, 2).indices.shape == (rank, 2)
    assert_equal_on_all_ranks(layer.sampler)


class OnGpu(torch.Tensor):
    """A tensor that was asked for on a GPU, or was computed from one."""


class PretendedGpu(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.tensor and torch.device(kwargs.get("device") or "cpu").type == "cuda":
            return function(*args, **kwargs | {"device": "cpu"}).as_subclass(OnGpu)
        if function is torch.Tensor.to and isinstance(args[1], torch.device):
            return args[0].as_subclass(OnGpu if args[1].type == "cuda" else torch.Tensor)
        if function is torch.Tensor.cpu:
            return args[0].as_subclass(torch.Tensor)
        return function(*args, **kwargs)


def sharded_layers_start_in_a_group_without_the_cpu(rank):
    def exchange(output, input, *others, real=dist.all_to_all_single):
        if not isinstance(input, OnGpu):
            raise RuntimeError("No backend for the CPU")
        real(output, input, *others)

    def make():
        torch.manual_seed(0)
        return ShardedSampledSoftmaxLoss(D, COUNTS.split([5, 10, 15])[rank])

    expected = make()
    only_cuda = mock.patch.multiple(dist, get_backend_config=lambda _: "cuda:nccl", all_to_all_single=exchange)
    with only_cuda, PretendedGpu():
        layer = make()
        with torch.device("meta"):
            late = make()
        late.to_empty(device="cpu")
        torch.manual_seed(0)
        late.reset_parameters()
        with pytest.raises(ValueError, match=r"the layer must be on cuda.*move it"):
            layer(torch.randn(2, D), torch.arange(2))
    for each in (layer, late):
        assert each.classes == expected.classes
        assert_close(each.state_dict(), expected.state_dict(), rtol=0, atol=0)


def samplers_on_the_cpu_learn_in_a_group_without_it(rank):
    def on_gpu_only(collective):
        def checked(*arguments):
            if not all(isinstance(leaf, OnGpu) for leaf in tree_leaves(arguments) if isinstance(leaf, torch.Tensor)):
                raise RuntimeError("No backend for the CPU")
            collective(*arguments)

        return checked

    learned, adaptive, target = ts.LearnedUnigramSampler(V), ts.AdaptiveSampler(COUNTS, 2), torch.arange(rank + 1)
    collectives = {name: on_gpu_only(getattr(dist, name)) for name in ("all_gather", "all_reduce")}
    drawn = adaptive(target, 4, groups=rank + 1, context=target)
    with mock.patch.multiple(dist, get_backend_config=lambda _: "cuda:nccl", **collectives), PretendedGpu():
        learned.update(target)
        adaptive.update(target, context=target, candidates=drawn, weights=torch.ones(rank + 1, 4))
    assert learned.counts[:4].tolist() == [3, 2, 1, 0] and adaptive.weights.sum() == 6 * 4
    assert_equal_on_all_ranks(adaptive)


def is_refused_without_the_hook(rank):
    replicated = DistributedDataParallel(ts.NCELoss(D, ts.UniformSampler(V), sparse=True))
    with LikeNccl(), pytest.raises(RuntimeError, match=r"NCCL lacks this c10d\.allreduce_"):
        replicated(torch.randn(2, D), torch.arange(2)).backward()


def test_with_only_what_nccl_has():
    run_all(
        3,
        trains_as_one_process,
        sends_only_touched_rows_within_its_group,
        samplers_learn_and_sharded_layers_train,
        sharded_layers_start_in_a_group_without_the_cpu,
        samplers_on_the_cpu_learn_in_a_group_without_it,
        is_refused_without_the_hook,
    )
