"""Runs clang-tidy on every translation unit of some build folders, each kernel for one instruction set only."""

import json
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CLANG_TIDY = Path(sys.executable).with_name("clang-tidy")


def main() -> int:
    units = {}
    for build in reversed(sys.argv[1:]):
        for unit in json.loads(Path(build, "compile_commands.json").read_text()):
            if not unit["file"].endswith(".cu") and not re.search("CPU_CAPABILITY=(DEFAULT|AVX512)", unit["command"]):
                units[os.path.relpath(unit["file"], build) if "/Unity/" in unit["file"] else unit["file"]] = unit

    with tempfile.TemporaryDirectory() as database, ThreadPoolExecutor(os.cpu_count()) as pool:
        Path(database, "compile_commands.json").write_text(json.dumps(list(units.values())))

        def passes(unit: dict[str, str]) -> bool:
            # The commands are GCC's. Without -fopenmp, LibTorch's headers do not ask for GCC's omp.h.
            command = [str(CLANG_TIDY), "--quiet", "-p", database, "--extra-arg=-fno-openmp", unit["file"]]
            result = subprocess.run(command, capture_output=True, text=True)
            print(result.stdout + result.stderr if result.returncode else "", end="", flush=True)
            return result.returncode == 0

        failed = list(pool.map(passes, units.values())).count(False)
    print(f"clang-tidy: {len(units) - failed} of {len(units)} translation units are clean")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
