"""The check of the imports that `make lint` runs finds what it looks for."""

import runpy

import pytest
from programs import ROOT

SCRIPT = runpy.run_path(ROOT / "scripts/imports.py")
CIRCLE = ["These import each other in a circle: package.hf.a, package.hf.b"]


@pytest.mark.parametrize(
    ("name", "source", "faults"),
    [
        ("hf/b.py", "import os\nfrom package import functional, _ops", []),
        ("hf/b.py", "if TYPE_CHECKING:\n    from package.hf.a import A", []),
        ("hf/b.py", "from package.hf.a import A", CIRCLE),
        ("hf/b.py", "from package.hf import a", CIRCLE),
        ("hf/b.py", "from . import a", CIRCLE),
        ("hf/b.py", "def late():\n    import package.hf.a", CIRCLE),
        ("functional/c.py", "from ..hf.b import B", ["package.functional.c may not import package.hf.b"]),
        ("functional/c.py", "from package import Layer", ["package.functional.c may not import package"]),
        ("new/c.py", "from package import functional", ["package.new.c may not import package.functional"]),
    ],
)
def test_circles_and_imports_against_the_direction_are_found(name, source, faults, tmp_path):
    files = dict.fromkeys(["__init__.py", "_ops.py", "functional/__init__.py", "hf/b.py"], "")
    for path, text in (files | {"hf/a.py": "from package.hf.b import B", name: source}).items():
        (file := tmp_path / "package" / path).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    assert SCRIPT["wrong_way"](tmp_path / "package") == faults
