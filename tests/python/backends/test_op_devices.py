"""The kernels of other devices against the fused CPU ones, and what only they do."""

import contextlib
import math

import pytest
import torch
from other_kernels import CPU, PORTABLE, on_the_cpu, ops_with_kernel
from reference import (
    IGNORE,
    LOSSES,
    SAMPLED,
    assert_matches_formula,
    make_problem,
    ours,
    private_arguments,
    value_and_gradients,
)

import torch_sampled as ts

ops = torch.ops.sampled
FUSED = {op: torch.library.get_kernel(op, "CPU") for op in ops_with_kernel(PORTABLE) & ops_with_kernel(CPU)}


def fused(op, *arguments):
    return FUSED[op.default].call_boxed(torch.DispatchKeySet(torch.DispatchKey.CPU), *arguments)


@pytest.fixture
def other(device, pytestconfig):
    """A device that does not use the fused kernels: a GPU, or else the CPU with the ops in plain ATen."""
    switched = pytestconfig.option.portable or pytestconfig.option.cuda_on_host
    with on_the_cpu(PORTABLE) if device.type == "cpu" and not switched else contextlib.nullcontext():
        yield device


def moved(arguments, device):
    return [value.to(device, copy=True) if isinstance(value, torch.Tensor) else value for value in arguments]


def aten_calls(compute):
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        compute()
    return [event.name for event in profile.events()]


def test_every_op_with_a_cpu_kernel_has_one_for_any_device():
    cpu_only = {ops._negative_sampling_sgd_.default}
    assert ops_with_kernel(torch.DispatchKey.CPU) - ops_with_kernel(PORTABLE) == cpu_only


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.cpu
def test_only_the_other_kernels_multiply_through_aten_and_they_do_so_in_chunks(name, pytestconfig):
    def products():
        calls = aten_calls(lambda: ours(name, make_problem(700, 16, 3000, 1, 600)))
        return sum(map(calls.count, ["aten::bmm", "aten::baddbmm", "aten::mm"]))

    if not (pytestconfig.option.portable or pytestconfig.option.cuda_on_host):
        assert products() == 0
        with on_the_cpu(PORTABLE):
            assert products() > 4
    else:
        assert products() > 4


@pytest.mark.parametrize("name", SAMPLED)
@pytest.mark.parametrize("groups", [1, 2, 37, 300, 601, 900])
def test_uneven_groups_across_chunks_with_a_frequent_class(name, groups, other):
    p = make_problem(601, 33, 400, groups, 130, dtype=torch.float64, cosine=groups % 2 == 0, sparse=groups > 2)
    p.samples[:, 1::2] = 7
    p.target[::2], p.target[::5] = 7, IGNORE
    assert_matches_formula(name, p.but(exclude=p.samples[0, 1:4].expand(601, 3), remove_hits=True).to(other))


@pytest.mark.parametrize("name", LOSSES)
def test_autocast_does_not_reach_inside(name, other):
    p = make_problem(48, groups=2).to(other)
    with torch.autocast(other.type, torch.bfloat16):
        actual = value_and_gradients(ours, name, p)
    expected = value_and_gradients(ours, name, p)
    if other.type == "cpu":
        torch.testing.assert_close(actual, expected)
    for key, right in expected.items():  # A device with such products rounds their operands, and nothing else.
        assert actual[key].dtype == right.dtype
        assert (actual[key] - right).norm() < torch.finfo(torch.bfloat16).eps * right.norm(), key


@pytest.mark.parametrize("groups", [48, 2])
@pytest.mark.parametrize("ignored", [slice(0, 40), slice(None)])
@pytest.mark.parametrize("fused_first", [False, True])
def test_one_back_end_scatters_the_coefficients_of_another(groups, ignored, fused_first, other):
    p = make_problem(48, 8, 500, groups, 12)
    p.target[ignored] = IGNORE
    p.samples[:, 1], p.samples[:, 4::2] = -1, p.samples[:, :1]
    operands, rest = private_arguments(p.but(exclude=p.samples[:1, 3:4].expand(48, 1)))

    def run(op, on_fused, *arguments):
        return moved(fused(op, *arguments) if on_fused else op(*moved(arguments, other)), "cpu")

    def gradients(forward_fused, backward_fused):
        _, *saved = run(ops._sampled_loss, forward_fused, *operands, *rest)
        return run(ops._sampled_backward, backward_fused, *operands, *saved, torch.tensor(2.0), 2, [True] * 3)

    torch.testing.assert_close(gradients(fused_first, not fused_first), gradients(True, True))


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("target", 30, "target holds a class that is out of range"),
        ("target", -1, "target holds a class that is out of range"),
        ("samples", 30, "samples holds a class that is out of range"),
        ("samples", -2, "samples holds a class that is out of range"),
        ("sample_log_q", -math.inf, "sample_log_q is -inf for a class"),
        ("target_log_q", -math.inf, "a target has probability 0"),
    ],
)
def test_the_cuda_kernels_assert_on_bad_values(field, value, message, pytestconfig):
    if not pytestconfig.option.cuda_on_host:
        pytest.skip("needs --cuda-on-host: on a GPU, a failed assert ends the process's use of it")
    p = make_problem(classes=30)
    getattr(p, field).view(-1)[-1] = value
    with pytest.raises(RuntimeError, match=message):
        ours("nce_loss", p)


