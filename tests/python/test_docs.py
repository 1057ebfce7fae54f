"""The code in the README, the docs and the docstrings runs."""

import ast
import doctest
import re
import shutil
import sys
from pathlib import Path

import pytest
import torch
from programs import ROOT, assert_snippet_trained, readme_snippet, run, snippets
from torch.utils.checkpoint import checkpoint

import torch_sampled as ts


@pytest.mark.parametrize(
    ("heading", "scores", "target"),
    [("Python", "head(trunk(text[:-1]))", "text[1:]"), ("torch.ops", "hidden @ weight.T", "target")],
)
def test_the_readmes_loss_falls(heading, scores, target, capsys):
    exec(readme_snippet(heading), names := {})
    assert_snippet_trained(output := capsys.readouterr().out)
    with torch.no_grad():
        true = torch.nn.functional.cross_entropy(eval(scores, names), eval(target, names))
    assert true < float(output.split()[-2])


def test_the_readmes_word_vectors_learn(monkeypatch, capsys, set_threads):
    set_threads(1)  # Threads update without locks, so only one gives the same vectors each time.
    monkeypatch.chdir(ROOT)
    exec(readme_snippet("Word vectors"), {})
    neighbours, losses = capsys.readouterr().out.splitlines()
    first, *_, last = map(float, losses.split())
    assert last < 0.9 * first
    assert "brother" in neighbours


@pytest.mark.slow
def test_the_cpp_snippet_trains_in_a_separate_project_without_python(tmp_path):
    run("cmake", "--install", ROOT / "build", "--prefix", tmp_path / "prefix")
    project = shutil.copytree(ROOT / "tests/consumer", tmp_path / "project")
    (project / "main.cpp").write_text(readme_snippet("LibTorch"))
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


def follow_the_libtorch_guide(folder, example="libtorch", program="next_word"):
    """Copies an example out of the checkout, builds it against the Python package, and returns what it prints."""
    commands = snippets("docs/libtorch.md", "sh")[0].replace("libtorch", example).replace("next_word", program)
    return run("bash", "-ec", f'checkout="{ROOT}"; python() {{ "{sys.executable}" "$@"; }}\n{commands}', cwd=folder)


@pytest.mark.slow
def test_a_copy_of_the_libtorch_example_learns_from_a_part_of_the_classes(tmp_path):
    reports = re.findall(r"scored (\d+)%.* held-out loss (.*)", follow_the_libtorch_guide(tmp_path))
    assert float(reports[0][1]) > 9 and float(reports[-1][1]) < 6.7
    assert int(reports[-1][0]) < 20


@pytest.mark.slow
def test_a_copy_of_the_word2vec_example_learns(tmp_path):
    output = follow_the_libtorch_guide(tmp_path, "word2vec", "skip_gram")
    first, last = map(float, re.findall(r"epoch \d: loss (.*)", output))
    assert last < first
    assert re.search(r"^three: .*\bfour\b", output, re.M)


@pytest.mark.parametrize(
    "page", ["layers.md", "linear-cross-entropy.md", "losses.md", "migrating.md", "recommenders.md", "samplers.md"]
)
def test_a_pages_python_runs(page):
    names = {}
    for snippet in snippets(f"docs/{page}", "python"):
        exec(snippet, names)
    assert names["loss"].isfinite().all()


def test_the_losses_built_on_scores_equal_their_definitions():
    names = {}
    for snippet in snippets("docs/losses.md", "python"):
        exec(snippet, names)
    scores = names["input"] @ names["weight"].T
    own = scores.gather(1, names["target"][:, None])
    others = scores.gather(1, names["drawn"].samples.repeat_interleave(128, 0))
    for name, expected in {
        "bpr": (others - own).exp().log1p().mean(),
        "margin": torch.nn.functional.margin_ranking_loss(own.expand_as(others), others, torch.ones_like(others), 1.0),
    }.items():
        gradients = (
            torch.autograd.grad(x, names["weight"], retain_graph=True)[0].to_dense() for x in (names[name], expected)
        )
        torch.testing.assert_close(names[name], expected)
        torch.testing.assert_close(*gradients)


def test_checkpointing_repeats_a_draw_from_a_generator_only_if_it_is_made_outside():
    head, generator = ts.SampledSoftmaxLoss(8, ts.UniformSampler(1000), 16), torch.Generator()
    input, target = torch.randn(32, 8, requires_grad=True), torch.randint(1000, (32,))

    def gradient(loss):
        return torch.autograd.grad(loss, input)[0]

    generator.manual_seed(0)
    first, second = (gradient(head(input, target, generator=generator)) for _ in range(2))
    assert not first.equal(second)
    inside = checkpoint(head, input, target, generator=generator.manual_seed(0), use_reentrant=False)
    assert gradient(inside).equal(second)
    drawn = head.sampler(target, 16, generator=generator.manual_seed(0))
    assert gradient(checkpoint(head, input, target, drawn, use_reentrant=False)).equal(first)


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
