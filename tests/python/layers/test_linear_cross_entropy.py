"""LinearCrossEntropyLoss as a module: its checkpoints, its state, and the size that it chooses."""

import copy
import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_sampled as ts

V, D = 1000, 8


class Model(nn.Module):
    """Tied, with a loss that borrows the head."""

    def __init__(self, **options):
        super().__init__()
        self.words, self.mix, self.head = nn.Embedding(V, D), nn.Linear(D, D), nn.Linear(D, V)
        self.head.weight = self.words.weight
        self.loss = ts.LinearCrossEntropyLoss.from_linear(self.head, **{"num_samples": 128} | options)

    def forward(self, tokens, target):
        return self.loss(self.mix(self.words(tokens)), target)


def batch(rows=40):
    return torch.randint(V, (2, rows)).unbind()


def train(model, steps, loss=None):
    losses = []
    for step in steps:
        torch.manual_seed(step)
        losses.append(model(*batch()) if loss is None else loss(model))
        model.zero_grad()
        losses[-1].backward()
        with torch.no_grad():
            for parameter in model.parameters():
                parameter -= 0.5 * parameter.grad
    return [each.detach() for each in losses], model.state_dict()


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.skipif(not hasattr(nn, "LinearCrossEntropyLoss"), reason="this torch has no such module")
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_it_mirrors_pytorchs_module(reduction):
    options = {"bias": True, "reduction": reduction, "ignore_index": 3, "label_smoothing": 0.1}
    ours = ts.LinearCrossEntropyLoss(D, V, weight=torch.rand(V), num_samples=128, **options)
    theirs = nn.LinearCrossEntropyLoss(D, V, weight=torch.rand(V), **options)
    input, target = torch.randn(20, D), torch.arange(20)
    ours(input, target)
    theirs.load_state_dict(ours.state_dict())
    assert_close(ours.eval()(input, target), theirs(input, target))
    theirs = nn.LinearCrossEntropyLoss(D, V, weight=torch.rand(V), **options)
    ours.load_state_dict(theirs.state_dict())
    assert_close(ours(input, target), theirs(input, target))
    assert_close(ours(input[0], target[0]), theirs(input[0], target[0]))


def test_it_samples_only_in_training():
    model, (tokens, target) = Model(reduction="none"), torch.randint(V, (2, 3, 5))
    exact = F.cross_entropy(model.head(model.mix(model.words(tokens))).mT, target, reduction="none")
    assert not torch.allclose(model(tokens, target), exact)
    for module in (model.head, model.loss):
        module.eval()
        assert_close(model(tokens, target), exact)
        module.train()
    with torch.no_grad():
        assert_close(model(tokens, target), exact)


def test_borrowing_leaves_the_model_and_the_generator_as_they_were():
    head = nn.Linear(D, V)
    before = copy.deepcopy(head.state_dict()), torch.get_rng_state()
    loss = ts.LinearCrossEntropyLoss.from_linear(head)
    assert_close((head.state_dict(), torch.get_rng_state()), before)
    assert not [*loss.parameters(), *loss.state_dict()]
    assert repr(loss) == "LinearCrossEntropyLoss(in_features=8, num_classes=1000, bias=True)"


def test_a_parametrized_linear_is_honoured_and_one_with_a_hook_is_refused():
    head = nn.utils.parametrizations.weight_norm(nn.Linear(D, V))
    loss, input, target = ts.LinearCrossEntropyLoss.from_linear(head), torch.randn(4, D), torch.arange(4)
    gradients = [
        torch.autograd.grad(x, head.parameters()) for x in (loss(input, target), F.cross_entropy(head(input), target))
    ]
    assert_close(*gradients)
    head.register_forward_hook(lambda module, arguments, scores: scores / 8)
    with pytest.raises(ValueError, match="with a hook"):
        loss(input, target)