def tree_of(masses, floor):
    sums = torch.cat([torch.full_like(masses, floor), masses])
    for node in range(len(masses) - 1, 0, -1):
        sums[node] = sums[2 * node] + sums[2 * node + 1]
    return sums


MASSES = 1e4 / torch.arange(1.0, 301, dtype=torch.float64) * (torch.arange(300) % 7 != 3)
DISTRIBUTIONS = {
    "unigram": (0, 300, *ts.functional.alias_table(MASSES)),
    "skips_repeats": (0, 300, *ts.functional.alias_table(MASSES, 8)),
    "log_uniform": (1, 300, None, None),
    "huge_log_uniform": (1, 2**31 - 1, None, None),
    "uniform": (2, 300, None, None),
    "tree": (3, 300, tree_of(MASSES, 0), None),
    "smoothed_tree": (3, 300, tree_of(MASSES, 20), None),
}


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize("unique", [False, True])
@pytest.mark.parametrize(("groups", "size"), [(1, 200), (700, 50)])
def test_one_seed_gives_the_draws_of_the_fused_kernel(distribution, unique, groups, size, other):
    target = torch.randint(300, (1001, 2)).masked_fill(torch.rand(1001, 2) < 0.2, IGNORE)
    arguments = torch.randint(2**62, (1,)), target, *DISTRIBUTIONS[distribution], size, groups, unique, True, IGNORE, 3
    actual, expected = ops._draw(*moved(arguments, other)), fused(ops._draw, *arguments)
    torch.testing.assert_close(actual, expected, rtol=1e-12, atol=1e-12, check_device=False)


@pytest.mark.parametrize(("groups", "size"), [(1, 20), (16, 20), (16, 60), (3, 280), (2, 310)])
@pytest.mark.parametrize("least_share", [0, 0.25])
def test_one_seed_gives_the_tiles_of_the_fused_kernel(groups, size, least_share, other):
    tables = ops._tiling_tables(DISTRIBUTIONS["unigram"][3])
    arguments = torch.randint(2**62, (1,)), torch.tensor([IGNORE, *range(300)]), *tables, size, groups, IGNORE, 3
    arguments += (least_share,)
    actual, expected = ops._draw_tiled(*moved(arguments, other)), fused(ops._draw_tiled, *arguments)
    torch.testing.assert_close(actual, expected, rtol=1e-12, atol=1e-12, check_device=False)


@pytest.mark.parametrize("name", ["trigram", "adaptive", "adaptive_bigram"])
def test_one_seed_gives_the_fused_kernels_draws_and_updates_in_context(name, device, pytestconfig):
    if pytestconfig.option.portable or pytestconfig.option.cuda_on_host:
        pytest.skip("needs the fused CPU kernels too")
    text = (torch.rand(5000) ** 2 * 300).long()
    windows = text.unfold(0, 3, 1).index_fill(0, torch.tensor([5]), 299)
    windows[7, :2] = -1

    def run(device):
        sampler = (
            ts.NGramSampler(text[:4000], 300, 3, smoothing=1)
            if name == "trigram"
            else ts.AdaptiveSampler(text.bincount(minlength=300), 1 + name.count("_"))
        )
        sampler, generator, results = sampler.to(device), torch.Generator().manual_seed(0), []
        for batch in windows.to(device).split([1000, 2, 3996]):
            drawn = sampler(batch[:, 2], 6, groups=len(batch), context=batch[:, :2], generator=generator)
            weights = torch.rand(len(batch), 6, generator=generator).to(device)
            sampler.update(batch[:, 2], context=batch[:, :2], candidates=drawn, weights=weights)
            results.append(drawn[:3])
        return results, sampler.state_dict()

    expected = run("cpu")
    with on_the_cpu(PORTABLE) if device.type == "cpu" else contextlib.nullcontext():
        torch.testing.assert_close(run(device), expected, check_device=False)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("sparse", [False, True])
def test_half_parameters_round_as_in_the_fused_kernel(dtype, sparse, other):
    # With these values every step of the arithmetic is exact, so only the rounding can differ.
    param = (torch.randn(3000, 50) * torch.logspace(-6, 1, 50)).to(dtype)
    rows = torch.randperm(3000) if sparse else None
    lr = 2.0**-14 * 1.25
    expected = [param.clone(), torch.zeros(3000, 50), None, rows, torch.ones_like(param), 5, lr, *[0.0] * 4, False]
    actual = moved(expected, other)
    ops._update_rows(*actual)
    fused(ops._update_rows, *expected)
    assert not torch.equal(expected[0], (param.float() - lr).to(dtype))
    assert torch.equal(actual[0].cpu(), expected[0])
