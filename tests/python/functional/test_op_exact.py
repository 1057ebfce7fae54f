"""The exact ops against PyTorch on all N x V scores."""

import math

import pytest
import torch
import torch.nn.functional as F
from reference import IGNORE, assert_matches_formula, formula, make_problem, ours, scores, value_and_gradients

from torch_sampled import functional as sampled

SHAPES = [(1, 5, 7), (3, 33, 9000), (7, 16, 300), (200, 40, 6000), (1100, 3, 1030)]


def whole_number_problem(shape, device):
    """Scores that every order of summing gets exactly, with many ties."""
    p = make_problem(*shape)
    return p.but(input=p.input.round(), weight=(p.weight * 4).round(), bias=p.bias.round()).to(device)


def exclusions(p):
    best = scores(p).topk(2).indices
    return torch.cat([best, best, torch.full_like(best, -1), p.target[:, None]], 1)


def hidden(s, exclude):
    return F.pad(s, (0, 1)).scatter(1, exclude % (s.size(1) + 1), -math.inf)[:, :-1]


@pytest.mark.parametrize("shape", SHAPES)
def test_cross_entropy_equals_pytorchs(shape, device):
    p = make_problem(*shape).to(device)
    p.target[1::3] = IGNORE
    expected = F.cross_entropy(F.linear(p.input, p.weight, p.bias), p.target)
    torch.testing.assert_close(sampled.full_cross_entropy(p.input, p.weight, p.bias, p.target), expected)


def test_cross_entropy_allows_impossible_classes(device):
    p = make_problem(20, 8, 5000).to(device)
    p.bias[:3000] = -math.inf
    assert_matches_formula("full_cross_entropy", p.but(target=p.target % 2000 + 3000))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("excluding", [False, True])
def test_topk_equals_a_stable_sort(shape, excluding, device):
    p = whole_number_problem(shape, device)
    exclude = exclusions(p) if excluding else None
    s = hidden(scores(p), exclude) if excluding else scores(p)
    values, classes = s.sort(descending=True, stable=True)
    classes[values == -math.inf] = -1
    for k in (0, 1, 5, shape[2]):
        actual = sampled.topk(p.input, p.weight, p.bias, k, exclude=exclude)
        torch.testing.assert_close(actual, (values[:, :k].float(), classes[:, :k]), rtol=0, atol=0)
    log_probs, _ = sampled.topk(p.input, p.weight, p.bias, 4, exclude=exclude, log_softmax=True)
    torch.testing.assert_close(log_probs, values.log_softmax(1)[:, :4].float())


@pytest.mark.parametrize("rows", [2, 40])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_rank_and_topk_agree_on_scores_that_round(rows, dtype, device):
    p = make_problem(rows, 300, 2000, dtype=dtype).to(device)
    p.weight[1000:], p.bias[1000:] = p.weight[:1000].clone(), p.bias[:1000].clone()
    options = {"temperature": 0.1, "cosine": True}
    values, classes = sampled.topk(p.input, p.weight, p.bias, 6, **options)
    ranks = sampled.target_rank(p.input, p.weight, p.bias, classes, ties="index", **options)
    assert torch.equal(ranks, torch.arange(6, device=device).expand(rows, 6))
    # Rounding both operands of a product to bfloat16 moves a cosine by up to 2**-8.
    tolerance = {"rtol": 0, "atol": 2**-8 / 0.1} if dtype == torch.bfloat16 else {}
    torch.testing.assert_close(values, scores(p.but(**options)).topk(6).values.float(), **tolerance)


def test_nan_comes_first_in_topk_and_last_in_rank(device):
    p = make_problem(10, 4, 100).to(device)
    p.weight[40] = math.nan
    assert (sampled.topk(p.input, p.weight, p.bias, 3)[1][:, 0] == 40).all()
    assert (sampled.target_rank(p.input, p.weight, p.bias, torch.full_like(p.target, 40)) == 99).all()


def test_leading_dimensions_and_empty_batches(device):
    weight = torch.randn(9, 4, device=device)
    for leading in [(), (0,), (2, 3), (2, 0)]:
        input, target = torch.randn(*leading, 4, device=device), torch.zeros(leading, dtype=torch.long, device=device)
        assert sampled.topk(input, weight, None, 2)[1].shape == (*leading, 2)
        assert sampled.target_rank(input, weight, None, target).shape == leading
        assert sampled.full_cross_entropy(input, weight, None, target, reduction="none").shape == leading


@pytest.mark.fused
def test_thread_count_does_not_change_topk(set_threads):
    p = make_problem(300, 64, 20000)
    results = []
    for threads in (1, 2):
        set_threads(threads)
        results.append(sampled.topk(p.input, p.weight, p.bias, 5, log_softmax=True))
    torch.testing.assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize(("rows", "classes"), [(300, 1700), (2300, 800)])
@pytest.mark.parametrize("options", [{}, {"cosine": True, "softcap": 3.0, "label_smoothing": 0.1, "reduction": "sum"}])
def test_gradients_found_in_the_forward_pass_equal_the_formula_twice(rows, classes, options):
    p = make_problem(rows, 20, classes, dtype=torch.float64, **options)
    p.target[5::17] = IGNORE
    p = p.but(exclude=torch.randint(-1, classes, (rows, 2)))
    assert_matches_formula("full_cross_entropy", p)
    for leaf in (p.input, p.weight, p.bias):
        loss = ours("full_cross_entropy", p.but(**{k: v.requires_grad_(v is leaf) for k, v in p.leaves("").items()}))
        torch.testing.assert_close(*(torch.autograd.grad(loss, leaf, retain_graph=True) for _ in range(2)))


@pytest.mark.parametrize("rows", [2, 20])
@pytest.mark.parametrize("options", [{}, {"cosine": True, "softcap": 3.0, "label_smoothing": 0.1, "reduction": "none"}])
def test_gradients_of_few_rows_and_many_classes_equal_the_formula(rows, options):
    p = make_problem(rows, 5, 40_001, dtype=torch.float64, **options)
    p.target[1::17] = IGNORE
    p = p.but(exclude=torch.randint(-1, 40_001, (rows, 2)))
    assert_matches_formula("full_cross_entropy", p)
    for name, expected in value_and_gradients(formula, "full_cross_entropy", p.but(reduction="sum")).items():
        if name != "loss":
            leaf = getattr(p, name).clone().requires_grad_()  # The only one that needs a gradient.
            ours("full_cross_entropy", p.but(reduction="sum", **{name: leaf})).mul(-0.75).backward()
            torch.testing.assert_close(leaf.grad, expected)


@pytest.mark.fused
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_thread_count_does_not_change_the_gradients_of_few_rows(dtype, set_threads):
    p = make_problem(20, 24, 40_001, dtype=dtype)
    results = []
    for threads in (1, 2, 3):
        set_threads(threads)
        results.append(value_and_gradients(ours, "full_cross_entropy", p))
    torch.testing.assert_close(results[1:], results[:1] * 2, rtol=0, atol=0)
