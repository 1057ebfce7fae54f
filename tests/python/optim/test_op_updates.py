"""The lazy optimizers against PyTorch's dense ones."""

import copy
import io

import pytest
import torch

import torch_sampled as ts
from torch_sampled.optim import LazyAdagrad, LazyAdam, clip_grad_norm_

ADAM = {"lr": 0.05, "betas": (0.8, 0.9), "eps": 1e-4, "weight_decay": 0.1}
ADAGRAD = {"lr": 0.1, "lr_decay": 0.1, "weight_decay": 0.1, "initial_accumulator_value": 0.2, "eps": 1e-4}
pairs = pytest.mark.parametrize(
    ("lazy", "dense", "options"), [(LazyAdam, torch.optim.AdamW, ADAM), (LazyAdagrad, torch.optim.Adagrad, ADAGRAD)]
)
every_optimizer = pytest.mark.parametrize("make", [LazyAdam, LazyAdagrad, lambda p: LazyAdagrad(p, rowwise=True)])


def sparse_gradient(param, rows):
    values = torch.randn(len(rows), *param.shape[1:]).to(param)
    return torch.sparse_coo_tensor(rows[None].to(param.device), values, param.shape, check_invariants=False)


@pairs
@pytest.mark.parametrize("shape", [(), (5,), (3000,), (40, 1), (9, 7), (33, 100), (4, 3, 5)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dense_steps_equal_pytorchs_under_a_scheduler(lazy, dense, options, shape, dtype, device):
    start = torch.randn(shape, dtype=dtype, device=device)
    # The same values in another order in memory.
    ours = (
        start.permute(*reversed(range(len(shape)))).contiguous().permute(*reversed(range(len(shape))))
        if shape
        else start
    )
    params = [ours.clone().requires_grad_(), start.clone().requires_grad_()]
    optimizers = [lazy(params[:1], **options), dense(params[1:], **options)]
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5) for optimizer in optimizers]
    for _ in range(4):
        params[0].grad = params[1].grad = torch.randn_like(start)
        for stepper in (*optimizers, *schedulers):
            stepper.step()
    torch.testing.assert_close(*params)


@pairs
@pytest.mark.parametrize("shape", [(5000,), (5000, 1), (5000, 7), (5000, 100)])
@pytest.mark.parametrize(("touched", "coalesced"), [(20, False), (20000, False), (2000, True)])
def test_sparse_steps_equal_pytorchs_on_touched_rows_and_leave_the_rest(
    lazy, dense, options, shape, touched, coalesced, device
):
    param = torch.randn(shape, dtype=torch.float64, device=device, requires_grad=True)
    twin = param.detach().clone().requires_grad_()
    ours, theirs = lazy([param], **options), dense([twin], **options)
    for _ in range(3):
        rows = (torch.rand(touched) ** 3 * 5000).long()
        param.grad = sparse_gradient(param, rows.unique() if coalesced else rows)
        twin.grad = param.grad.to_dense()
        before = twin.detach().clone(), copy.deepcopy(theirs.state[twin])
        ours.step()
        theirs.step()
        untouched = rows.bincount(minlength=5000) == 0
        twin.data[untouched] = before[0][untouched]
        for name in theirs.state[twin].keys() - {"step"}:
            theirs.state[twin][name][untouched] = before[1][name][untouched] if name in before[1] else 0
    torch.testing.assert_close(param, twin)


@pytest.mark.parametrize("sparse", [False, True])
def test_rowwise_adagrad_divides_by_the_rows_mean_square(sparse, device):
    param = torch.randn(6, 21, device=device, requires_grad=True)
    expected, sums = param.detach().clone(), torch.zeros(6, 1, device=device)
    optimizer = LazyAdagrad([param], lr=0.1, weight_decay=0.2, rowwise=True)
    for _ in range(3):
        gradient = sparse_gradient(param, torch.tensor([0, 1, 2, 3, 4, 5, 2]))
        param.grad = gradient if sparse else gradient.to_dense()
        optimizer.step()
        decayed = gradient.to_dense() + 0.2 * expected
        sums += decayed.square().mean(1, keepdim=True)
        expected -= 0.1 * decayed / sums.sqrt()
    torch.testing.assert_close(param, expected)
    assert optimizer.state[param]["sum"].shape == (6,)


def test_a_row_whose_gradients_cancel_does_not_step(device):
    param = torch.ones(3, 2, device=device, requires_grad=True)
    values = torch.tensor([[1.0, 2], [-1, -2], [0, 3]])
    param.grad = torch.sparse_coo_tensor([[1, 1, 2]], values, (3, 2), device=device, check_invariants=True)
    LazyAdam([param], weight_decay=1.0).step()
    assert (param[:2] == 1).all()
    assert (param[2] < 1).all()


@pytest.mark.fused
@pytest.mark.parametrize(("rows", "wrong"), [([-1, 0, 2], -1), ([0, 1, 3], 3), ([2, 7, 1], 7)])
def test_a_row_outside_the_parameter_is_refused_in_any_order(rows, wrong):
    param = torch.ones(3, 2, requires_grad=True)
    param.grad = sparse_gradient(param, torch.tensor(rows))
    with pytest.raises(IndexError, match=f"holds row {wrong}, but its parameter has 3"):
        LazyAdam([param]).step()
    assert (param == 1).all()


