"""Checks that the imports of the Python package run one way: from each folder to those below it, and in no circle."""

import ast
import graphlib
import sys
from collections.abc import Iterator
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torch_ext" / "torch_sampled"

# What each folder may import besides itself and the private modules at the top of the package.
BELOW = {
    "_compat": [],
    "functional": ["_compat"],
    "_samplers": ["_compat", "functional"],
    "_layers": ["_compat", "functional", "_samplers"],
    "distributed": ["_compat", "functional", "_samplers", "_layers"],
    "hf": ["_compat", "functional"],
    "word2vec": [],
}


def statements(node: ast.AST) -> Iterator[ast.AST]:
    """All that can run, also within functions."""
    yield node
    for_types = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
    for child in node.orelse if isinstance(node, ast.If) and for_types else ast.iter_child_nodes(node):
        yield from statements(child)


def imports(root: Path) -> dict[str, set[str]]:
    """The package's modules, and those of them that each imports."""
    files = {".".join(path.relative_to(root.parent).with_suffix("").parts): path for path in root.rglob("*.py")}
    graph: dict[str, set[str]] = {name.removesuffix(".__init__"): set() for name in files}
    for name, path in files.items():
        found = graph[name.removesuffix(".__init__")]
        for node in statements(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found.update(alias.name for alias in node.names if alias.name in graph)
            elif isinstance(node, ast.ImportFrom):
                source = ".".join(filter(None, [*name.split(".")[: -node.level], node.module]))
                members = (f"{source}.{alias.name}" for alias in node.names)
                found.update({member if member in graph else source for member in members} & graph.keys())
    return graph


def wrong_way(root: Path) -> list[str]:
    graph, faults = imports(root), []
    for name, others in sorted(graph.items()):
        own = f"{name}.".split(".")[1]
        for other in sorted(others):
            part = f"{other}.".split(".")[1]
            is_shared = part.startswith("_") and not (root / part).is_dir()
            if (root / own).is_dir() and own and part not in (own, *BELOW.get(own, [])) and not is_shared:
                faults.append(f"{name} may not import {other}")
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        faults.append("These import each other in a circle: " + ", ".join(sorted(set(error.args[1]))))
    return faults


if __name__ == "__main__":
    sys.exit("\n".join(wrong_way(PACKAGE)) or None)
