"""What a GPU would be asked to do, and that a faulty kernel is noticed."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from other_kernels import cuda_on_host, half_products
from reference import assert_matches_formula, make_problem, ours

BUGS = {"a missing barrier": 1, "a wrong shuffle": 2, "a failed launch": 3}
# ATen ops that launch nothing, unless through the ops that they call.
FREE = """alias as_strided contiguous detach empty empty_like empty_strided expand flatten item lift_fresh mT narrow
new_empty ones_like reshape resize_ resolve_conj select slice squeeze t to transpose unsqueeze view _reshape_alias
_to_copy _unsafe_view clone sparse_coo_tensor _sparse_coo_tensor_unsafe _sparse_coo_tensor_with_dims_and_tensors
_coalesced_"""


@pytest.fixture(autouse=True)
def _on_host(pytestconfig):
    if not pytestconfig.option.cuda_on_host:
        pytest.skip("needs --cuda-on-host")


def work_of(name, p):
    """The number of our own launches in a step, and the calls of ATen that launch or wait."""
    free = {f"aten::{op}" for op in FREE.split()}

    def works(event):
        return event.name.startswith("aten::") and event.name not in free

    def is_inside_work(event):
        return (parent := event.cpu_parent) is not None and (works(parent) or is_inside_work(parent))

    launches = cuda_on_host()
    with half_products():
        ours(name, p)  # The first product of a type is a trial.
        launches.value = 0
        with torch.profiler.profile(record_shapes=True) as profile:
            torch.autograd.grad(ours(name, p), [p.input, p.weight, p.bias])
    return launches.value, [event for event in profile.events() if works(event) and not is_inside_work(event)]


def problem(groups, **options):
    p = make_problem(128, 64, 3000, groups, 20, **options).to(dtype=torch.bfloat16)
    for leaf in (p.input, p.weight, p.bias):
        leaf.requires_grad_()
    return p


@pytest.mark.parametrize("sparse", [False, True])
def test_a_step_on_rows_makes_few_launches_and_waits_only_for_a_sparse_size(sparse):
    launches, calls = work_of("sampled_softmax_loss", problem(128, sparse=sparse))
    names = [call.name for call in calls]
    waits = names.count("aten::_local_scalar_dense") + names.count("aten::nonzero")
    assert waits == sparse
    assert 10 < launches + len(names) - waits < 40, (launches, names)


def test_groups_that_multiply_are_left_to_aten():
    assert work_of("sampled_softmax_loss", problem(16))[0] == 0


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_fails_the_tests_of_the_ops(bug):
    p = make_problem(20, 140, 50, 20, 41)
    assert_matches_formula("sampled_softmax_loss", p)
    planted = cuda_on_host("planted_bug")
    planted.value = BUGS[bug]
    try:
        with pytest.raises((AssertionError, RuntimeError), match=r"not close|cannot be launched"):
            assert_matches_formula("sampled_softmax_loss", p)
    finally:
        planted.value = 0


FIRST_USE = """
import sys
from other_kernels import *
from reference import *
launches, cuda_on_host("planted_bug").value = cuda_on_host(), int(sys.argv[1])
with on_the_cpu(CUDA, PORTABLE):
    for _ in range(2):
        launches.value = 0
        assert_matches_formula("nce_loss", make_problem())
print("kernels" if launches.value else "aten")
"""


TROUBLED_FIRST_USE = """
from other_kernels import *
bug, unlaunched = cuda_on_host("planted_bug"), cuda_on_host("unlaunched")
assert unlaunched.value > 30
with on_the_cpu(CUDA, PORTABLE):
    for bug.value in (4, 5, 0):
        try:
            torch_sampled.functional.sample_uniform(torch.arange(3), 5, 2)
        except RuntimeError as error:
            print(type(error).__name__, error)
print(unlaunched.value, "kernels were never launched")
"""


def first_use(bug, variable="", program=FIRST_USE):
    environment = os.environ | {"TORCH_SAMPLED_CUDA": variable}
    command = [sys.executable, "-c", program, str(bug)]
    return subprocess.run(command, env=environment, cwd=Path(__file__).parents[1], capture_output=True, text=True)


@pytest.mark.parametrize("bug", [None, *BUGS])
def test_kernels_that_fail_their_trial_give_way_to_aten_with_one_warning(bug):
    result = first_use(BUGS.get(bug, 0))
    assert result.stdout == ("aten\n" if bug else "kernels\n"), result.stderr
    assert result.stderr.count("failed their trial") == bool(bug)


def test_the_trial_lets_the_devices_errors_through_and_then_launches_every_kernel():
    result = first_use(0, program=TROUBLED_FIRST_USE)
    errors = ["OutOfMemoryError CUDA out of memory", "RuntimeError CUDA error: device-side assert triggered"]
    assert result.stdout.splitlines() == [*errors, "0 kernels were never launched"], result.stderr
    assert "failed their trial" not in result.stderr


def test_a_variable_overrules_the_trial():
    assert first_use(0, "aten").stdout == "aten\n"
    assert "cannot be launched" in first_use(BUGS["a failed launch"], "kernels").stderr
    assert 'TORCH_SAMPLED_CUDA must be "kernels" or "aten"' in first_use(0, "1").stderr