@pytest.mark.parametrize("name", ["maximize", "amsgrad"])
def test_options_of_pytorchs_optimizers_are_not_ignored(name):
    with pytest.raises(ValueError, match=name):
        LazyAdam([{"params": torch.ones(1, requires_grad=True), name: True}])


@pytest.mark.parametrize("make", [LazyAdam, LazyAdagrad])
def test_a_step_refuses_graph_capture_and_changes_nothing(make, monkeypatch):
    param = torch.ones(2, requires_grad=True)
    param.grad = torch.ones(2)
    optimizer = make([{"params": param, "capturable": True}])  # As in a state that AdamW saved.
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match=r"cannot be captured.*outside the graph"):
        optimizer.step()
    assert (param == 1).all() and not optimizer.state
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    optimizer.step()
    assert (param < 1).all()


def test_clipping_can_refuse_a_norm_that_is_not_finite():
    param = torch.ones(2, requires_grad=True)
    param.grad = torch.tensor([1, torch.inf])
    with pytest.raises(RuntimeError, match="norm is inf"):
        clip_grad_norm_(param, 1, "inf", error_if_nonfinite=True)
    assert param.grad[0] == 1


@every_optimizer
def test_a_parameter_listed_twice_steps_once(make):
    params = [torch.ones(3, 2, requires_grad=True) for _ in range(3)]
    lists = [params[:1], [params[1]] * 2, [{"params": params[2]}, {"params": [params[2]]}]]
    for param, listed in zip(params, lists, strict=True):
        param.grad = torch.ones(3, 2)
        make(listed).step()
    assert torch.equal(params[0], params[1])
    assert torch.equal(params[0], params[2])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("start", [1.0, -3.0, 2e-5])
def test_updates_below_a_half_types_spacing_add_up(dtype, start, device):
    param = torch.full((300, 37), start, dtype=dtype, device=device, requires_grad=True)
    first, lr = param[0, 0].item(), abs(start) * torch.finfo(dtype).eps / 16
    optimizer = LazyAdam([param], lr=lr)
    for _ in range(64):
        param.grad = torch.ones_like(param)
        optimizer.step()
    assert optimizer.state[param]["exp_avg"].dtype == torch.float32
    assert first - param.double().mean().item() == pytest.approx(64 * lr, rel=0.1)


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_resuming_gives_the_same_bits_at_another_thread_count(make, dtype, set_threads):
    param = torch.randn(3000, 50).to(dtype).requires_grad_()
    gradients = [sparse_gradient(param, torch.randint(3000, (20000,))) for _ in range(3)]
    optimizer = make([param])
    param.grad = gradients[0]
    optimizer.step()

    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    twin = param.detach().clone().requires_grad_()
    resumed = make([twin])
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for threads, tensor, stepper in [(2, param, optimizer), (1, twin, resumed)]:
        set_threads(threads)
        for tensor.grad in gradients[1:]:
            stepper.step()
    assert torch.equal(param, twin)


@every_optimizer
def test_a_step_before_backward_is_autograds_version_error(make):
    layer = ts.SampledSoftmaxLoss(4, ts.UniformSampler(9), 3, sparse=True)
    input, target = torch.randn(2, 4, requires_grad=True), torch.tensor([1, 2])
    layer(input, target).backward()
    loss = layer(input, target)
    make(layer.parameters()).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@every_optimizer
@pytest.mark.cpu
def test_a_row_out_of_range_is_an_error_that_changes_nothing(make):
    param = torch.ones(3, 2, requires_grad=True)
    param.grad = sparse_gradient(param, torch.tensor([0, 3]))
    optimizer = make([param])
    with pytest.raises(IndexError, match="row 3"):
        optimizer.step()
    assert (param == 1).all()
    assert not optimizer.state


@pytest.mark.parametrize("options", [{"lr": -1}, {"lr": float("nan")}, {"betas": (0.9, 1)}, {"eps": -1}])
def test_bad_settings_are_errors(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LazyAdam([torch.ones(1, requires_grad=True)], **options)


@pytest.mark.parametrize("norm_type", [2.0, float("inf")])
def test_accumulated_and_clipped_sparse_gradients_equal_dense_ones(norm_type):
    layers = [ts.NCELoss(4, ts.UniformSampler(9), 6, sparse=sparse) for sparse in (True, False)]
    layers[1].load_state_dict(layers[0].state_dict())
    for _ in range(3):
        input, target = torch.randn(5, 4), torch.randint(9, (5,))
        candidates = layers[0].sampler(target, 6)
        for layer in layers:
            layer(input, target, candidates).backward()
    norm = clip_grad_norm_([*layers[0].parameters(), layers[0].weight], 0.1, norm_type)
    torch.testing.assert_close(norm, torch.nn.utils.clip_grad_norm_(layers[1].parameters(), 0.1, norm_type))
    assert norm > 0.1
    torch.testing.assert_close(*([p.grad.to_dense() for p in layer.parameters()] for layer in layers))
