"""The loss of a patched model, against the op that it uses and against the formula."""

import copy

import pytest
import torch
import torch.nn.functional as F
from bare_model import BareModel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torch_sampled as ts
from torch_sampled import hf

V = 3000


def make_tokens(rows=200):
    tokens = (torch.rand(rows) ** 4 * V).long()
    return tokens, tokens.roll(1).masked_fill(torch.rand(rows) < 0.2, -100)


def step(function, batch, model, seed=0):
    torch.manual_seed(seed)
    model.zero_grad()
    output = function(*batch)
    (loss := output[0] if isinstance(output, tuple) else output).backward()
    return loss.detach(), [parameter.grad for parameter in model.parameters()]


@pytest.mark.parametrize(
    ("classes", "rows", "options"),
    [
        (30_000, 1000, {}),
        (V, 200, {"num_samples": 200}),
        (V, 200, {"num_samples": 200, "label_smoothing": 0.1, "z_loss": 0.01, "class_weight": torch.arange(V) / V}),
    ],
)
def test_each_step_is_that_of_linear_cross_entropy(classes, rows, options):
    model = hf.patch(BareModel(classes), **options)
    table, state = (model.head.weight, model.head.bias), ts.functional.linear_cross_entropy_state(model.head.weight)

    def by_op(tokens, labels, state=state):
        return ts.functional.linear_cross_entropy(model.trunk(tokens), *table, labels, state, **options)

    for seed in range(4):
        batch = make_tokens(rows)
        expected = step(by_op, batch, model, seed)
        torch.testing.assert_close(step(model, batch, model, seed), expected, rtol=0, atol=0)
        assert expected[0] != by_op(*batch, state=[])


def test_the_options_with_every_class_scored():
    model, weights, (tokens, labels) = BareModel(V), torch.rand(V), make_tokens()
    logits = model(tokens)[1]
    smoothed = F.cross_entropy(logits, labels, weights, label_smoothing=0.1)
    patched = hf.patch(model, exact=True, class_weight=weights, label_smoothing=0.1)
    torch.testing.assert_close(patched(tokens, labels)[0], smoothed)
    penalised = F.cross_entropy(logits, labels) + 0.1 * logits[labels >= 0].logsumexp(1).square().mean()
    torch.testing.assert_close(hf.patch(model, exact=True, z_loss=0.1)(tokens, labels)[0], penalised)


def test_exact_scores_every_class_where_the_default_would_not():
    model, batch = BareModel(30_000), make_tokens(1000)
    own, exact, default = model(*batch)[0], *(hf.patch(model, exact=each)(*batch)[0] for each in (True, False))
    assert abs(exact - own) < 1e-5 < abs(default - own)


@pytest.mark.parametrize("counts", [torch.ones(V), [0, 3, 5], torch.arange(V).numpy()])
def test_counts_are_taken_and_change_nothing(counts):
    model, batch = BareModel(V), make_tokens()
    given, plain = (step(hf.patch(model, each, num_samples=200), batch, model) for each in (counts, None))
    torch.testing.assert_close(given, plain)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_forward_pass_that_is_recomputed_draws_and_learns_once(reentrant):
    model = hf.patch(BareModel(V), num_samples=200)
    plain, one = copy.deepcopy(model), torch.ones((), requires_grad=True)

    def recomputed(*batch):
        return checkpoint(lambda one: one * model(*batch)[0], one, use_reentrant=reentrant)

    for seed in range(4):
        batch = make_tokens()
        expected = step(plain, batch, plain, seed)
        torch.testing.assert_close(step(recomputed, batch, model, seed), expected, rtol=0, atol=0)


@pytest.mark.parametrize("options", [{"num_samples": 200}, {"exact": True}])
@pytest.mark.parametrize("label", [V, V + 17, -1])
def test_a_label_out_of_range_is_named(label, options):
    model, (tokens, labels) = hf.patch(BareModel(V), **options), make_tokens()
    with pytest.raises(IndexError, match=rf"target.* {label}\b") as error:
        model(tokens, labels.index_fill(0, torch.tensor(7), label))
    assert "Sampler" not in str(error.value)
    assert model(tokens, labels)[0].isfinite()


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls.append((function, args))
        return function(*args, **kwargs or {})


def test_ignored_rows_are_not_counted_on_the_host():
    model, batch = hf.patch(BareModel(V), exact=True), make_tokens()
    with Calls() as seen:
        model(*batch)[0].backward()
    waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
    assert seen.calls and not [function for function, _ in seen.calls if waits & set(function.tags)]
