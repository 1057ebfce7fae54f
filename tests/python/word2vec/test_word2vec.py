"""Runs build/examples/word2vec as a user would."""

import collections
import gzip
import os
import random
import re
import resource
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

TOOL = Path(__file__).resolve().parents[3] / "build/examples/word2vec"
TOPICS = [[f"{topic}{i}" for i in range(12)] for topic in ("café", "tea", "milk", "wine")]
TRAIN = ["--train", "text", "--size", "20", "--sample", "0", "--threads", "1"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds a text whose lines each keep to one topic, and vectors trained on it in both formats."""
    folder = tmp_path_factory.mktemp("word2vec")
    choice = random.Random(0)
    lines = [" ".join(choice.choices(choice.choice(TOPICS), k=3)) for _ in range(8000)]
    (folder / "text").write_text("\n".join([*lines, "rare"]), encoding="utf-8")
    run(folder, *TRAIN, "--output", "vectors.txt", "--save-vocab", "vocab")
    run(folder, *TRAIN, "--output", "vectors.bin", "--binary")
    return folder


def run(folder, *arguments, succeeds=True, **options):
    result = subprocess.run([TOOL, *arguments], cwd=folder, capture_output=True, encoding="utf-8", **options)
    assert result.returncode >= 0 and (result.returncode == 0) == succeeds, result.stderr
    return result


def read_vectors(path):
    header, *lines = (line.split(" ") for line in path.read_text(encoding="utf-8").splitlines())
    vectors = {word: np.array(numbers, dtype=np.float32) for word, *numbers in lines}
    assert np.stack(list(vectors.values())).shape == tuple(map(int, header))
    return vectors


def read_unit_vectors(path):
    return {word: vector / np.linalg.norm(vector) for word, vector in read_vectors(path).items()}


@pytest.mark.parametrize("flags", [[], ["--cbow"], ["--threads", "3"]])
def test_words_that_share_lines_become_alike(folder, flags):
    run(folder, *TRAIN[: -2 if "--threads" in flags else None], *flags, "--output", "out")
    vectors = read_unit_vectors(folder / "out")
    table = np.stack([vectors[word] for topic in TOPICS for word in topic])
    same_topic = np.kron(np.eye(4), np.ones((12, 12))).astype(bool)
    alike, unlike = (table @ table.T)[same_topic], (table @ table.T)[~same_topic]
    # Threads race, so the bounds are wide. Windows that ran across the ends of lines would give 0.83 and 0.6.
    assert alike.mean() > 0.93
    assert alike.min() > 0.75
    assert unlike.max() < 0.6


def test_the_vocabulary_has_exact_counts_in_falling_order(folder):
    counts = collections.Counter((folder / "text").read_text(encoding="utf-8").split())
    del counts["rare"]
    expected = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    assert (folder / "vocab").read_text(encoding="utf-8") == "".join(f"{w} {n}\n" for w, n in expected)
    assert list(read_vectors(folder / "vectors.txt")) == [word for word, _ in expected]


def test_one_thread_repeats_a_run_from_any_form_of_the_text_and_the_flags(folder):
    expected = (folder / "vectors.txt").read_bytes()
    lines = (folder / "text").read_text(encoding="utf-8").splitlines()
    (folder / "first.gz").write_bytes(gzip.compress("\r\n".join(lines[:99]).encode("utf-16")))
    original_flags = ["-size", "20", "-sample", "0", "-threads", "1", "-cbow", "0", "-binary", "0", "-output", "out"]
    original_flags += ["-hs", "0", "-debug", "2"]
    run(folder, "-train", "first.gz", "/dev/stdin", *original_flags, input="\n".join(lines[99:]))
    assert (folder / "out").read_bytes() == expected
    run(folder, *TRAIN, "--seed", "2", "--output", "out")
    assert (folder / "out").read_bytes() != expected


def test_both_formats_hold_the_same_bits(folder):
    rows = [f"{w} ".encode() + v.tobytes() + b"\n" for w, v in read_vectors(folder / "vectors.txt").items()]
    assert (folder / "vectors.bin").read_bytes() == b"48 20\n" + b"".join(rows)
    run(folder, "--load", "vectors.bin", "--output", "out")
    assert (folder / "out").read_bytes() == (folder / "vectors.txt").read_bytes()


def test_gensim_loads_both_formats(folder):
    models = pytest.importorskip("gensim.models")
    expected = read_vectors(folder / "vectors.txt")
    for name, binary in (("vectors.txt", False), ("vectors.bin", True)):
        loaded = models.KeyedVectors.load_word2vec_format(folder / name, fvocab=folder / "vocab", binary=binary)
        assert loaded.index_to_key == list(expected)
        np.testing.assert_array_equal(loaded.vectors, list(expected.values()))


def test_neighbours_and_scores_equal_numpy(tmp_path):
    generator = np.random.default_rng(0)
    words = [f"w{i}" for i in range(15)]
    rows = [" ".join([word, *map(str, generator.normal(size=4))]) for word in words]
    (tmp_path / "vectors").write_text("\n".join(["15 4", *rows]))
    unit = read_unit_vectors(tmp_path / "vectors")

    def nearest(query, excluded):
        return sorted(set(words) - set(excluded), key=lambda word: -unit[word] @ query)

    analogies = [generator.choice(words, 4, replace=False) for _ in range(400)]
    right = sum(nearest(unit[b] - unit[a] + unit[c], [a, b, c])[0] == d for a, b, c, d in analogies)
    (tmp_path / "analogies").write_text(": heading\nw0 w1 w2 none\n" + "\n".join(map(" ".join, analogies)).upper())
    pairs = [("w0", word, generator.integers(4)) for word in words[1:]]
    spearman = scipy.stats.spearmanr([(rating, unit[a] @ unit[b]) for a, b, rating in pairs])[0]
    (tmp_path / "pairs").write_text("# note\na\tb\trating\n" + "".join(f"{a}\t{b}\t{r}\n" for a, b, r in pairs))

    flags = ["--load", "vectors", "--analogies", "analogies", "--pairs", "pairs", "--neighbours", "W3", "none"]
    result = run(tmp_path, *flags, "--tokenize", "whitespace", succeeds=False)
    assert result.stdout.splitlines() == [
        "w3: " + ", ".join(f"{word} {unit[word] @ unit['w3']:.2f}" for word in nearest(unit["w3"], ["w3"])[:10]),
        f"analogies: accuracy {right / 400:.2%} on 400 of 401 analogies",
        f"pairs: Spearman correlation {spearman:.4f} on 14 of 14 pairs",
    ]
    assert '"none" is not in the vocabulary' in result.stderr


def test_a_name_in_gz_is_gzipped_and_loads_from_a_pipe(folder):
    for name, flags in (("vectors.txt", []), ("vectors.bin", ["--binary"])):
        run(folder, "--load", name, "--output", "out.gz", *flags)
        assert gzip.decompress((folder / "out.gz").read_bytes()) == (folder / name).read_bytes()
        with subprocess.Popen(["cat", folder / "out.gz"], stdout=subprocess.PIPE) as cat:
            run(folder, "--load", "/dev/stdin", "--output", "out", stdin=cat.stdout)
        assert (folder / "out").read_bytes() == (folder / "vectors.txt").read_bytes()


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (b"7 1 0\nb_c 0.5 -2\n", ""),
        ("2 2\r\n7 +1 0\r\nb_c 0.5 -2".encode("utf-16"), ""),
        (b"\xef\xbb\xbf2 2\r\n7\t1.0\t1e-60 \r\n\r\nb_c  5e-1 -2", ""),
        (b"2 2\r7 1 0\rb_c 0.5 -2\r", ""),
        (b"2 2\n7 1 0\nb c 0.5 -2\n", 'underscores: 1, such as "b c"'),
        (b"3 2\n7 1 0\n7 3 3\nb_c 0.5 -2\n", 'left out: 1, such as "7"'),
        (b"3 2\n7 1 0\n  3 3\nb_c 0.5 -2\n", "left out: 1"),
        (b"3 2\n 3 3\n7 1 0\nb_c 0.5 -2\n", "left out: 1"),
        (b"3 2\n7 %b\n  %b\nb_c %b\n" % tuple(np.float32([[1, 0], [3, 3], [0.5, -2]])), "left out: 1"),
        (b"2 2\n7 " + np.float32([1, 0]).tobytes() + b"b_c " + np.float32([0.5, -2]).tobytes(), ""),
    ],
)
def test_vectors_load_as_they_are_published(tmp_path, content, note):
    (tmp_path / "in").write_bytes(content)
    stderr = run(tmp_path, "--load", "in", "--output", "out").stderr
    assert (tmp_path / "out").read_text() == "2 2\n7 1 0\nb_c 0.5 -2\n"
    assert note in stderr if note else not stderr


@pytest.mark.parametrize("row", ["b 1", "b 1 2 3", "b 1 nan", "b 1 1e60"])
def test_a_row_of_other_numbers_is_refused(tmp_path, row):
    (tmp_path / "in").write_text(f"a 1 2\n{row}\nc 3 4\n")
    assert "damaged after 1 words, at line 2" in run(tmp_path, "--load", "in", succeeds=False).stderr


@pytest.mark.parametrize("numbers", ["0,5 1,5", "0.5;1.5", "n/a n/a", "1.5 nan", "\u22121 0.5", "0,5 1,5 "])
def test_text_that_is_as_long_as_floats_is_not_taken_for_them(tmp_path, numbers):
    (tmp_path / "in").write_text(f"2 2\ncat {numbers}\ndog {numbers}\n", encoding="utf-8")
    assert "at line 2" in run(tmp_path, "--load", "in", succeeds=False).stderr


def test_floats_that_look_like_text_are_read_as_floats(tmp_path):
    assert np.float32(0.7).tobytes() == b"333?"
    (tmp_path / "in").write_bytes(b"1 2\ncat 333?333?\n")
    assert run(tmp_path, "--load", "in", "--output", "/dev/stdout").stdout == "1 2\ncat 0.7 0.7\n"


def test_words_in_another_encoding_keep_their_bytes_unless_it_is_named(tmp_path):
    (tmp_path / "in").write_text("1 2\nmały 1 0\n", encoding="cp1250")
    assert "--encoding" in run(tmp_path, "--load", "in", "--output", "out").stderr
    assert (tmp_path / "out").read_bytes() == (tmp_path / "in").read_bytes()
    for name in ("in", "out"):
        run(tmp_path, "--load", name, "--output", "out", "--encoding", "windows-1250")
        assert (tmp_path / "out").read_text(encoding="utf-8") == "1 2\nmały 1 0\n"


@pytest.mark.parametrize(
    ("words", "message"),
    [(["new york", "new_york"], 'cannot hold "new york"'), (["a", "a"], "would lose"), (["a", " "], "would lose")],
)
def test_converting_in_place_loses_no_row(tmp_path, words, message):
    content = "2 2\n{} 1 0\n{} 0 1\n".format(*words)
    (tmp_path / "in").write_text(content)
    (tmp_path / "link").symlink_to("in")
    assert message in run(tmp_path, "--load", "in", "--output", "link", succeeds=False).stderr
    assert (tmp_path / "in").read_text() == content


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1"])
@pytest.mark.parametrize("mode", ["a", "w"])
def test_the_standard_output_is_written_where_the_shell_left_it(tmp_path, name, mode):
    (tmp_path / "in").write_text("a 1 0\nb 0 1\n")
    with open(tmp_path / "log", mode) as log:
        print("old", file=log, flush=True)
        subprocess.run([TOOL, "--load", tmp_path / "in", "--output", name, "--neighbours", "a"], stdout=log, check=True)
    assert (tmp_path / "log").read_text() == "old\n2 2\na 1 0\nb 0 1\na: b 0.00\n"


@pytest.mark.parametrize("flags", [["--neighbours", "tea1"], ["--output", "/dev/stdout"], ["--help"]])
def test_a_full_standard_output_is_a_failure(folder, flags):
    with open("/dev/full", "w") as full:
        result = subprocess.run([TOOL, "--load", folder / "vectors.txt", *flags], stdout=full, stderr=subprocess.PIPE)
    assert result.returncode == 1
    assert b"No space left" in result.stderr


@pytest.mark.parametrize(
    "pairs",
    [
        "Word 1,Word 2,Human (mean)\na,b,8.5\na,c,2\nb,c,1.25\n",
        '"a", "b", "8,5"\n"a", "c", 2\n,,\nb, c, 1.25,\n',
        "sep=;\nx;y;z\na;b;8,5\na;c;2\nb;c;1,25\n",
        "Ratings, by 30 people\n\nword1,word2,score\na,b,8.5\na,c,2\nb,c,1.25\n",
        "POS\tword1\tword2\tSimLex999\nN\ta\tb\t8.5\n\ta\tc\t2\nV\tb\tc\t1.25\n",
        ",a,b,8.5\n,a,c,2\n,b,c,1.25\n",
        ",score,word_a,word_b\n0,8.5,a,b\n1,2,a,c\n2,1.25,b,c\n",
        "similarity first second\r8.5 a\tb\r2 a c\r1.25 b c",
    ],
)
def test_pairs_may_be_any_table(tmp_path, pairs):
    (tmp_path / "vectors").write_text("a 1 0\nb 1 1\nc 0 -1\n")
    (tmp_path / "pairs").write_text(pairs)
    assert "correlation 1.0000 on 3 of 3" in run(tmp_path, "--load", "vectors", "--pairs", "pairs").stdout


@pytest.mark.parametrize(
    ("header", "row", "columns"),
    [
        ("word1,word2,score_sd,score", "{a},{b},-{rating},{rating}", ["Score"]),
        ("", "{a} {b} -{rating} {rating}", ["4"]),
        ("kind;left;right;mean", "c;{a};{b};{rating}", ["left", "3", "mean"]),
        ("mean,item1,item2", "{rating},{a},{b}", ["item1", "item2", "mean"]),
    ],
)
def test_pairs_whose_columns_are_unclear_need_them_named(tmp_path, header, row, columns):
    one, two, three = "123" if "item" in header else "abc"
    (tmp_path / "vectors").write_text(f"{one} 1 0\n{two} 1 1\n{three} 0 -1\n")
    rows = [row.format(a=a, b=b, rating=r) for a, b, r in [(one, two, 8.5), (one, three, 2), (two, three, 1)]]
    (tmp_path / "pairs").write_text("\n".join([header, *rows]))
    flags = ["--load", "vectors", "--pairs", "pairs"]
    for wrong in ([], ["--columns", "absent"], ["--columns", "1", "1", "2"]):
        assert "--columns RATING" in run(tmp_path, *flags, *wrong, succeeds=False).stderr
    assert "correlation 1.0000 on 3 of 3" in run(tmp_path, *flags, "--columns", *columns).stdout


def test_pairs_may_hold_hashtags_and_phrases(tmp_path):
    (tmp_path / "vectors").write_text("#a 1 0\n#b 1 1\nc 0 -1\nice 1 2\ncream 2 1\n")
    (tmp_path / "pairs").write_text("# a note 1\n#a\t#b\t8.5\n#a\tc\t2\n#remark\nice cream\tc\t9\n#b\tc\t1\n")
    assert "correlation 1.0000 on 3 of 4" in run(tmp_path, "--load", "vectors", "--pairs", "pairs").stdout


@pytest.mark.parametrize("row", ["cat\tdog\tn/a", "cat\tdog\t", "#cat\t#dog\t7..5", "a\tb\tn/a"])
def test_a_first_pair_with_a_bad_rating_is_no_header(tmp_path, row):
    (tmp_path / "pairs").write_text(f"# note\r\n{row}\r\na\tc\t2\r\nb\tc\t1\r\n")
    assert "line 2 is" in run(tmp_path, "--load", "vectors", "--pairs", "pairs", succeeds=False).stderr


@pytest.mark.parametrize("row", ["b,c,1,25", "b,c,high", "b,,1", "b,c"])
@pytest.mark.parametrize("line", [2, 4])
def test_a_line_under_the_header_that_is_no_pair_is_refused(tmp_path, row, line):
    lines = ["x,y,z", "a,b,8", "a,c,2"]
    lines.insert(line - 1, row)
    (tmp_path / "pairs").write_text("\n".join(lines))
    assert f"line {line} is" in run(tmp_path, "--load", "vectors", "--pairs", "pairs", succeeds=False).stderr


def test_baskets_split_at_commas_on_request(tmp_path):
    (tmp_path / "text").write_text('12,345,678,91\n91, 12 ;"whole  milk, 1 l"\n345,12,\n')
    flags = ["--train", "text", "--min-count", "1", "--sample", "0", "--save-vocab", "vocab"]
    assert "--tokenize" not in run(tmp_path, *flags, "--tokenize", "commas").stderr
    assert (tmp_path / "vocab").read_text() == "12 3\n345 2\n91 2\n678 1\nwhole_milk_1_l 1\n"
    (tmp_path / "text").write_text("12,345,678 91,12\n")
    assert "--tokenize commas" in run(tmp_path, *flags, succeeds=False).stderr
    run(tmp_path, *flags, "--tokenize", "whitespace")
    assert (tmp_path / "vocab").read_text() == "12,345,678 1\n91,12 1\n"


def test_scores_ignore_case_as_gensim_does(tmp_path):
    models = pytest.importorskip("gensim.models")
    generator = np.random.default_rng(0)
    words = [f"word{i}" for i in range(12)]
    spellings = generator.permutation([*map(str.title, words), *words[:4]]).tolist()
    model = models.KeyedVectors(4)
    model.add_vectors(spellings, generator.normal(size=(16, 4)))
    model.save_word2vec_format(tmp_path / "vectors")
    lines = [generator.choice(words, 4, replace=False) for _ in range(400)]
    (tmp_path / "analogies").write_text(": all\n" + "\n".join(map(" ".join, lines)))
    (tmp_path / "pairs").write_text("".join(f"word0\t{word}\t{generator.random()}\n" for word in words[1:]))
    stdout = run(tmp_path, "--load", "vectors", "--analogies", "analogies", "--pairs", "pairs").stdout
    assert f"accuracy {model.evaluate_word_analogies(tmp_path / 'analogies')[0]:.2%} on 400" in stdout
    assert f"correlation {model.evaluate_word_pairs(tmp_path / 'pairs')[1][0]:.4f} on 11" in stdout


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-train text", "C# C++ SKU-12 SKU-13"),
        ("-train=text", "C# C++ SKU-12 SKU-13"),
        ("-train text -tokenize words", "c sku 12 13"),
    ],
)
def test_the_original_flags_give_the_originals_words(tmp_path, flags, words):
    (tmp_path / "text").write_text("C++ C# SKU-12 SKU-13\n" * 5)
    run(tmp_path, *flags.split(), "-sample", "0", "-save-vocab", "vocab")
    assert (tmp_path / "vocab").read_text().split()[::2] == words.split()


def test_without_arguments_it_learns_from_the_bundled_text(tmp_path):
    # The tool takes a thread for each core, and only one thread gives the same neighbours each time.
    core = min(os.sched_getaffinity(0))
    result = run(tmp_path, preexec_fn=lambda: os.sched_setaffinity(0, [core]))
    assert re.search(r"^morning: .*\bevening\b", result.stdout, re.MULTILINE)
    assert re.search(r"100.0% .* words/s", result.stderr)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--train text none", "none cannot be read"),
        ("--train vectors.bin", "binary"),
        ("--train text --min-count 9999", "no word occurs 9999 times"),
        ("--train text --output none/out", "none/out cannot be written"),
        ("--train text --output out.bz2", "only compression is gzip"),
        ("--train text --output ./text", "named twice"),
        ("--train text --analogies vocab", "must hold four words"),
        ("--train text --pairs text", "two words and a number"),
        ("--train text --alpha nan", "--alpha"),
        ("--train text -hs 1", "no hierarchical softmax"),
        ("--train text --size 0", "--size"),
        ("--train text --size 2.5", "--size must be a whole number"),
        ("--train text --size", "--size needs a value"),
        ("--train text --size 5 --size 6", "given twice"),
        ("--train text --sise 5", "--sise is not an option"),
        ("--load vectors.txt --window 3", "cannot go with --load"),
        ("--train text --columns score", "--columns goes with --pairs"),
        ("--load text", "not a word2vec file"),
    ],
)
def test_bad_input_is_refused_before_training(folder, flags, message):
    stderr = run(folder, *flags.split(), succeeds=False).stderr
    assert message in stderr
    assert "in the vocabulary" not in stderr


@pytest.mark.parametrize("name", ["vectors.txt", "vectors.bin"])
def test_truncated_vectors_are_refused(folder, name):
    (folder / "cut").write_bytes((folder / name).read_bytes()[:-30])
    assert "damaged after 47 words" in run(folder, "--load", "cut", succeeds=False).stderr


@pytest.mark.parametrize(("flags", "message"), [("text --alpha 100", "diverged"), ("list", "nothing was trained")])
def test_failed_training_writes_nothing(folder, flags, message):
    (folder / "list").write_text("one\ntwo\n" * 9)
    assert message in run(folder, "--train", *flags.split(), "--output", "never", succeeds=False).stderr
    assert not (folder / "never").exists()


def test_a_write_that_runs_out_of_room_leaves_the_old_file(folder, tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    (tmp_path / "out").write_text("old")
    flags = ["--load", folder / "vectors.txt", "--output", "out"]
    assert "out cannot be written" in run(tmp_path, *flags, preexec_fn=limit_files, succeeds=False).stderr
    assert os.listdir(tmp_path) == ["out"]
    assert (tmp_path / "out").read_text() == "old"


@pytest.mark.slow
def test_the_cpp_example_learns_from_the_bundled_text():
    result = subprocess.run([TOOL.with_name("skip_gram")], capture_output=True, text=True, check=True)
    assert re.search(r"^three: .*\bfour\b", result.stdout, re.MULTILINE)
