"""The site that `make docs` builds. Its source folder is the whole checkout, so links work as they do in the files."""

import shutil
from pathlib import Path

from sphinx.application import Sphinx

ROOT = Path(__file__).parents[1]

CONTENTS = {
    "Start": ["install", "tutorial", "linear-cross-entropy", "choosing", "migrating"],
    "Tasks": ["libtorch", "losses", "word2vec", "fine-tuning", "recommenders", "language-model"],
    "Guides": ["routed-draw", "layers", "samplers", "tools", "devices", "distributed"],
    "Background": ["quality", "speed", "monte-carlo", "papers", "contributing", "../CHANGELOG"],
    "Reference": ["reference/python", "reference/cpp"],
}

project = html_title = "torch-sampled"
release = (ROOT / "version.txt").read_text().strip()
extensions = ["breathe", "myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "examples/data/README.md"]
exclude_patterns = [".*", "build*"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# Every name that a docstring refers to must exist. Types of other packages, and private ones, have no page here.
nitpicky = True
nitpick_ignore_regex = [("py:(class|obj|data|exc)", r"(?!torch_sampled\.[A-Z]|\w*(Loss|Sampler)$).*"), ("cpp:.*", ".*")]

autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "signature"
add_module_names = False
maximum_signature_line_length = 100
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

breathe_projects = {project: str(ROOT / "build/doxygen/xml")}
breathe_default_project = project
breathe_show_include = False
suppress_warnings = ["duplicate_declaration.cpp"]  # Each header opens the namespace again.

html_theme = "furo"
html_show_copyright = False
html_copy_source = False


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Keeps Sphinx's own markup out of the files, which are also read without it."""
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            entries = "".join(f"docs/{name}\n" for name in pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"
    elif page.startswith("examples/"):
        source[0] = "---\norphan: true\n---\n" + source[0]


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
