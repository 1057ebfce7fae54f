"""defer_gradients gives the result of the ordinary step, or says why it cannot."""

import copy
import gc

import processes
import pytest
import torch

import torch_sampled as ts

pytestmark = pytest.mark.cpu  # No other device defers.

V, D, N = 5000, 70, 300
OPTIMIZERS = {
    "adam": lambda parameters: ts.optim.LazyAdam(parameters, 0.01, weight_decay=0.1),
    "adagrad": ts.optim.LazyAdagrad,
    "rowwise": lambda parameters: ts.optim.LazyAdagrad(parameters, rowwise=True),
}


def make(optimizer="adam", **options):
    layer = ts.SampledSoftmaxLoss(D, ts.UniformSampler(V), 20, **{"group_size": 1, "sparse": True} | options)
    optimizer = OPTIMIZERS[optimizer](layer.parameters())
    optimizer.defer_gradients()
    return layer, optimizer


def loss_of(layer, seed=0):
    torch.manual_seed(seed)
    input, target = torch.randn(N, D, dtype=layer.weight.dtype), torch.randint(V, (N,))
    return layer(input, target.index_fill(0, torch.tensor(3), -100))


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize(
    "options",
    [{}, {"cosine": True, "bias": False}, {"dtype": torch.bfloat16}, {"dtype": torch.float64, "group_size": 3}],
)
@pytest.mark.parametrize("threads", [1, 3])
def test_it_gives_the_bits_of_the_ordinary_step_without_a_gradient(kind, options, threads, set_threads):
    set_threads(threads)
    layer, optimizer = make(kind, **options)
    twin = copy.deepcopy(layer)
    ordinary = OPTIMIZERS[kind](twin.parameters())
    for step in range(4):
        for module, steps in ((layer, optimizer), (twin, ordinary)):
            steps.zero_grad(set_to_none=step != 3)
            (3 * loss_of(module, step)).backward()
            if step != 1:  # A step may be skipped.
                steps.step()
        assert layer.weight.grad._nnz() == 0 < twin.weight.grad._nnz()
    torch.testing.assert_close(layer.state_dict(), twin.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(optimizer.state_dict()["state"], ordinary.state_dict()["state"], rtol=0, atol=0)


def test_the_batch_may_be_overwritten_before_the_step():
    results = []
    for overwrite in (False, True):
        torch.manual_seed(0)
        layer, optimizer = make()
        input, target = torch.randn(N, D), torch.randint(V, (N,))
        layer(input, target).backward()
        if overwrite:
            input.zero_(), target.zero_()
        optimizer.step()
        results.append(layer.weight)
    assert torch.equal(*results)


def test_whatever_reads_the_gradient_gets_it():
    layer, optimizer = make()
    assert torch.autograd.grad(loss_of(layer), layer.weight)[0]._nnz() > N
    seen = []
    layer.weight.register_hook(lambda grad: seen.append(grad._nnz()))
    loss_of(layer).backward()
    assert seen[0] > N

    layer, optimizer = make(group_size=100)
    loss_of(layer).backward()
    assert layer.weight.grad._nnz() > N

    layer, optimizer = make()
    del optimizer
    gc.collect()
    loss_of(layer).backward()
    assert layer.weight.grad._nnz() > N


def rows_under_distributed_data_parallel(rank):
    layer, _optimizer = make()
    model = torch.nn.parallel.DistributedDataParallel(layer)
    model(torch.randn(N, D), torch.randint(V, (N,))).backward()
    return layer.weight.grad._nnz()


def test_distributed_data_parallel_gets_the_gradient():
    assert min(processes.run(2, rows_under_distributed_data_parallel)) > N


def test_a_tied_table_is_refused_before_anything_steps():
    embedding = torch.nn.Embedding(V, D, sparse=True)
    layer, optimizer = make(embedding=embedding)
    before = copy.deepcopy(layer.state_dict())
    layer(embedding(torch.arange(N)), torch.arange(N)).backward()
    with pytest.raises(RuntimeError, match="as a tied table has"):
        optimizer.step()
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_accumulation_is_refused():
    layer, _optimizer = make()
    with pytest.raises(RuntimeError, match="cannot be accumulated"):
        (loss_of(layer) + loss_of(layer)).backward()
    layer.zero_grad()
    loss_of(layer).backward()
    with pytest.raises(RuntimeError, match="cannot be accumulated"):
        loss_of(layer).backward()


@pytest.mark.parametrize("clip", [ts.optim.clip_grad_norm_, ts.optim.clip_grad_value_])
def test_clipping_is_refused(clip):
    layer, _optimizer = make()
    loss_of(layer).backward()
    with pytest.raises(RuntimeError, match=f"{clip.__name__}: a table's gradient is deferred"):
        clip(layer.parameters(), 1.0)


@pytest.mark.parametrize("unscale_first", [False, True])
def test_loss_scaling_is_refused(unscale_first):
    layer, optimizer = make()
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(loss_of(layer)).backward()
    if unscale_first:
        scaler.unscale_(optimizer)
    with pytest.raises(RuntimeError, match="GradScaler cannot"):
        scaler.step(optimizer)
    optimizer.zero_grad()
    loss_of(layer).backward()
    optimizer.step()
    assert optimizer.state[layer.weight]["step"] == 1


@pytest.mark.parametrize("kind", [ts.optim.LazyAdam, ts.optim.LazyAdagrad])
def test_with_nothing_to_defer_the_scaler_unscales_and_skips_an_overflow(kind):
    param = torch.nn.Parameter(torch.ones(3))
    optimizer, scaler = kind([param]), torch.amp.GradScaler("cpu")
    optimizer.defer_gradients()
    for factor, steps in ((torch.inf, False), (2.0, True)):
        optimizer.zero_grad()
        scaler.scale((param * factor).sum()).backward()
        scaler.step(optimizer)
        scaler.update()
        assert (param < 1).all() if steps else (param == 1).all()
    assert (param.grad == 2).all()
