"""What a program gets by linking sampled::sampled, and the builds that are refused."""

import shutil
from pathlib import Path

import pytest
import torch
from programs import ROOT, run

import torch_sampled as ts

TORCH, PACKAGE = Path(torch.__file__).parent, Path(ts.__file__).parent


@pytest.fixture
def project(tmp_path):
    folder = shutil.copytree(ROOT / "tests/consumer", tmp_path / "project")
    (folder / "main.cpp").touch()
    return folder


@pytest.fixture
def torch_without_cuda(tmp_path):
    (tmp_path / "torch/lib").mkdir(parents=True)
    for part in ("include", "lib/libc10.so", "lib/libtorch_cpu.so", "lib/libtorch.so"):
        (tmp_path / "torch" / part).symlink_to(TORCH / part)
    return f"-DLibTorch_ROOT={tmp_path / 'torch'}"


def refusal(*arguments):
    return " ".join(run("cmake", *arguments, succeeds=False).split())


@pytest.mark.slow
def test_a_program_has_cuda_tensors_if_torch_does(project):
    run("cmake", "-S", project, "-B", project, f"-DCMAKE_PREFIX_PATH={PACKAGE};{TORCH}")
    run("cmake", "--build", project, "--target", "has_cuda")
    assert int(run(project / "has_cuda")) == (torch.version.cuda is not None)


def test_the_cuda_kernels_are_not_built_against_a_torch_without_cuda(torch_without_cuda, tmp_path):
    message = refusal("-S", ROOT, "-B", tmp_path / "build", torch_without_cuda, "-DSAMPLED_CUDA=ON")
    assert "SAMPLED_CUDA is ON, but the torch in" in message and "is built without CUDA" in message


@pytest.mark.parametrize("kernels", ["OFF", "ON"])
def test_a_library_with_them_is_not_linked_against_one(kernels, torch_without_cuda, project, tmp_path):
    prefix = tmp_path / "prefix"
    config = shutil.copytree(PACKAGE / "lib/cmake", prefix / "lib/cmake") / "TorchSampled/TorchSampledConfig.cmake"
    for part in ("include", "lib/libsampled.so"):
        (prefix / part).symlink_to(PACKAGE / part)
    config.write_text(
        config.read_text().replace("_WITH_CUDA ON", "_WITH_CUDA OFF").replace("CUDA OFF)", f"CUDA {kernels})")
    )
    arguments = "-S", project, "-B", project, f"-DCMAKE_PREFIX_PATH={prefix}", torch_without_cuda
    if kernels == "ON":
        assert "It has CUDA kernels, but the torch in" in refusal(*arguments)
    else:
        run("cmake", *arguments)
