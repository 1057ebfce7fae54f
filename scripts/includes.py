"""Checks that the includes of csrc run one way, and that each source of a unity build also compiles alone."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CSRC = Path(__file__).parents[1] / "csrc"

# What each folder may include besides itself and the public headers.
BELOW = {
    "include": [],
    "core": [],
    "monte_carlo": [],
    "backends/aten": ["core"],
    "backends/cpu": ["core"],
    "backends/cuda": ["core", "backends/aten"],
    "ops": ["core", "backends/aten", "backends/cpu"],
    "nn": ["core", "ops"],
    "word2vec": ["core", "backends/cpu", "ops"],
    "python": ["word2vec"],
}


def wrong_way(root: Path) -> list[str]:
    faults = []
    for path in sorted(root.rglob("*")):
        name = path.relative_to(root).as_posix()
        if path.suffix in (".h", ".cpp", ".cu", ".cuh"):
            own = next((folder for folder in BELOW if name.startswith(f"{folder}/")), None)
            allowed = tuple(f"{folder}/" for folder in (own, *BELOW[own])) if own else ()
            included = re.findall(r'^#include "(.*)"', path.read_text(), re.MULTILINE)
            faults += [f"{name} may not include {other}" for other in included if not other.startswith(allowed)]
    return faults


def not_alone(build: Path) -> list[str]:
    commands: dict[str, list[str]] = {}
    for unit in json.loads((build / "compile_commands.json").read_text()):
        if "/Unity/" in unit["file"] and "/csrc/" in unit["file"]:
            flags = shlex.split(unit["command"].partition(" -o ")[0])
            for source in re.findall(r'#include "(.*)"', Path(unit["file"]).read_text()):
                commands.setdefault(source, [*filter(None, [shutil.which("ccache")]), *flags, "-fsyntax-only", source])

    def errors(command: list[str]) -> str:
        result = subprocess.run(command, cwd=build, capture_output=True, text=True)
        return f"{command[-1]} does not compile alone:\n{result.stderr}" if result.returncode else ""

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(filter(None, pool.map(errors, commands.values())))


if __name__ == "__main__":
    sys.exit("\n".join(wrong_way(CSRC) or not_alone(Path(sys.argv[1]))) or None)
