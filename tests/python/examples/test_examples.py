"""The language-model examples, run as a user runs them."""

import re
import sys

import pytest
from programs import ROOT, run

PROGRAM = ROOT / "build/examples/language_model"
QUICK = ["--embedding", 16, "--hidden", 16, "--batch", 256, "--no-compare", "--threads", 1]


def perplexities(output):
    return tuple(map(float, re.search(r"perplexity: ([\d.]+) \(unigram model: ([\d.]+)", output).groups()))


@pytest.fixture
def text(tmp_path):
    path = tmp_path / "text.txt"
    path.write_text((ROOT / "examples/data/austen.txt").read_text(encoding="utf-8")[:120_000], encoding="utf-8")
    return path


@pytest.mark.slow
def test_the_default_run_beats_the_unigram_model():
    output = run(PROGRAM)
    ours, unigram = perplexities(output)
    assert ours < 0.6 * unigram
    assert all(part in output for part in ("full softmax", "Instruction set", "said mr. ..."))


@pytest.mark.parametrize(
    "flags",
    [["--loss", loss] for loss in ("importance", "nce", "negative-sampling", "full")]
    + [["--sampler", sampler, "--samples", 16] for sampler in ("trigram", "adaptive-bigram")],
    ids=lambda flags: flags[1],
)
def test_every_loss_learns_from_a_users_text(flags, text):
    ours, unigram = perplexities(run(PROGRAM, text, *QUICK, *flags))
    assert ours < 0.85 * unigram


def test_an_adaptive_sampler_may_learn_less_often(text):
    flags = [*QUICK, "--sampler", "adaptive", "--samples", 16]
    (always, unigram), (seldom, _) = (perplexities(run(PROGRAM, text, *flags, "--update-every", n)) for n in (1, 8))
    assert always != seldom < 0.85 * unigram


def test_a_resumed_run_equals_one_that_never_stopped(text, tmp_path):
    model, saved = [*QUICK, "--loss", "nce", "--context", 2], tmp_path / "model.pt"
    straight = run(PROGRAM, text, *model, "--epochs", 2)
    run(PROGRAM, text, *model, "--epochs", 1, "--save", saved)
    resumed = run(PROGRAM, text, "--batch", 256, "--no-compare", "--epochs", 1, "--resume", saved)
    assert perplexities(resumed) == perplexities(straight)
    assert resumed.splitlines()[-3:] == straight.splitlines()[-3:]
    assert "Give its files again" in run(PROGRAM, "--resume", saved, succeeds=False)
    assert "trained with --context 2" in run(PROGRAM, text, "--context", 3, "--resume", saved, succeeds=False)


def test_a_run_that_diverges_keeps_the_last_checkpoint(text, tmp_path):
    saved = tmp_path / "model.pt"
    run(PROGRAM, text, *QUICK, "--epochs", 1, "--save", saved)
    before = saved.read_bytes()
    assert "diverged" in run(PROGRAM, text, *QUICK, "--resume", saved, "--save", saved, "--lr", 1e6, succeeds=False)
    assert saved.read_bytes() == before


def test_a_stored_checkpoint_resumes(text):
    output = run(PROGRAM, text, "--resume", ROOT / "tests/data/checkpoints/0.1/language_model.pt", "--epochs", 0)
    ours, unigram = perplexities(output)
    assert ours < 0.9 * unigram


def test_a_stored_checkpoint_folds_its_text(text):
    resume = [PROGRAM, text, "--resume", ROOT / "tests/data/checkpoints/0.1/language_model.pt", "--epochs", 0]
    expected = perplexities(run(*resume))
    text.write_text(text.read_text(encoding="utf-8").replace("ss", "ß").replace("th", "t\u200ch"), encoding="utf-8")
    assert perplexities(run(*resume)) == expected


def test_bad_input_ends_with_its_cause(text, tmp_path):
    (tmp_path / "short.txt").write_text("Too short.")
    for arguments, message in [
        ([tmp_path / "missing.txt"], "missing.txt"),
        ([tmp_path / "short.txt"], "too short"),
        ([text, "--min-count", 10**6], "--min-count"),
        ([text, "--resume", text], "cannot resume"),
        ([text, "--save", tmp_path / "no" / "model.pt"], "model.pt"),
        ([text, "--save", text], "named twice"),
        (["--valid", text, "--save", text], "named twice"),
        (["--prompt", "it was", tmp_path / "short.txt"], "too short"),
        ([text, "--update-every", 8], "needs an adaptive"),
        ([text, "--sampler", "bigram", "--group-size", 8], "group_size"),
    ]:
        output = run(PROGRAM, *arguments, succeeds=False)
        assert message in output
        assert "Epoch" not in output


@pytest.mark.slow
def test_the_tied_gru_learns_and_plots(tmp_path):
    output = run(sys.executable, ROOT / "examples/tied_gru.py", "--steps", 32, cwd=tmp_path)
    perplexities = re.findall(r"softmax: perplexity (\d+\.\d), from (\d+\.\d)", output)
    assert len(perplexities) == 2
    assert all(float(last) < 0.9 * float(first) for last, first in perplexities)
    assert (tmp_path / "tied_gru.png").stat().st_size > 5000