def test_it_follows_a_head_that_the_model_replaces():
    model = Model()
    train(model, range(2))
    model.head = nn.Linear(D, V + 200)
    tokens, target = batch()
    model(tokens, target + 200).backward()
    assert model.head.weight.grad.any()
    model.head = nn.Sequential(nn.Tanh(), model.head)
    with pytest.raises(ValueError, match="Sequential"):
        model(tokens, target)


@pytest.mark.parametrize(
    "options",
    [{"out_features": (2,)}, {"reduction": "max"}, {"weight": torch.ones(3)}, {"softcap": -1.0}, {"num_samples": 0}],
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ts.LinearCrossEntropyLoss(D, V, **options)


@pytest.mark.parametrize("way", ["state_dict", "deepcopy", "pickle"])
def test_a_resumed_run_equals_an_unbroken_one(way):
    model = Model()
    train(model, range(7))
    if way == "state_dict":
        resumed = Model()
        resumed.load_state_dict(through_a_file(model.state_dict()))
    else:
        resumed = copy.deepcopy(model) if way == "deepcopy" else pickle.loads(pickle.dumps(model))
    forgetful = Model()
    forgetful.load_state_dict(dict(model.state_dict()))
    expected = train(model, range(7, 15))
    assert_close(train(resumed, range(7, 15)), expected, rtol=0, atol=0)
    assert train(forgetful, range(7, 15))[0] != expected[0]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_a_cast_leaves_the_state_alone(dtype):
    model = Model()
    train(model, range(7))
    state, noise = copy.deepcopy(model.loss._state), model.loss.noise
    assert_close(model.to(dtype).loss._state, state, rtol=0, atol=0)
    assert train(model, [7])[0][0].isfinite()
    assert model.loss.noise == noise > 0


def test_a_table_may_be_resized_in_place():
    loss = ts.LinearCrossEntropyLoss(D, V, num_samples=128)
    loss(torch.randn(4, D), torch.arange(4)).backward()
    loss.linear.weight = nn.Parameter(torch.randn(2 * V, D))
    loss(torch.randn(4, D), torch.arange(4) + V).backward()
    assert loss.share == (128 if loss.linear.weight.is_cpu else 3 * 256) / (2 * V)


@pytest.mark.parametrize("healthy_steps", [0, 3])
@pytest.mark.parametrize("spoilt", ["a row", "every row", "the table"])
def test_an_overflow_reaches_the_scaler_and_not_the_state(spoilt, healthy_steps):
    model = Model()
    optimizer, scaler = torch.optim.SGD(model.parameters(), 0.1), torch.amp.GradScaler("cpu")
    train(model, range(healthy_steps))
    before = copy.deepcopy(model.state_dict())
    hidden = torch.randn(40, D)
    {"a row": hidden[3], "every row": hidden, "the table": model.head.weight.detach()[:, 0]}[spoilt].fill_(math.inf)
    scaler.scale(model.loss(hidden, batch()[1])).backward()
    scaler.step(optimizer)
    scaler.update()
    assert scaler.get_scale() < 2**16
    assert all(tensor.isfinite().all() for tensor in model.loss._state)
    model.head.weight.detach().copy_(before["head.weight"])
    assert_close(model.state_dict(), before)
    assert train(model, range(3))[0][-1].isfinite()


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("calls", [1, 2])
def test_recomputation_repeats_the_draw_and_learns_once(reentrant, calls):
    def losses(wrap):
        def loss(model):
            batches = [batch() for _ in range(calls)]
            return sum(wrap(model.loss, model.mix(model.words(tokens)), target) for tokens, target in batches)

        torch.manual_seed(0)
        model = Model()
        return train(model, range(8), loss), model.loss._state[0][:4]

    recomputed = losses(lambda *arguments: checkpoint(*arguments, use_reentrant=reentrant))
    assert_close(recomputed, losses(lambda loss, *arguments: loss(*arguments)))


def test_many_recomputed_calls_may_come_before_one_backward_pass():
    model = Model()
    loss = sum(checkpoint(model, *batch(), use_reentrant=False) for _ in range(20))
    loss.backward()
    assert model.head.bias.grad.sum().abs() < 1e-4 < model.head.bias.grad.abs().max()


@pytest.mark.parametrize("num_samples", [None, 128])
def test_a_batch_may_have_one_row_or_none(num_samples):
    model = Model(num_samples=num_samples)
    for tokens, target in [batch(0), (batch(3)[0], torch.full((3,), -100)), batch(1), batch(0), batch(1)]:
        model.zero_grad()
        loss = model(tokens, target)
        loss.backward()
        assert loss.isfinite()
        assert (loss > 0) == model.head.bias.grad.any() == (target >= 0).any()


def test_threads_may_share_a_loss():
    model, batches = Model(), [batch() for _ in range(60)]
    with ThreadPoolExecutor(4) as pool:
        losses = torch.stack(list(pool.map(lambda each: model(*each), batches)))
    with torch.no_grad():
        assert abs(losses.mean() - torch.stack([model(*each) for each in batches]).mean()) < 0.1


@pytest.mark.fused
def test_it_scores_more_as_the_noise_grows_goes_exact_and_comes_back():
    loss = ts.LinearCrossEntropyLoss(16, 30_000)
    nn.init.normal_(loss.linear.weight, std=0.25)

    def share_after(calls, sharpness):
        for _ in range(calls):
            loss(sharpness * torch.randn(1024, 16), torch.randint(30_000, (1024,)))
        return loss.share

    least = share_after(2, 0.1)
    assert least < 0.03
    assert 2 * least < share_after(8, 3) < 0.5
    assert 0.005 < loss.noise < 0.02
    assert (share_after(10, 30), loss.noise) == (1, 0)
    assert any(share_after(1, 0.1) == least for _ in range(100))


@pytest.mark.fused
def test_a_young_table_scores_more_until_it_has_learned_which_classes_are_rare():
    loss = ts.LinearCrossEntropyLoss(16, 30_000, bias=True)
    optimizer, shares = torch.optim.Adam(loss.parameters(), 0.3), []
    for _ in range(45):
        optimizer.zero_grad()
        loss(torch.randn(2048, 16) / 100, torch.randint(500, (2048,))).backward()
        optimizer.step()
        shares.append(loss.share)
    assert shares[1] > 3 * shares[0]
    assert shares[-1] == shares[0]


@pytest.mark.fused
def test_it_learns_what_the_exact_loss_does():
    # Most classes never occur, and the others each follow one of 50 contexts.
    truth = torch.randn(50, 20_000).mul(2).masked_fill(torch.arange(20_000) % 40 > 0, -math.inf).softmax(1)
    contexts = torch.randint(50, (80, 1024))
    targets = truth.multinomial(1024 * 80, True).gather(0, contexts.view(1, -1)).view(80, 1024)

    def cross_entropy(exact):
        torch.manual_seed(1)
        words, loss = nn.Embedding(50, 16), ts.LinearCrossEntropyLoss(16, 20_000).train(not exact)
        optimizer = torch.optim.Adam([words.weight, loss.linear.weight], 0.05)
        for context, target in zip(contexts, targets, strict=True):
            optimizer.zero_grad()
            loss(words(context), target).backward()
            optimizer.step()
        assert exact or loss.share < 0.1
        return -(truth * loss.linear(words.weight).log_softmax(1)).sum(1).mean()

    exact = cross_entropy(exact=True)
    assert exact < 5.5  # It starts at 10.
    assert cross_entropy(exact=False) < exact + 0.02


class TestGraphs:
    @pytest.fixture(autouse=True)
    def _fresh_compiler(self):
        torch.compiler.reset()

    @pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
    @pytest.mark.parametrize("num_samples", [None, 128])
    def test_a_compiled_model_trains_as_an_eager_one(self, backend, num_samples):
        model = Model(num_samples=num_samples, label_smoothing=0.1)
        twin = copy.deepcopy(model)
        compiled = torch.compile(model, backend=backend, fullgraph=True)
        rows = iter([40, 33, 20, 20, 50, 9] * 2)
        with torch._inductor.config.patch(fallback_random=True):
            actual = train(model, range(6), lambda _: compiled(*batch(next(rows))))
        assert_close(actual, train(twin, range(6), lambda _: twin(*batch(next(rows)))))
        assert model.loss.share == twin.loss.share
        with torch.no_grad():
            assert_close(compiled(*(last := batch())), twin(*last))

    @pytest.mark.cpu
    def test_a_compiled_graph_serves_draws_of_any_size_and_the_exact_loss(self):
        loss = ts.LinearCrossEntropyLoss(16, 30_000)
        twin, compiled = copy.deepcopy(loss), torch.compile(loss, backend="aot_eager", fullgraph=True)
        shares = set()
        for sharpness in (0.1, 8, 8, 100, 100, 100):
            input, target = (sharpness * torch.randn(1024, 16)).requires_grad_(), torch.randint(30_000, (1024,))
            results = []
            for form in (compiled, twin):
                torch.manual_seed(0)
                with torch._dynamo.config.patch(error_on_recompile=True):
                    value = form(input, target)
                results.append((value, *torch.autograd.grad(value, input)))
            assert_close(*results)
            shares.add(loss.share)
        assert len(shares) >= 3
        assert 1 in shares

    @pytest.mark.parametrize("way", ["a checkpoint inside", "a checkpoint outside", "a memory budget"])
    def test_recomputation_in_a_graph_repeats_the_draw(self, way):
        model = Model()
        twin, compiled = copy.deepcopy(model), torch.compile(model, backend="aot_eager", fullgraph=True)
        forms = {
            "a checkpoint inside": torch.compile(
                lambda *arguments: checkpoint(model, *arguments, use_reentrant=False), backend="aot_eager"
            ),
            "a checkpoint outside": lambda *arguments: checkpoint(compiled, *arguments, use_reentrant=False),
            "a memory budget": compiled,
        }
        with torch._functorch.config.patch(activation_memory_budget=0 if "budget" in way else 1):
            actual = train(model, range(6), lambda _: forms[way](*batch()))
        assert_close(actual, train(twin, range(6)))

    @pytest.mark.parametrize("strict", [False, True])
    def test_an_exported_graph_trains_as_an_eager_one(self, strict):
        model = Model()
        train(model, range(2))
        twin = copy.deepcopy(model)
        torch.export.save(torch.export.export(model, batch(), strict=strict), file := io.BytesIO())
        with torch.device("cpu"):  # PyTorch cannot load under another default device.
            loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
        for _ in range(6):
            arguments, results = batch(), []
            for form in (loaded, twin):
                with torch.random.fork_rng():
                    value = form(*arguments)
                results.append((value, *torch.autograd.grad(value, form.mix.weight)))
            assert_close(*results)

    def test_a_graph_that_is_exported_in_eval_is_exact_and_can_be_lowered(self):
        model, arguments = Model().eval(), batch()
        lowered = torch.export.export(model, arguments).run_decompositions().module()
        assert_close(lowered(*arguments), model(*arguments))

    @pytest.mark.unsimulated
    def test_opcheck(self):
        leaves = [torch.randn(size, requires_grad=True) for size in ((9, D), (V, D), (V,))]
        state = ts.functional.linear_cross_entropy_state(leaves[1])
        op = torch.ops.sampled.linear_cross_entropy.default
        torch.library.opcheck(op, (*leaves, torch.arange(9), state), {"num_samples": 128})


def test_it_runs_on_the_meta_device():
    loss = ts.LinearCrossEntropyLoss(D, V, device="meta", num_samples=128)
    assert loss(torch.empty(4, D, device="meta"), torch.empty(4, dtype=torch.int64, device="meta")).shape == ()
    loss.to_empty(device=torch.get_default_device()).linear.reset_parameters()
    assert loss(torch.randn(4, D), torch.arange(4)).isfinite()
    assert loss.share < 1
