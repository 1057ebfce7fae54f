"""A table has one dense gradient, and whatever reads gradients sees what autograd alone would give it."""

import threading
from collections import Counter

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_sampled as ts

V, D, N = 1100, 6, 40  # A device's blocks are large, and a draw takes three.
LOSSES = {
    "routed": lambda x, w, y: ts.functional.linear_cross_entropy(
        x, w, None, y, ts.functional.linear_cross_entropy_state(w), num_samples=1
    ),
    "exact": lambda x, w, y: ts.functional.full_cross_entropy(x, w, None, y),
    "sampled": lambda x, w, y: ts.functional.negative_sampling_loss(x, w, None, y, y[None, :9]),
}


def make_table(device=None, dtype=torch.float32):
    generator = torch.Generator(torch.get_default_device()).manual_seed(0)
    return nn.Parameter(torch.randn(V, D, generator=generator).to(device, dtype))


def loss_of(table, name="routed", seed=0, lookups=1, rows=N, **options):
    """Few tokens, so that many repeat."""
    torch.manual_seed(seed)
    tokens = torch.randint(12, (lookups, 2, rows // 2)).to(table.device)
    hidden = sum(F.embedding(each, table, **options) for each in tokens).tanh().flatten(0, 1)
    return LOSSES[name](hidden, table, torch.randint(len(table), (rows,)).to(table.device))


def by_autograd(table, *arguments, **options):
    """A graph that is kept is left alone."""
    return torch.autograd.grad(loss_of(table, *arguments, **options), table, retain_graph=True)[0]


def whole_table_work(loss, table):
    """Runs the backward pass, and counts the lookups' dense gradients and the sums of two of them."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], record_shapes=True) as profile:
        loss.backward()
    work = Counter()
    for event in profile.events():
        if event.name == "aten::embedding_dense_backward" and event.concrete_inputs[2] == len(table):
            work["lookups"] += 1
        if event.name in ("aten::add", "aten::add_") and event.input_shapes[:2] == [list(table.shape)] * 2:
            work["sums"] += 1
    return work


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("options", [{}, {"padding_idx": 3}, {"scale_grad_by_freq": True}])
def test_a_tied_lookup_adds_its_rows_to_the_gradient_of_the_loss(name, options, device):
    table = make_table(device)
    assert not whole_table_work(loss_of(table, name, **options), table)
    assert_close(table.grad, by_autograd(table, name, **options), rtol=1e-6, atol=1e-8)


def test_the_sum_is_pytorchs():
    table = make_table()
    loss_of(table, "exact", lookups=2, padding_idx=3).backward()
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(LOSSES, "exact", lambda x, w, y: F.cross_entropy(x @ w.T, y))
        assert whole_table_work(loss_of(make_table(), "exact", lookups=2), table) == {"lookups": 2, "sums": 2}
        assert_close(table.grad, by_autograd(table, "exact", lookups=2, padding_idx=3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("options", [{}, {"lookups": 3}, {"sparse": True}, {"rows": 2 * V}])
def test_batches_accumulate(dtype, options):
    table = make_table(dtype=dtype)
    for seed in range(3):
        loss_of(table, seed=seed, **options).backward()
    expected = sum(by_autograd(table, seed=seed, **options).double() for seed in range(3))
    assert (table.grad - expected).norm() < 4 * torch.finfo(dtype).eps * expected.norm()


def test_a_later_batch_makes_no_gradient_of_its_own(device):
    table = make_table(device)
    loss_of(table).backward()
    grad, version = table.grad, table.grad._version
    assert not whole_table_work(loss_of(table, seed=1, lookups=2), table)
    assert table.grad is grad and grad._version > version
    assert_close(grad, by_autograd(table) + by_autograd(table, seed=1, lookups=2))


def accumulator(table):
    return torch.autograd.graph.get_gradient_edge(table).node


WATCHERS = {
    "hook": lambda table, see: table.register_hook(see),
    "before the node": lambda table, see: accumulator(table).register_prehook(lambda grads: see(grads[0])),
    "after the node": lambda table, see: accumulator(table).register_hook(lambda _, grads: see(grads[0])),
    "after accumulation": lambda table, see: table.register_post_accumulate_grad_hook(lambda t: see(t.grad - 1)),
}


@pytest.mark.parametrize("watcher", WATCHERS)
def test_a_hook_sees_the_whole_gradient_of_its_batch_once(watcher):
    table, seen = make_table(), []
    expected, loss = by_autograd(table), loss_of(table)
    table.grad = torch.ones_like(table)
    WATCHERS[watcher](table, lambda grad: seen.append(grad.clone()))
    assert whole_table_work(loss, table) == {"sums": 1}
    assert_close(seen, [expected])
    assert_close(table.grad, expected + 1)


def test_a_hook_on_a_node_sees_that_nodes_own_gradient():
    def seen_by_nodes(**options):
        table, seen = make_table(), []
        table.grad = torch.ones_like(table)
        vectors = F.embedding(torch.arange(N) % 7, table)
        torch.manual_seed(0)
        loss = LOSSES["routed"](vectors, table, torch.arange(N))
        for node in (loss.grad_fn, vectors.grad_fn):
            node.register_hook(lambda grads, _: seen.extend(g.clone() for g in grads if g is not None))
        loss.backward(**options)
        return seen, table.grad

    assert_close(seen_by_nodes(), seen_by_nodes(retain_graph=True))
    assert [grad.shape for grad in seen_by_nodes()[0]] == [(N, D), (V, D), (V, D)]


def test_autograd_grad_and_chosen_inputs_leave_other_gradients_alone():
    table, scale = make_table(), torch.ones((), requires_grad=True)
    table.grad = torch.ones_like(table)
    assert torch.equal(torch.autograd.grad(loss_of(table), table)[0], by_autograd(table))
    (loss_of(table) * scale).backward(inputs=[scale])
    assert table.grad.eq(1).all()
    loss_of(table).backward(inputs=[table])
    assert_close(table.grad, by_autograd(table) + 1)


def test_a_table_that_is_made_from_a_parameter_passes_its_gradient_on():
    table = make_table()
    table.grad = torch.ones_like(table)
    assert whole_table_work(loss_of(table * 1), table) == {"sums": 1}
    assert_close(table.grad, by_autograd(table) + 1)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant):
    def whole(scale, seed):
        return scale * loss_of(table, seed=seed)

    table = make_table()
    for seed in range(2):
        checkpoint(whole, torch.ones((), requires_grad=True), seed, use_reentrant=reentrant).backward()
    assert_close(table.grad, by_autograd(table) + by_autograd(table, seed=1))


@pytest.mark.parametrize("count", [2, 9])
@pytest.mark.parametrize("has_grad", [False, True])
def test_several_losses_and_a_penalty_share_a_lookup(has_grad, count):
    def gradient(**options):
        table = make_table()
        table.grad = torch.ones_like(table) if has_grad else None
        torch.manual_seed(0)
        vectors = F.embedding(torch.arange(N) % 7, table)
        losses = [LOSSES["routed"](vectors * (at - 0.5), table, torch.arange(N)) for at in range(count)]
        (sum(losses) + table.square().mean()).backward(**options)
        return table.grad

    assert_close(gradient(), gradient(retain_graph=True))


def test_a_pass_that_fails_leaves_nothing_for_the_next():
    table = make_table()
    vectors = F.embedding(torch.arange(N), table)
    hidden = vectors + 0
    hidden.register_hook(lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        LOSSES["routed"](hidden, table, torch.arange(N)).backward()
    vectors.sum().backward()
    assert torch.equal(table.grad, torch.arange(V).lt(N).float()[:, None].expand(V, D))


@pytest.mark.parametrize(
    "earlier",
    [lambda: torch.ones(D, V).T, lambda: torch.ones(V, D).to_sparse(1), lambda: torch.ones(V, D).double()],
    ids=["transposed", "sparse", "wider"],
)
@pytest.mark.filterwarnings("ignore:grad and param do not obey")
def test_a_grad_of_another_kind_is_left_to_autograd(earlier):
    table = make_table()
    expected, table.grad_dtype = by_autograd(table) + 1, earlier().dtype
    table.grad = earlier()
    loss_of(table).backward()
    assert_close(table.grad, expected.to(table.grad_dtype))


def test_a_grad_from_before_the_table_grew_is_refused():
    table = make_table()
    table.grad = torch.zeros_like(table)
    table.data = table.data.repeat(2, 1)
    with pytest.raises(RuntimeError, match="size of tensor"):
        loss_of(table).backward()


@pytest.mark.cpu
def test_a_lazy_clone_of_the_grad_keeps_its_values():
    table = make_table()
    table.grad = torch.zeros_like(table)
    snapshot = torch._lazy_clone(table.grad)
    loss_of(table).backward()
    assert table.grad.any() and not snapshot.any()


@pytest.mark.fused
def test_a_pass_that_overwrote_its_scores_is_not_tried_again():
    loss = loss_of(make_table())
    with loss.grad_fn.register_hook(lambda *_: 1 / 0), pytest.raises(ZeroDivisionError):
        loss.backward()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_threads_lose_no_gradient():
    table = make_table()
    table.grad = torch.zeros_like(table)
    losses = [[loss_of(table) for _ in range(30)] for _ in range(3)]
    threads = [threading.Thread(target=lambda own=own: [loss.backward() for loss in own]) for own in losses]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_close(table.grad, 90 * by_autograd(table))


@pytest.mark.slow
def test_a_compiled_graph_accumulates_alike():
    table, tokens = make_table(), torch.arange(N) % 7
    criterion = ts.LinearCrossEntropyLoss(D, V, num_samples=1)
    criterion.linear.weight = table

    def gradient(prepare):
        table.grad = None
        criterion.load_state_dict(dict(criterion.state_dict()))
        step = prepare(lambda: criterion(F.embedding(tokens, table).tanh(), tokens))
        for seed in range(2):
            torch.manual_seed(seed)
            step().backward()
        return table.grad

    assert_close(gradient(torch.compile(backend="aot_eager", fullgraph=True)), gradient(lambda step: step))
