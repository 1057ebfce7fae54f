"""The language-model examples, run as a user runs them."""

import os
import random
import re
import resource
import subprocess
import sys

import pytest
from programs import ROOT, run

PROGRAM = ROOT / "build/examples/language_model"
QUICK = ["--embedding", 16, "--hidden", 16, "--batch", 256, "--no-compare", "--threads", 1]


def perplexities(output):
    return tuple(map(float, re.search(r"perplexity: ([\d.]+) \(unigram model: ([\d.]+)", output).groups()))


@pytest.fixture(autouse=True)
def one_start(monkeypatch):
    monkeypatch.setenv("GOMP_SPINCOUNT", "1000")  # Or the program starts a second time, to set that.


@pytest.fixture
def text(tmp_path):
    path = tmp_path / "text.txt"
    path.write_text((ROOT / "examples/data/austen.txt").read_text(encoding="utf-8")[:120_000], encoding="utf-8")
    return path


@pytest.fixture
def saved(text, tmp_path):
    run(PROGRAM, text, *QUICK, "--epochs", 1, "--valid-words", 500, "--save", tmp_path / "model.pt")
    return tmp_path / "model.pt"


@pytest.mark.slow
def test_the_default_run_beats_the_unigram_model():
    output = run(PROGRAM)
    ours, unigram = perplexities(output)
    assert ours < 0.6 * unigram
    assert all(part in output for part in ("loss: linear-cross-entropy", "Instruction set", "said mr. ..."))
    ours, full = map(float, re.findall(r"100 steps in .* perplexity (.*)", output))
    assert ours != full < 0.5 * unigram
    assert ours == pytest.approx(full, rel=0.03)


@pytest.mark.parametrize(("given", "spins"), [({}, "1000"), ({"OMP_WAIT_POLICY": "passive"}, "0")])
def test_idle_threads_spin_briefly_unless_the_user_says_otherwise(given, spins):
    output = run(PROGRAM, "--help", env={"OMP_DISPLAY_ENV": "verbose"} | given)
    assert re.findall(r"GOMP_SPINCOUNT = '(\d+)'", output)[-1] == spins


@pytest.mark.parametrize(
    "flags",
    [["--loss", loss] for loss in ("sampled-softmax", "importance", "nce", "negative-sampling", "full")]
    + [["--sampler", sampler, "--samples", 16] for sampler in ("trigram", "adaptive-bigram")],
    ids=lambda flags: flags[1],
)
def test_every_loss_learns_from_a_users_text(flags, text):
    ours, unigram = perplexities(run(PROGRAM, text, *QUICK, *flags))
    assert ours < 0.85 * unigram


def test_the_default_loss_learns_as_the_full_softmax_does_and_resumes(tmp_path):
    flags = ["--hidden", 32, "--min-count", 1, "--epoch-words", 100_000, "--valid-words", 5000, "--no-compare"]
    flags += ["--threads", 1]
    ours = [*flags, "--loss", "linear-cross-entropy"]
    output = run(PROGRAM, *ours, "--epochs", 2)
    classes, scored = map(int, re.search(r"(\d+) classes;.*?(\d+) classes scored", output, re.DOTALL).groups())
    assert scored < classes / 5
    full = perplexities(run(PROGRAM, *flags, "--loss", "full", "--epochs", 2))[0]
    assert perplexities(output)[0] < 1.03 * full
    run(PROGRAM, *ours, "--epochs", 1, "--save", tmp_path / "model.pt")
    resumed = run(PROGRAM, *ours, "--epochs", 1, "--resume", tmp_path / "model.pt")
    assert perplexities(resumed) == perplexities(output)


def test_an_adaptive_sampler_may_learn_less_often(text):
    flags = [*QUICK, "--sampler", "adaptive", "--samples", 16]
    (always, unigram), (seldom, _) = (perplexities(run(PROGRAM, text, *flags, "--update-every", n)) for n in (1, 8))
    assert always != seldom < 0.85 * unigram


