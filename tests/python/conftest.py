import os
import tempfile
from pathlib import Path

import pytest
import torch
from other_kernels import CUDA, PORTABLE, cuda_on_host, on_the_cpu

# The compile caches do not notice a changed C++ backward, so each run gets its own.
_compile_cache = tempfile.TemporaryDirectory()
os.environ["TORCHINDUCTOR_CACHE_DIR"] = _compile_cache.name
# A faulty CUDA kernel must fail its tests, not give way to plain ATen.
os.environ.setdefault("TORCH_SAMPLED_CUDA", "kernels")
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # TRL would report each trainer that a test makes.

pytest.register_assert_rewrite("reference", "statistics_of_draws")

ROOT = Path(__file__).parents[2]


def pytest_addoption(parser):
    parser.addoption("--portable", action="store_true", help="give CPU tensors to the ops in plain ATen")
    parser.addoption("--cuda-on-host", action="store_true", help="give CPU tensors to the CUDA ops, run on fibers")


def pytest_configure(config):
    config.addinivalue_line("markers", "fused: needs the fused CPU kernels, so --portable and --cuda-on-host skip it")


def pytest_runtest_setup(item):
    if item.get_closest_marker("fused") and (item.config.option.portable or item.config.option.cuda_on_host):
        pytest.skip("needs the fused CPU kernels")


@pytest.fixture(scope="session", autouse=True)
def _kernels(pytestconfig):
    keys = [PORTABLE] if pytestconfig.option.portable else []
    if pytestconfig.option.cuda_on_host:
        cuda_on_host()
        keys = [CUDA, PORTABLE]
    with on_the_cpu(*keys):
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    if request.param == "cuda" and request.config.option.cuda_on_host:
        pytest.skip("the host has replaced the CUDA kernels")
    return torch.device(request.param)


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(scope="module")
def root():
    return ROOT
