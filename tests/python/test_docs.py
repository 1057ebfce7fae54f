"""The code in the README and the docs runs."""

import re
import shutil
import sys
from pathlib import Path

import pytest
import torch
from programs import ROOT, assert_snippet_trained, run, snippets

import torch_sampled as ts
import torch_sampled.distributed


def test_the_python_snippet_trains(capsys):
    exec(snippets("README.md", "python")[0], {})
    assert_snippet_trained(capsys.readouterr().out)


def test_the_cpp_snippet_trains_in_a_separate_project_without_python(tmp_path):
    run("cmake", "--install", ROOT / "build", "--prefix", tmp_path / "prefix")
    project = shutil.copytree(ROOT / "tests/consumer", tmp_path / "project")
    (project / "main.cpp").write_text(snippets("README.md", "cpp")[0])
    run("cmake", project, f"-DCMAKE_PREFIX_PATH={tmp_path / 'prefix'};{torch.utils.cmake_prefix_path}", cwd=project)
    run("cmake", "--build", project)
    assert_snippet_trained(run(project / "consumer"))
    assert "python" not in " ".join(line.split()[0] for line in run("ldd", project / "consumer").splitlines())


@pytest.mark.parametrize("page", ["migrating.md", "recommenders.md", "losses.md"])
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


def test_the_reference_names_everything_public():
    text = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    modules = (ts, ts.functional, ts.hf, ts.optim, ts.monte_carlo, ts.word2vec, torch_sampled.distributed)
    assert [name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", text)] == []


def test_a_package_built_for_another_torch_says_how_to_rebuild(tmp_path):
    package = shutil.copytree(
        Path(ts.__file__).parent, tmp_path / "torch_sampled", ignore=shutil.ignore_patterns("*.so")
    )
    (package / "_version.py").write_text('version = "0"\ntorch_version = "1.2.3"\n')
    output = run(sys.executable, "-c", "import torch_sampled", cwd=tmp_path, succeeds=False)
    assert all(part in output for part in ("ImportError", "1.2.3", torch.__version__, "pip install"))
