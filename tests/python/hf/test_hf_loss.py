"""The loss that takes the place of a model's cross-entropy, without a model."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from torch_sampled.hf._logits import Logits
from torch_sampled.hf._loss import HeadLoss, _default_samples

V = 3000


def make_problem():
    hidden, weight = torch.randn(200, 8, requires_grad=True), torch.randn(V, 8, requires_grad=True)
    return hidden, weight, (torch.rand(200) ** 4 * V).long().masked_fill(torch.rand(200) < 0.2, -100)


def step(loss, hidden, weight, labels, **options):
    torch.manual_seed(1)
    return F.cross_entropy(Logits(loss, hidden, weight, None), labels, **options)


class Reads(TorchDispatchMode):
    """Lists the ops for whose values or shapes the host would wait, and those that it would run itself."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(function.tags)
        if name in ("index", "index_put", "index_put_"):
            waits = any(index is not None and index.dtype == torch.bool for index in args[1])
        if waits or "alias_table" in name:
            self.names.append(name)
        return function(*args, **kwargs)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("options", [{}, {"counts": torch.ones(V)}, {"exact": True}])
def test_a_step_reads_one_value_back(options, reduction):
    loss, problem = HeadLoss(**options), make_problem()
    for _ in range(2):
        with Reads() as reads:
            step(loss, *problem, reduction=reduction).sum().backward()
        assert reads.names == ["nonzero"]


def test_the_state_holds_all_that_was_learned():
    first, resumed, fresh = (HeadLoss(num_samples=50) for _ in range(3))
    step(first, *make_problem()).backward()
    state, problem = first.state_dict(), make_problem()
    expected = step(first, *problem)
    resumed.load_state_dict(state)
    assert step(resumed, *problem) == expected != step(fresh, *problem)


def test_evaluation_is_the_models_own_loss_without_gradients():
    hidden, weight, labels = make_problem()
    loss = step(HeadLoss(num_samples=50, options={"z_loss": 1.0}).evaluate, hidden, weight, labels)
    assert not loss.requires_grad
    torch.testing.assert_close(loss, F.cross_entropy(hidden @ weight.T, labels))


def test_a_model_that_is_right_is_not_made_surer_of_itself(monkeypatch):
    hidden, weight = torch.randn(4096, 8), torch.randn(V, 8)

    def slope():
        """The mean gradient by a factor on all scores, in standard errors."""
        scales = torch.ones(len(hidden), 1, requires_grad=True)
        labels = (hidden @ weight.T).softmax(1).multinomial(1)[:, 0]
        step(HeadLoss(num_samples=40), hidden * scales, weight, labels).backward()
        return scales.grad.mean() / scales.grad.std() * len(hidden) ** 0.5

    assert abs(slope()) < 4
    draw = HeadLoss._draw
    monkeypatch.setattr(HeadLoss, "_draw", lambda *args: (*draw(*args)[:2], torch.zeros(len(hidden))))
    assert slope() < -8  # Without the target's correction.


@pytest.mark.parametrize(
    ("classes", "rows", "trained", "expected"),
    [
        (64_000, 512, False, 2000),
        (64_000, 256, True, 8000),
        (64_000, 640, True, 6400),
        (64_000, 4096, True, 4000),
        (V, 4096, True, 1536),
    ],
)
def test_the_default_has_more_samples_where_the_table_is_trained(classes, rows, trained, expected):
    assert _default_samples(torch.zeros(classes, 1, requires_grad=trained), rows) == expected
