"""The code in the README, the docs and the docstrings runs."""

import ast
import doctest
import re
import shutil
import sys
from pathlib import Path

import pytest
import torch
from programs import ROOT, assert_snippet_trained, run, snippets

import torch_sampled as ts


def test_the_python_snippet_trains(capsys):
    exec(snippets("README.md", "python")[0], {})
    assert_snippet_trained(capsys.readouterr().out)


@pytest.mark.slow
def test_the_cpp_snippet_trains_in_a_separate_project_without_python(tmp_path):
    run("cmake", "--install", ROOT / "build", "--prefix", tmp_path / "prefix")
    project = shutil.copytree(ROOT / "tests/consumer", tmp_path / "project")
    (project / "main.cpp").write_text(snippets("README.md", "cpp")[0])
    run("cmake", project, f"-DCMAKE_PREFIX_PATH={tmp_path / 'prefix'};{torch.utils.cmake_prefix_path}", cwd=project)
    run("cmake", "--build", project)
    assert_snippet_trained(run(project / "consumer"))
    assert "python" not in " ".join(line.split()[0] for line in run("ldd", project / "consumer").splitlines())


@pytest.mark.slow
def test_the_tutorials_sampled_models_learn_as_the_plain_one_does(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("".join(snippets("docs/tutorial.md", "python")), {})
    output = capsys.readouterr().out
    plain, dense, sparse = map(int, re.findall(r"perplexity (\d+)", output))
    assert plain < 600
    assert [dense, sparse] == pytest.approx([plain, plain], rel=0.05)
    assert "'be'" in output


@pytest.mark.slow
def test_the_tutorials_cpp_trains_against_the_python_package(tmp_path):
    for name, language in {"main.cpp": "cpp", "CMakeLists.txt": "cmake"}.items():
        (tmp_path / name).write_text(snippets("docs/tutorial.md", language)[0])
    commands = f'python() {{ "{sys.executable}" "$@"; }}\n' + snippets("docs/tutorial.md", "sh")[0]
    before, after = map(float, run("bash", "-ec", commands, cwd=tmp_path).split()[-3::2])
    assert before > 9 and after < 1


@pytest.mark.parametrize(
    "page", ["layers.md", "linear-cross-entropy.md", "losses.md", "migrating.md", "recommenders.md", "samplers.md"]
)
def test_a_pages_python_runs(page):
    names = {}
    for snippet in snippets(f"docs/{page}", "python"):
        exec(snippet, names)
    assert names["loss"].isfinite().all()


def test_the_word_vectors_of_the_docs_train(monkeypatch, capsys, set_threads):
    set_threads(1)  # Threads update without locks, so only one gives the same vectors each time.
    monkeypatch.chdir(ROOT)
    exec(snippets("docs/word2vec.md", "python")[0], names := {})
    assert names["model"]["sister"].shape == (100,)
    assert "brother" in capsys.readouterr().out


def test_the_losses_built_on_scores_equal_their_definitions():
    names = {}
    for snippet in snippets("docs/losses.md", "python"):
        exec(snippet, names)
    scores = names["input"] @ names["weight"].T
    own = scores.gather(1, names["target"][:, None])
    others = scores.gather(1, names["drawn"].samples.repeat_interleave(128, 0))
    hardness = (others.exp() / others.exp().sum(1, keepdim=True)).detach()
    for name, expected in {
        "bpr": (others - own).exp().log1p().mean(),
        "margin": torch.nn.functional.margin_ranking_loss(own.expand_as(others), others, torch.ones_like(others), 1.0),
        "adversarial": ((-own[:, 0]).exp().log1p() + (hardness * others.exp().log1p()).sum(1)).mean(),
    }.items():
        gradients = (
            torch.autograd.grad(x, names["weight"], retain_graph=True)[0].to_dense() for x in (names[name], expected)
        )
        torch.testing.assert_close(names[name], expected)
        torch.testing.assert_close(*gradients)


def docstring_examples():
    # Public classes claim the package as their module, so doctest's own search would miss their methods.
    for source in sorted(Path(ts.__file__).parent.rglob("*.py")):
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                text = ast.get_docstring(node) or ""
                if ">>>" in text:
                    yield pytest.param(text, id=getattr(node, "name", source.stem))


@pytest.mark.parametrize("text", list(docstring_examples()))
def test_a_docstrings_example_gives_what_it_shows(text, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "example", None, None))
    assert result.attempted and not result.failed


def test_the_reference_lists_everything_public():
    listed = re.findall(
        r"^\.\. \w+:: (?:torch_sampled\.)?(\w+)$", (ROOT / "docs/reference/python.rst").read_text(), re.M
    )
    assert set(ts.__all__) <= set(listed)
    headers = {header.name for header in (ROOT / "csrc/include/sampled").glob("*.h")} - {"macros.h", "sampled.h"}
    assert headers == set(re.findall(r"doxygenfile:: (.*)", (ROOT / "docs/reference/cpp.rst").read_text()))


def test_a_package_built_for_another_torch_says_how_to_rebuild(tmp_path):
    package = shutil.copytree(
        Path(ts.__file__).parent, tmp_path / "torch_sampled", ignore=shutil.ignore_patterns("*.so")
    )
    (package / "_version.py").write_text('version = "0"\ntorch_version = "1.2.3"\n')
    output = run(sys.executable, "-c", "import torch_sampled", cwd=tmp_path, succeeds=False)
    assert all(part in output for part in ("ImportError", "1.2.3", torch.__version__, "pip install"))
