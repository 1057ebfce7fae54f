"""The check of the includes that `make lint` runs finds what it looks for."""

import json
import runpy

from programs import ROOT

SCRIPT = runpy.run_path(ROOT / "scripts/includes.py")


def test_an_include_against_the_direction_is_found(tmp_path):
    for name, included in {"core/a.h": "ops/b.h", "ops/b.h": "core/a.h"}.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(f'#include "{included}"\n')
    assert SCRIPT["wrong_way"](tmp_path) == ["core/a.h may not include ops/b.h"]


def test_a_source_that_leans_on_its_neighbour_is_found(tmp_path):
    (tmp_path / "a.cpp").write_text("int first = 1;\n")
    (tmp_path / "b.cpp").write_text("int second = first;\n")
    unit = tmp_path / "csrc/Unity/unit.cxx"
    unit.parent.mkdir(parents=True)
    unit.write_text('#include "a.cpp"\n#include "b.cpp"\n')
    (tmp_path / "compile_commands.json").write_text(json.dumps([{"file": str(unit), "command": "c++ -o unit.o"}]))
    assert [fault.split()[0] for fault in SCRIPT["not_alone"](tmp_path)] == ["b.cpp"]
