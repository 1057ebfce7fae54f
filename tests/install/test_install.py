"""The package installs from a wheel, a source distribution and a git URL, and works outside the checkout."""

import gzip
import os
import re
import shutil
import sys
from pathlib import Path

import pytest
import torch
from programs import ROOT, assert_snippet_trained, readme_snippet, run

import torch_sampled as ts

# Compiles each copy of the sources as if torch were in its own .venv, so that ccache serves what `make` built.
LAUNCHER = f"""#!/usr/bin/env bash
export CCACHE_BASEDIR=${{PWD%/*}}
ln -sfn {sys.prefix} "$CCACHE_BASEDIR/.venv" 2>/dev/null
exec ccache "${{@//'{sys.prefix}'/$CCACHE_BASEDIR/.venv}}"
"""
CHECK_CONTENTS = """
from pathlib import Path
import torch_sampled as ts
prefix = Path(ts.cmake_prefix_path)
assert prefix.parent == Path.cwd(), prefix
for name in ["py.typed", "include/sampled/sampled.h", "lib/cmake/TorchSampled/TorchSampledConfig.cmake"]:
    assert (prefix / name).is_file(), name
"""


@pytest.fixture
def checkout(tmp_path):
    """A repository of the sources as they stand."""
    copy = tmp_path / "checkout"
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run("git", *command, cwd=copy)
    return copy


@pytest.fixture
def pip(tmp_path):
    launcher = tmp_path / "launcher"
    launcher.write_text(LAUNCHER)
    launcher.chmod(0o755)
    # As on a system that has only a compiler, CMake and torch.
    missing = " ".join(f"-DCMAKE_DISABLE_FIND_PACKAGE_{name}=ON" for name in ("ICU", "CLI11"))
    environment = os.environ | {"CMAKE_ARGS": f"-DCMAKE_CXX_COMPILER_LAUNCHER={launcher} -DSAMPLED_CUDA=OFF {missing}"}
    options = ["--no-build-isolation", "--no-deps", "--no-index", "--no-cache-dir"]
    return lambda *command: run(sys.executable, "-m", "pip", *command, *options, env=environment, cwd=tmp_path)


def assert_installs(pip, requirement, site):
    pip("install", "--target", site, requirement)
    assert_snippet_trained(run(sys.executable, "-c", CHECK_CONTENTS + readme_snippet("Python"), cwd=site))
    for binary in ("lib/libsampled.so", "bin/word2vec"):
        paths = re.search(r"path: \[(.*)]", run("readelf", "--dynamic", site / "torch_sampled" / binary))[1]
        assert all(path.startswith("$ORIGIN") for path in paths.split(":"))
    assert "Unicode, Inc." in next(site.glob("*.dist-info/licenses/**/ICU.txt")).read_text(encoding="utf-8")
    command, environment = site / "bin/word2vec", os.environ | {"PYTHONPATH": str(site)}
    assert_command_trains(command, env=environment)
    (site / "text").write_text("café thé\n" * 9, encoding="utf-8")
    flags = ["--train", site / "text", "--sample", 0, "--output", site / "vectors.gz"]
    assert "needs ICU" in run(command, *flags, env=environment, succeeds=False)
    run(command, *flags, "--tokenize", "whitespace", env=environment)
    assert "café".encode() in gzip.decompress((site / "vectors.gz").read_bytes())


def assert_command_trains(command, **options):
    text = ROOT / "examples/data/austen.txt"
    assert "evening" in run(command, "--train", text, "--threads", 1, "--neighbours", "morning", **options)
    assert "give a text with --train" in run(command, succeeds=False, **options)


def test_a_source_distribution_gives_a_wheel_that_installs(checkout, pip, tmp_path):
    run(sys.executable, "-c", "from setuptools import build_meta; build_meta.build_sdist('..')", cwd=checkout)
    shutil.rmtree(checkout)
    pip("wheel", next(tmp_path.glob("*.tar.gz")))
    assert_installs(pip, next(tmp_path.glob("*.whl")), tmp_path / "site")


def test_a_git_url_installs(checkout, pip, tmp_path):
    assert_installs(pip, f"git+{checkout.as_uri()}", tmp_path / "site")


def test_cmake_installs_the_command(tmp_path):
    run("cmake", "--install", ROOT / "build", "--prefix", tmp_path)
    assert_command_trains(tmp_path / "bin/word2vec")


def test_a_program_that_links_the_library_loads_an_aotinductor_package(tmp_path):
    layer = ts.SampledSoftmaxLoss(4, ts.UniformSampler(50)).eval().requires_grad_(False)
    batch = torch.ones(3, 4), torch.arange(3)
    package = str(tmp_path / "model.pt2")
    torch._inductor.aoti_compile_and_package(torch.export.export(layer, batch), package_path=package)

    project = shutil.copytree(ROOT / "tests/consumer", tmp_path / "project")
    (project / "main.cpp").touch()
    run("cmake", project, f"-DCMAKE_PREFIX_PATH={ts.cmake_prefix_path};{torch.utils.cmake_prefix_path}", cwd=project)
    run("cmake", "--build", project, "--target", "load_package")
    assert float(run(project / "load_package", package).split()[-1]) == pytest.approx(layer(*batch).item(), rel=1e-4)


def test_a_build_without_torch_says_what_to_type(checkout):
    hide_torch = "import runpy, sys; sys.modules['torch'] = None; runpy.run_path('setup.py')"
    assert "pip install torch" in run(sys.executable, "-c", hide_torch, cwd=Path(checkout), succeeds=False)
