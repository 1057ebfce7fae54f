import pytest
import torch
from torch.nn.functional import softplus

from torch_sampled.functional import negative_sampling_sgd_

pytestmark = pytest.mark.cpu  # No other device has this op.


def make_problem(rows=6, dim=20, context=4, samples=5, groups=None):
    """Tables so short that ids repeat within a row and samples hit targets."""
    return {
        "input_weight": torch.randn(7, dim) / dim**0.25,
        "output_weight": torch.randn(9, dim) / dim**0.25,
        "context": torch.randint(-1, 7, (rows, context)),
        "target": torch.randint(7, (rows,)),
        "samples": torch.randint(-1, 7, (groups or rows, samples)),
        "lr": 0.02,
    }


def cloned(problem):
    return {name: value.clone() if torch.is_tensor(value) else value for name, value in problem.items()}


def autograd_sgd(input_weight, output_weight, context, target, samples, lr, cbow=False, remove_hits=False):
    inputs = input_weight.double().requires_grad_()
    outputs = inputs if output_weight is input_weight else output_weight.double().requires_grad_()
    total = 0.0
    for row, positive in enumerate(target.tolist()):
        group = torch.atleast_2d(samples)[row * len(torch.atleast_2d(samples)) // len(target)]
        negatives = [c for c in group.tolist() if c >= 0 and not (remove_hits and c == positive)]
        x = inputs[[c for c in context[row].reshape(-1).tolist() if c >= 0]]
        if len(x) == 0 or positive < 0:
            continue
        if cbow:  # The value of the mean, with the gradient of the sum.
            x = x.sum(0) + (x.mean(0) - x.sum(0)).detach()
        loss = softplus(-x @ outputs[positive]).sum() + softplus(x @ outputs[negatives].T).sum()
        loss.backward()
        total += loss.item()
        with torch.no_grad():
            for table in {inputs, outputs}:
                table -= lr * table.grad
                table.grad = None
    return inputs.detach().float(), outputs.detach().float(), torch.tensor(total)


def assert_equals_autograd(problem, **options):
    expected = autograd_sgd(**problem, **options)
    loss = negative_sampling_sgd_(**problem, **options)
    torch.testing.assert_close(
        (problem["input_weight"], problem["output_weight"], loss), expected, rtol=2e-5, atol=2e-6
    )


@pytest.mark.parametrize("cbow", [False, True])
@pytest.mark.parametrize("dim", [1, 7, 16, 24, 40, 64, 65, 90, 100, 128, 300, 1025])
def test_one_step_equals_autograd_and_sgd(dim, cbow):
    assert_equals_autograd(make_problem(rows=1, dim=dim, context=10), cbow=cbow)


@pytest.mark.parametrize("cbow", [False, True])
@pytest.mark.parametrize("remove_hits", [False, True])
@pytest.mark.parametrize(
    "shape",
    [
        {"rows": 70},
        {"context": 1},
        {"context": 0},
        {"context": 37, "samples": 21},
        {"samples": 0},
        {"rows": 0},
        {"rows": 7, "groups": 3},
    ],
)
def test_rows_are_stepped_in_order(shape, remove_hits, cbow):
    assert_equals_autograd(make_problem(**shape) | {"lr": 0.005}, cbow=cbow, remove_hits=remove_hits)


@pytest.mark.parametrize("cbow", [False, True])
def test_the_tables_may_be_one(cbow):
    problem = make_problem(dim=150)
    assert_equals_autograd(problem | {"output_weight": problem["input_weight"]}, cbow=cbow)


def test_takes_flat_strided_and_int32_ids_and_skips_empty_targets():
    problem = make_problem()
    problem["target"][[0, 3]] = -1
    assert_equals_autograd(problem | {"context": problem["context"][:, 1], "samples": problem["samples"][0].int()})


def test_a_slice_of_a_table_is_updated_and_nothing_beside_it():
    wide = torch.ones(14, 30)
    assert_equals_autograd(make_problem(dim=21) | {"input_weight": wide[::2, 3:24]})
    wide[::2, 3:24] = 1
    assert wide.eq(1).all()


def test_huge_logits_give_a_finite_loss_and_keep_their_gradient():
    tables = {"input_weight": torch.tensor([[100.0]]), "output_weight": torch.tensor([[-100.0], [100], [-100]])}
    ids = {"context": torch.tensor([0]), "target": torch.tensor([0]), "samples": torch.tensor([1, 2])}
    assert_equals_autograd(tables | ids | {"lr": 0.1})


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_a_non_finite_row_shows_in_the_loss_only_if_it_is_used(value):
    problem = make_problem()
    problem["output_weight"][8] = value
    assert negative_sampling_sgd_(**problem).isfinite()
    problem["samples"][:, 0] = 8
    assert not negative_sampling_sgd_(**problem).isfinite()


def test_threads_step_every_row_once(set_threads):
    set_threads(2)
    rows = torch.arange(1000)  # No two steps share a table row, so their order does not matter.
    x, y = torch.randn(1000, 8), torch.randn(1000, 8)
    scores = (x * y).sum(1, keepdim=True)
    expected = x + 0.1 * torch.sigmoid(-scores) * y, softplus(-scores).sum()
    loss = negative_sampling_sgd_(x, y, rows, rows, rows[:0], 0.1)
    torch.testing.assert_close((x, loss), expected)


def test_deterministic_algorithms_give_the_bits_of_one_thread(set_threads):
    set_threads(2)
    first = make_problem(rows=20_000)
    second = cloned(first)
    torch.set_deterministic_debug_mode("error")
    try:
        negative_sampling_sgd_(**first)
    finally:
        torch.set_deterministic_debug_mode("default")
    set_threads(1)
    negative_sampling_sgd_(**second)
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["input_weight", "output_weight"])
def test_a_graph_that_saved_a_table_notices_the_step(name):
    problem = make_problem()
    stale = problem[name].requires_grad_().square().sum()
    assert not negative_sampling_sgd_(**problem).requires_grad
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"context": torch.tensor([0, 0, 0, 0, 0, 7])}, "context holds 7"),
        ({"target": torch.tensor([0, 0, 0, 0, 0, -2])}, "target holds -2"),
        ({"samples": torch.tensor([9])}, "samples holds 9"),
        ({"samples": torch.zeros(0, 2, dtype=torch.long)}, "G >= 1"),
        ({"target": torch.tensor([0])}, r"target \[N\]"),
        ({"target": torch.zeros(6)}, "int64 or int32"),
        ({"output_weight": torch.zeros(9, 21)}, "equally wide"),
        ({"output_weight": torch.zeros(9, 20).double()}, "float32"),
        ({"output_weight": torch.zeros(20, 9).T}, "must be contiguous"),
        ({"output_weight": torch.zeros(20).expand(9, 20)}, "must not overlap"),
        ({"lr": float("nan")}, "lr must be finite"),
        ({"lr": -0.1}, "at least 0"),
    ],
)
def test_bad_arguments_change_nothing(change, message):
    problem = make_problem() | change
    before = problem["input_weight"].clone()
    with pytest.raises((RuntimeError, IndexError), match=message):
        negative_sampling_sgd_(**problem)
    assert torch.equal(problem["input_weight"], before)


def test_passes_opcheck():
    torch.library.opcheck(torch.ops.sampled._negative_sampling_sgd_, tuple(make_problem().values()))


def test_a_compiled_call_updates_the_tables():
    eager = make_problem()
    compiled = cloned(eager)
    step = torch.compile(negative_sampling_sgd_, fullgraph=True, dynamic=True, backend="aot_eager")
    assert step(**compiled) == negative_sampling_sgd_(**eager)
    torch.testing.assert_close(compiled, eager, rtol=0, atol=0)
