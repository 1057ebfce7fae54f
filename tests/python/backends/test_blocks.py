"""The losses that keep no scores: what they would ask of a GPU, and their precision."""

import runpy

import pytest
import torch
import torch.nn.functional as F
from other_kernels import PORTABLE, half_products, kept_bytes, on_the_cpu
from programs import ROOT
from reference import (
    LOSSES,
    SAMPLED,
    assert_matches_formula,
    formula,
    make_problem,
    ours,
    random_problem,
    value_and_gradients,
)
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_sampled as ts


def calls_of(compute):
    with torch.profiler.profile(record_shapes=True) as profile:
        compute()
    # In torch 2.11, only the raw events have the types.
    types = {event.correlation_id(): event.dtypes() for event in profile.profiler.kineto_results.events()}
    for call in (calls := profile.events()):
        call.input_dtypes = types.get(call.id)
    return calls


def test_a_large_step_takes_few_calls_three_products_and_little_memory():
    count_all = runpy.run_path(ROOT / "benchmarks/compare/counts.py")["count_all"]
    rows, features, classes = 16_384, 4096, 128_256
    routed, sampled, exact, plain = count_all(rows, features, classes, classes // 8, 16, 17, torch.bfloat16).values()
    assert plain[1] == 3 * rows * features * classes and plain[3] > 2 * rows * classes * 4
    assert routed[1] < plain[1] / 13 and routed[3] <= 2**30
    for (calls, multiply_adds, _, peak), most, share in [(sampled, 400, 8), (exact, 600, 1)]:
        assert calls <= most and peak <= 2**30
        assert multiply_adds == pytest.approx(plain[1] / share, rel=1e-3)


@pytest.mark.parametrize("name", SAMPLED)
@pytest.mark.parametrize("sparse", [False, True])
def test_the_cpu_goes_block_by_block_when_the_scores_are_too_large_to_keep(name, sparse):
    p = make_problem(200, 8, 500, 3, 400, sparse=sparse)
    for most, blocked in [(200 * 400 * 4, False), (200 * 400 * 4 - 1, True)]:
        with kept_bytes(most):
            assert any(call.name == "sampled::_blocked_loss" for call in calls_of(lambda: ours(name, p))) == blocked
            assert_matches_formula(name, p)


@pytest.mark.parametrize("name", SAMPLED)
def test_the_cpus_blocks_take_every_option(name):
    with kept_bytes(1):
        for seed in range(40):
            assert_matches_formula(name, random_problem(seed, torch.float64))
        # Uneven groups, several to a block and in several blocks each.
        for groups in (1, 97):
            assert_matches_formula(name, make_problem(1001, 8, 500, groups, 100, reduction="none"))


def test_an_error_in_a_block_names_the_row_of_the_batch():
    p = make_problem(2000, 8, 500, 2, 100)
    p.samples[1] = -1
    with kept_bytes(1), pytest.raises(RuntimeError, match="row 1000 has no sample"):
        ours("importance_sampled_loss", p)


def test_more_scores_than_32_bits_can_count_are_accepted():
    with torch.device("meta"):
        input, weight = torch.empty(65_536, 8, requires_grad=True), torch.empty(262_144, 8)
        ids = torch.empty(65_536, dtype=torch.int64), torch.empty(16, 32_768, dtype=torch.int64)
    count = runpy.run_path(ROOT / "benchmarks/compare/counts.py")["count"]
    assert count(lambda: ts.functional.sampled_softmax_loss(input, weight, None, *ids), [input])[3] <= 2**30


@pytest.mark.parametrize("name", ["sampled_softmax_loss", "nce_loss", "full_cross_entropy"])
@pytest.mark.parametrize("how", ["bfloat16", "float16", "autocast", "float32"])
def test_products_take_the_half_type(name, how):
    p = make_problem(70, 37, 300, 3, 50).to(dtype=getattr(torch, how) if how != "autocast" else torch.float32)
    with on_the_cpu(PORTABLE), half_products(), torch.autocast("cpu", torch.bfloat16, enabled=how == "autocast"):
        actual = value_and_gradients(ours, name, p)  # The first product of a type is a trial.
        calls = calls_of(lambda: value_and_gradients(ours, name, p))
    products = [call for call in calls if call.name in ("aten::bmm", "aten::addmm_")]
    products = [call for call in products if not call.cpu_parent.name.startswith("aten::")]
    expected = {"float16": "c10::Half", "float32": "float"}.get(how, "c10::BFloat16")
    assert len(products) >= 3
    assert {call.input_dtypes[1] for call in products} == {expected}
    for key, right in value_and_gradients(formula, name, p.to(dtype=torch.float64)).items():
        assert (actual[key] - right).norm() < 0.01 * right.norm(), key


@pytest.mark.parametrize("name", LOSSES)
def test_a_scaled_loss_keeps_the_small_gradients_of_float16(name):
    p = make_problem(4000, 4, 50, 2, 20).to(dtype=torch.float16)
    p.weight = (p.weight / 1000).requires_grad_()
    p.input.requires_grad_()
    with on_the_cpu(PORTABLE), half_products():
        (actual,) = torch.autograd.grad(ours(name, p) * 4096, p.input)
    (right,) = torch.autograd.grad(formula(name, p) * 4096, p.input)
    assert (actual.double() - right).norm() < 0.01 * right.double().norm()


@pytest.mark.parametrize("name", ["sampled_softmax_loss", "full_cross_entropy"])
def test_a_table_that_is_summed_in_bfloat16_has_at_most_three_times_pytorchs_error(name):
    p = make_problem(1024, 32, 600, 16, 150, dtype=torch.bfloat16, bias=None, target_log_q=None)
    p.target, p.samples[:, ::2] = (torch.rand(1024) ** 4 * 600).long(), torch.arange(75) // 5

    def in_pytorch(name, p):
        scores = F.linear(p.input, p.weight).float()
        if name == "full_cross_entropy":
            return F.cross_entropy(scores, p.target)
        others = scores.gather(1, p.samples.repeat_interleave(64, 0)) - p.sample_log_q.repeat_interleave(64, 0)
        return F.cross_entropy(torch.cat([scores.gather(1, p.target[:, None]), others], 1), p.target * 0)

    with on_the_cpu(PORTABLE), half_products():
        calls = calls_of(lambda: value_and_gradients(ours, name, p))
        actual = value_and_gradients(ours, name, p)["weight"]
    sums = [call for call in calls if call.name in ("aten::index_add_", "aten::addmm_")]
    assert sum(call.input_dtypes[0] == "c10::BFloat16" for call in sums) >= 6
    right = value_and_gradients(formula, name, p.to(dtype=torch.float64))["weight"]
    assert (actual - right).norm() < 3 * (value_and_gradients(in_pytorch, name, p)["weight"] - right).norm()


@pytest.mark.parametrize("name", ["nce_loss", "full_cross_entropy"])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_compiled_graph_finds_the_same_gradients(name, sparse):
    p = make_problem(64, 8, 90, 2, 30, sparse=sparse)
    with on_the_cpu(PORTABLE):
        compiled = torch.compile(ours, backend="aot_eager", fullgraph=True)
        torch.testing.assert_close(value_and_gradients(compiled, name, p), value_and_gradients(ours, name, p))


@pytest.mark.skipif(torch.version.cuda is None, reason="needs a torch that knows CUDA tensors")
def test_a_build_without_the_cuda_kernels_says_so_where_that_costs_speed(warned):
    if torch.ops.sampled._draw.default.has_kernel_for_dispatch_key(torch.DispatchKey.CUDA):
        pytest.skip("this build has the kernels")
    for groups in (2, 16):
        with FakeTensorMode():
            input = torch.empty(16, 3, device="cuda")
            ids = input.new_empty(groups, 3, dtype=torch.int64)
            operands = input, input, None, False, ids.new_empty(16, 0), 0, torch.float32
            torch.ops.sampled._sum_samples.default._op_dk(PORTABLE, *operands, ids, input)
        assert ("without its CUDA kernels" in warned()) == (groups == 16)
