import os
import tempfile
import warnings
from pathlib import Path

import pytest
import simulated
import torch
import zoo
from other_kernels import CUDA, PORTABLE, cuda_on_host, on_the_cpu
from torch.utils._pytree import tree_map_only

# The compile caches do not notice a changed C++ backward, so each run gets its own.
_compile_cache = tempfile.TemporaryDirectory()
os.environ["TORCHINDUCTOR_CACHE_DIR"] = _compile_cache.name
# A faulty CUDA kernel must fail its tests, not give way to plain ATen.
os.environ.setdefault("TORCH_SAMPLED_CUDA", "kernels")
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # TRL would report each trainer that a test makes.

pytest.register_assert_rewrite("reference", "statistics_of_draws")

ROOT = Path(__file__).parents[2]
FOR_DEVICES = ["devices", "functional", "layers", "optim", "samplers", "backends/test_op_devices.py"]


def pytest_addoption(parser):
    parser.addoption("--portable", action="store_true", help="give CPU tensors to the ops in plain ATen")
    parser.addoption("--cuda-on-host", action="store_true", help="give CPU tensors to the CUDA ops, run on fibers")
    parser.addoption("--device", choices=["cpu", "cuda", "sim"], default="cpu", help="sim is tests/device's")


def pytest_configure(config):
    config.addinivalue_line("markers", "fused: needs the fused CPU kernels, so --portable and --cuda-on-host skip it")
    config.addinivalue_line(
        "markers", "cpu: is about the CPU, or would end in a GPU's assert, so --device leaves it out"
    )
    config.addinivalue_line("markers", "unsimulated: needs what the simulated device lacks, or takes long on it")
    if config.option.device != "cpu" and config.args_source != config.ArgsSource.ARGS:
        config.args = [str(Path(__file__).parent / name) for name in FOR_DEVICES]
    if config.option.device == "sim":
        simulated.start()


def pytest_ignore_collect(collection_path, config):
    # These need other packages or the C++ tests, which a GPU machine may lack.
    return (config.option.device != "cpu" and collection_path.stem in ("test_other_packages", "test_twins")) or None


def pytest_collection_modifyitems(config, items):
    if config.option.device != "cpu":
        markers = ["cpu", "fused", "slow", *["unsimulated"] * (config.option.device == "sim")]
        left_out = {item for item in items if any(map(item.get_closest_marker, markers))}
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]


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


def _device_of(config):
    # The simulated one is not the current device of its type, so that a lost index shows.
    return torch.device({"cuda": "cuda:0", "sim": "sim:1"}.get(config.option.device, "cpu"))


@pytest.fixture
def device(pytestconfig):
    """For a test that moves its tensors itself."""
    return _device_of(pytestconfig)


@pytest.fixture(autouse=True)
def _on_the_device(request):
    """Any other test has it as torch's default device, and finds its module's tensors there."""
    device = _device_of(request.config)
    if device.type == "cpu" or "device" in request.fixturenames:
        yield
        return
    from reference import Problem  # At the top it would come before the rewriting of its asserts.

    movable = torch.Tensor | Problem
    with pytest.MonkeyPatch.context() as patch, device:
        for module in (zoo, request.module):
            for name, value in list(vars(module).items()):
                if name.isupper() and isinstance(value, movable | tuple):
                    patch.setattr(module, name, tree_map_only(movable, lambda each: each.to(device), value))
        yield


@pytest.fixture(autouse=True)
def _no_device_assert(pytestconfig):
    yield
    if pytestconfig.option.device == "sim":
        assert not simulated.take("fault"), "On a GPU this would fail all later tests. Mark the test `cpu`."


@pytest.fixture
def sim(device):
    if device.type != "sim":
        pytest.skip("needs --device=sim")
    return device


@pytest.fixture
def warned(recwarn, capfd):
    """Gives the warnings since its last call, as one text. Torch 2.11 only prints those of an op."""

    def since_last_call():
        raised = [str(recwarn.pop().message) for _ in range(len(recwarn))]
        return "\n".join([*raised, *(line for line in capfd.readouterr().err.splitlines() if "Warning: " in line)])

    warnings.simplefilter("always")
    return since_last_call


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(scope="module")
def root():
    return ROOT