def test_all_of_a_long_held_out_file_counts(tmp_path):
    easy, hard = "a b c d " * 10_000, " ".join(random.Random(0).choices("abcd", k=40_000))
    for name, words in {"train": easy, "easy": easy, "hard": hard, "both": easy + hard}.items():
        (tmp_path / name).write_text(words)

    def perplexity(*valid):
        return perplexities(run(PROGRAM, "train", *QUICK, "--epochs", 1, "--valid", *valid, cwd=tmp_path))[0]

    assert perplexity("both", "--valid-words", 40_000) == perplexity("easy") == 1
    assert 3 < perplexity("both") == pytest.approx(perplexity("hard") ** 0.5, rel=0.02)


@pytest.mark.parametrize(
    "flags",
    [
        "--loss nce --context 2 --lr 0.02 --seed 7 --samples 32 --group-size 0 --valid-words 500",
        "--group-size 16",
        "--loss importance --min-ess 5 --sampler adaptive --update-every 4 --valid held.txt held.txt --encoding utf-8",
    ],
    ids=["nce", "implied-loss", "adaptive"],
)
def test_a_resumed_run_keeps_its_flags_and_equals_one_that_never_stopped(flags, text, tmp_path):
    (tmp_path / "held.txt").write_text("It was a very good sort of house, and she was glad of it. " * 20)
    flags, saved = [*QUICK, *flags.split(), "--epoch-words", 5000], tmp_path / "model.pt"
    straight = run(PROGRAM, text, *flags, "--epochs", 3, cwd=tmp_path)
    run(PROGRAM, text, *flags, "--epochs", 1, "--save", saved, cwd=tmp_path)
    for _ in range(2):
        resumed = run(PROGRAM, text, "--no-compare", "--threads", 1, "--epochs", 1, "--resume", saved, "--save", saved)
    assert perplexities(resumed) == perplexities(straight)
    assert resumed.splitlines()[-3:] == straight.splitlines()[-3:]


def test_only_the_flags_of_training_may_change_in_a_resumed_run(text, saved):
    assert "with --lr 0.01," in run(PROGRAM, text, "--resume", saved, "--epochs", 0, "--lr", 0.01)
    for arguments, message in [
        ([], "Give its files again"),
        ([text, "--context", 2], "trained with --context 3"),
        ([text, "--min-count", 2], "trained with --min-count 3"),
        ([text, "--valid-words", 501], "would hold out words that"),
    ]:
        assert message in run(PROGRAM, *arguments, "--resume", saved, succeeds=False)


@pytest.mark.parametrize("lr", [30, 1e6])
def test_a_run_that_diverges_fails_and_keeps_the_last_checkpoint(lr, text, saved):
    before = saved.read_bytes()
    for flags in ([], ["--resume", saved, "--save", saved]):
        assert "diverged" in run(PROGRAM, text, *QUICK, "--lr", lr, *flags, succeeds=False)
    assert saved.read_bytes() == before


def test_a_write_that_fails_ends_with_its_cause_and_keeps_the_last_checkpoint(text, saved, tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    before, command = saved.read_bytes(), [PROGRAM, text, "--resume", saved, "--no-compare", "--epochs", "1"]
    assert "File too large" in run(*command, "--save", saved, succeeds=False, preexec_fn=limit_files)
    assert "No space left" in run(*command, "--save", "/dev/full", succeeds=False)
    assert saved.read_bytes() == before
    assert sorted(os.listdir(tmp_path)) == [saved.name, text.name]
    with open("/dev/full", "w") as full:
        assert subprocess.run(command, stdout=full).returncode == 1


@pytest.mark.parametrize("place", [0, 0.3, 0.6, 0.99])
def test_a_damaged_checkpoint_is_refused(place, text, saved):
    with saved.open("r+b") as file:
        file.seek(int(place * saved.stat().st_size))
        file.write(bytes(4096))
    assert "damaged" in run(PROGRAM, text, "--resume", saved, "--epochs", 0, succeeds=False)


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
    perplexities = re.findall(r": perplexity (\d+\.\d), from (\d+\.\d)", output)
    assert len(perplexities) == 2
    assert all(float(last) < 0.9 * float(first) for last, first in perplexities)
    assert (tmp_path / "tied_gru.png").stat().st_size > 5000
