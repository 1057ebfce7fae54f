"""The language-model and recommender examples, run as a user runs them."""

import codecs
import re
import runpy
import sys

import pytest
from programs import ROOT, run

PROGRAM = ROOT / "build/examples/language_model"
QUICK = ["--embedding", 16, "--hidden", 16, "--batch", 256, "--no-compare", "--threads", 1]
read_histories = runpy.run_path(str(ROOT / "examples/recommender/histories.py"))["read_histories"]


def perplexities(output):
    return tuple(map(float, re.search(r"perplexity: ([\d.]+) \(unigram model: ([\d.]+)", output).groups()))


@pytest.fixture
def text(tmp_path):
    path = tmp_path / "text.txt"
    path.write_text((ROOT / "examples/data/austen.txt").read_text(encoding="utf-8")[:120_000], encoding="utf-8")
    return path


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
        ([text, "--sampler", "bigram", "--group-size", 8], "group_size"),
    ]:
        output = run(PROGRAM, *arguments, succeeds=False)
        assert message in output
        assert "Epoch" not in output


def test_the_tied_gru_learns_and_plots(tmp_path):
    output = run(sys.executable, ROOT / "examples/tied_gru.py", "--steps", 32, cwd=tmp_path)
    perplexities = re.findall(r"softmax: perplexity (\d+\.\d), from (\d+\.\d)", output)
    assert len(perplexities) == 2
    assert all(float(last) < 0.9 * float(first) for last, first in perplexities)
    assert (tmp_path / "tied_gru.png").stat().st_size > 5000


@pytest.mark.parametrize(
    "content",
    [
        b"1 5 6 7\n2 7 5 8 6\n",
        b"# Two users\n#1 5,6,7\n#2 7,5,8,6\n",
        b"sep=,\nPurchases,,\nuser,first,second\n1,5,6,7\n2,7,5,8,6\n",
        b"1,5,6,7,NaN\n2,7,5,8,6.0\n",
        b"1;5,6,7\n2;7,5,8,6\n",
        b"user,items\r\n1,5,6,7,\r\n\r\n2,7,5,8,6\r\n",
        codecs.BOM_UTF8 + b"1\t5\t6\t7\r2\t7\t5\t8\t6",
        'user_id;history\nann;"café b c"\nbob;"c cafe\u0301 d b"\n'.encode("utf-16"),
        b'A1,"x, 1",y,z\nB2,z,"x, 1",w,y\nC3,y\n',
    ],
)
def test_histories_in_every_form_read_alike(content, tmp_path):
    (tmp_path / "file").write_bytes(content)
    assert read_histories(tmp_path / "file") == ([[0, 1, 2], [2, 0, 3, 1]], 4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no user"),
        (b"1,5,6,7\n,5,6,7,8\n", "items but no user"),
        (b"1 caf\xe9 2 3", "--encoding"),
        (b"1\0 \0", "binary"),
        (b"1,5,4,99\n1,6,3,98\n", "two lines"),
    ],
)
def test_unreadable_histories_name_the_cause(content, message, tmp_path):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_histories(tmp_path / "file")


def test_the_recommender_learns_which_item_follows(tmp_path):
    lines = [" ".join(map(str, [user, *((user * 7 + i) % 300 for i in range(6))])) for user in range(600)]
    (tmp_path / "file").write_text("\n".join(lines))
    output = run(
        sys.executable, ROOT / "examples/recommender/train.py", tmp_path / "file", "--negatives", "full", "mixed"
    )
    recalls = [float(line.split()[1]) for line in output.splitlines()[-2:]]
    assert min(recalls) > 0.9
