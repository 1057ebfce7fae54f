"""The options of language models: the exact loss against PyTorch's, and the sampled ones against that."""

import itertools
import math

import pytest
import torch
import torch.nn.functional as F
from reference import IGNORE, make_problem, ours, scores, value_and_gradients

import torch_sampled as ts
from torch_sampled import functional as sampled

V = 60
EVERYTHING = {
    "softcap": 2.0,
    "label_smoothing": 0.3,
    "z_loss": 0.05,
    "class_weight": torch.linspace(0.2, 2, V).double(),
}


def problem(**options):
    p = make_problem(24, 8, V, dtype=torch.float64, **options)
    p.target[::5] = IGNORE
    return p


def by_pytorch(_, p):
    logits = scores(p) if p.softcap is None else p.softcap * (scores(p) / p.softcap).tanh()
    target = p.target if p.target_weight is None else torch.zeros_like(logits).scatter_add(1, p.target, p.target_weight)
    return F.cross_entropy(logits, target, p.class_weight, reduction=p.reduction, label_smoothing=p.label_smoothing)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("distil", [False, True])
def test_the_exact_loss_equals_pytorchs(reduction, distil, device):
    for chosen in itertools.product([False, True], repeat=3):
        names = itertools.compress(["softcap", "label_smoothing", "class_weight"], chosen)
        p = problem(reduction=reduction, **{name: EVERYTHING[name] for name in names})
        if distil:
            probabilities, classes = torch.randn(24, V, dtype=torch.float64).softmax(1).topk(5)
            p = p.but(target=classes, target_weight=probabilities)
        p = p.to(device)
        expected = value_and_gradients(by_pytorch, "full_cross_entropy", p)
        torch.testing.assert_close(value_and_gradients(ours, "full_cross_entropy", p), expected)


def test_the_z_loss_is_the_square_of_log_z(device):
    p = problem(reduction="none").to(device)
    added = ours("full_cross_entropy", p.but(z_loss=0.1)) - ours("full_cross_entropy", p)
    torch.testing.assert_close(added, 0.1 * scores(p).logsumexp(1) ** 2 * (p.target != IGNORE))


def test_topk_and_ranks_take_the_cap(device):
    p = make_problem(24, 8, V, dtype=torch.float64).to(device)
    log_probs = (2 * (scores(p) / 2).tanh()).log_softmax(1)
    best = sampled.topk(p.input, p.weight, p.bias, 4, log_softmax=True, softcap=2.0)
    torch.testing.assert_close(tuple(best), tuple(log_probs.topk(4)))
    ranks = sampled.target_rank(p.input, p.weight, p.bias, best.indices, softcap=2.0)
    assert ranks.tolist() == [[0, 1, 2, 3]] * 24


@pytest.mark.parametrize(
    ("name", "remove_hits"),
    [("sampled_softmax_loss", True), ("sampled_softmax_loss", False), ("importance_sampled_loss", False)],
)
def test_the_sampled_gradient_tends_to_the_exact_one(name, remove_hits):
    p = problem(remove_hits=remove_hits, **EVERYTHING).to(torch.get_default_device())
    exact = value_and_gradients(ours, "full_cross_entropy", p)
    sampler, errors = ts.UnigramSampler(torch.arange(V) + 20.0), []
    for size in (100, 10_000):
        drawn = sampler(p.target, size, groups=3)
        # Hits abound at these sizes, and every other slot is empty.
        samples, log_q = (torch.stack([x, torch.full_like(x, -1)], 2).flatten(1) for x in drawn[:2])
        target_log_q = None if remove_hits else drawn.target_log_q
        actual = value_and_gradients(ours, name, p.but(samples=samples, sample_log_q=log_q, target_log_q=target_log_q))
        errors.append(max((actual[key] - exact[key]).norm() / exact[key].norm() for key in ("input", "weight", "bias")))
    assert errors[1] < min(errors[0] / 4, 0.03)
    if name == "importance_sampled_loss" or remove_hits:
        assert math.isclose(actual["loss"], exact["loss"], rel_tol=0.02)


@pytest.mark.parametrize("size", [V, V + 7])
def test_a_tiled_draw_of_every_class_is_the_exact_softmax(size, device):
    p = problem(remove_hits=True, **EVERYTHING).to(device)
    drawn = ts.TiledSampler(ts.UnigramSampler(torch.arange(V))).to(device)(p.target, size, groups=2)
    p = p.but(samples=drawn.samples, sample_log_q=drawn.sample_log_q, target_log_q=drawn.target_log_q)
    actual, expected = (value_and_gradients(ours, name, p) for name in ("sampled_softmax_loss", "full_cross_entropy"))
    torch.testing.assert_close(actual, expected)
