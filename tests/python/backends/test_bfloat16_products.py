"""The CPU's products in bfloat16. `make test-kernels` runs plain loops in place of the instructions."""

import os

import pytest
import torch
import torch.nn.functional as F
from reference import LOSSES, assert_matches_formula, formula, make_problem, ours, random_problem, value_and_gradients

import torch_sampled as ts

EMULATE = "TORCH_SAMPLED_EMULATE_BFLOAT16"
HAS_INSTRUCTIONS = torch.backends.cpu.get_cpu_capability() == "AVX512" and torch.cpu._is_avx512_bf16_supported()
rounds = pytest.mark.skipif(not HAS_INSTRUCTIONS and EMULATE not in os.environ, reason="runs in the emulation")


def under_autocast(compute):
    return torch.autocast("cpu", torch.bfloat16)(compute)


@rounds
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(
    "shape", [(48, 100, 90, 2, 21), (301, 33, 700, 1, 600), (20, 530, 9, 1, 3), (16, 530, 1100, 2, 2000)]
)
def test_operands_are_rounded_and_sums_are_not(name, shape):
    p = make_problem(*shape, reduction="sum")
    p.target[3] = -100
    exact = p.but(input=p.input.bfloat16().float(), weight=p.weight.bfloat16().float())
    assert under_autocast(ours)(name, exact).item() == pytest.approx(formula(name, exact).item(), rel=2e-6)
    assert under_autocast(ours)(name, p) != ours(name, p)
    assert_matches_formula(name, p.to(dtype=torch.bfloat16), tolerance=2**-7)


@rounds
@pytest.mark.parametrize("name", LOSSES)
def test_every_option(name):
    for seed in range(25):
        with torch.autocast("cpu", torch.bfloat16):
            assert_matches_formula(name, random_problem(seed, torch.float32), tolerance=2**-5)


def in_pytorch(name, p):
    if name == "full_cross_entropy":
        return F.cross_entropy(F.linear(p.input, p.weight, p.bias).float(), p.target)
    own = (p.input * p.weight[p.target]).float().sum(1) + p.bias[p.target] - p.target_log_q
    others = F.linear(p.input, p.weight[p.samples[0]], p.bias[p.samples[0]]).float() - p.sample_log_q
    return F.cross_entropy(torch.cat([own[:, None], others], 1).float(), torch.zeros_like(p.target))


@rounds
@pytest.mark.parametrize("name", ["sampled_softmax_loss", "full_cross_entropy"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_error_is_no_more_than_pytorchs(name, dtype):
    p = make_problem(300, 64, 500, 1, 200, dtype=dtype)
    p = p.but(weight=p.weight * 3)
    right = value_and_gradients(formula, name, p.to(dtype=torch.float64))
    actual, theirs = (value_and_gradients(under_autocast(compute), name, p) for compute in (ours, in_pytorch))
    for key in ("input", "weight", "bias"):
        assert (actual[key] - right[key]).norm() <= (theirs[key] - right[key]).norm(), key


@rounds
def test_scores_and_ranks_are_those_of_the_rounded_operands():
    p = make_problem(40, 70, 900, 2, 50)
    table = p.input, p.weight, p.bias
    expected = p.input.bfloat16().double() @ p.weight.bfloat16().double().T + p.bias
    with torch.autocast("cpu", torch.bfloat16):
        scores, best = ts.functional.sampled_scores(*table, p.samples), ts.functional.topk(*table, 5)
        assert (ts.functional.target_rank(*table, best.indices) == torch.arange(5)).all()
    torch.testing.assert_close(scores, expected.gather(1, p.samples.repeat_interleave(20, 0)).float())
    torch.testing.assert_close(best.values, expected.topk(5).values.float())


@rounds
def test_any_nan_stays_one():
    p = make_problem(16, 8, 30, 1, 6)
    p.input.view(torch.int32)[2, 3] = -1
    scores = under_autocast(ts.functional.sampled_scores)(p.input, p.weight, None, p.samples)
    assert scores.isnan().all(1).tolist() == [row == 2 for row in range(16)]
