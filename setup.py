"""Drives CMake, which installs the library, its headers, its CMake package and word2vec into the package."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

try:
    import torch
except ModuleNotFoundError:
    sys.exit(
        "torch-sampled is compiled against the torch that will run it, and none is visible. Type:\n\n"
        "    pip install torch 'setuptools>=77'\n"
        "    pip install --no-build-isolation .    # or the archive or URL that you gave\n"
    )

ROOT = Path(__file__).parent.resolve()


class CMakeBuild(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if shutil.which("cmake") is None:
            sys.exit("torch-sampled needs CMake to build. Type: pip install cmake ninja")
        build = str(ROOT / "build-wheel")
        options = [
            "-ULibTorch_*",  # What an earlier build found may be another torch.
            f"-DLibTorch_ROOT={Path(torch.__file__).parent}",
            f"-DPython_EXECUTABLE={sys.executable}",
            "-DSAMPLED_BUILD_PYTHON=ON",
            "-DSAMPLED_BUILD_WHEEL=ON",
            *(["-GNinja"] if shutil.which("ninja") else []),
            *shlex.split(os.environ.get("CMAKE_ARGS", "")),
        ]
        # A compiler that reads LibTorch's headers takes over a gigabyte.
        jobs = os.environ.get("MAX_JOBS", str(min(os.cpu_count() or 1, 8)))
        package = ROOT / "torch_ext" / "torch_sampled" if self.editable_mode else Path(self.build_lib) / "torch_sampled"
        subprocess.run(["cmake", "-S", str(ROOT), "-B", build, *options], check=True)
        subprocess.run(["cmake", "--build", build, "--parallel", jobs], check=True)
        subprocess.run(["cmake", "--install", build, "--prefix", str(package.resolve())], check=True)

    def copy_extensions_to_source(self) -> None:
        """CMake has already put them there."""


setup(
    packages=find_packages("torch_ext"),
    package_dir={"": "torch_ext"},
    package_data={"torch_sampled": ["py.typed"]},
    scripts=["scripts/word2vec"],
    include_package_data=False,
    ext_modules=[Extension("torch_sampled._C", sources=[])],
    cmdclass={"build_ext": CMakeBuild},
    # A wheel fits only the torch that built it; a source distribution fits the whole range.
    install_requires=["torch>=2.11" if "sdist" in sys.argv else "torch=={}.{}.*".format(*torch.__version__.split("."))],
)
