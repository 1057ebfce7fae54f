"""Compares build/examples/word2vec with gensim, for speed and quality.

    python benchmarks/word2vec.py CORPUS questions-words.txt wordsim353.tsv

CORPUS is plain text that is already split into words by spaces. Each side is timed as a whole process: start-up,
counting words, training and writing binary vectors. gensim reads the corpus with `corpus_file`, its fastest way.
With --lists, both are Python programs that first read the corpus into lists of tokens, and only their training calls
are timed. Afterwards gensim's evaluators score both files. Needs `pip install gensim`.
"""

import argparse
import os
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

TOOL = Path(__file__).resolve().parents[1] / "build/examples/word2vec"
SETTINGS = {"size": 100, "window": 5, "negative": 5, "sample": 1e-4, "alpha": 0.05, "min-count": 5}
GENSIM_NAMES = {"size": "vector_size", "min-count": "min_count", "iter": "epochs", "threads": "workers"}


def our_command(corpus: str, output: str, cbow: bool, settings: dict[str, float]) -> list[str]:
    flags = {"train": corpus, "output": output, "binary": 1, "cbow": int(cbow), "tokenize": "whitespace"}
    return [str(TOOL), *(f"--{name}={value}" for name, value in (flags | settings).items())]


def gensim_arguments(cbow: bool, settings: dict[str, float]) -> dict[str, float]:
    return {GENSIM_NAMES.get(name, name): value for name, value in settings.items()} | {"sg": int(not cbow)}


def gensim_command(corpus: str, output: str, cbow: bool, settings: dict[str, float]) -> list[str]:
    model = f"gensim.models.Word2Vec(corpus_file={corpus!r}, **{gensim_arguments(cbow, settings)})"
    return [sys.executable, "-c", f"import gensim; {model}.wv.save_word2vec_format({output!r}, binary=True)"]


def lists_command(ours: bool, corpus: str, output: str, cbow: bool, settings: dict[str, float]) -> list[str]:
    program = f"""
import sys, time
from {"torch_sampled.word2vec import train" if ours else "gensim.models import Word2Vec as train"}
sentences = [list(map(sys.intern, line.split())) for line in open({corpus!r}, encoding="utf-8")]
start = time.perf_counter()
model = train(sentences, **{gensim_arguments(cbow, settings)})
print(time.perf_counter() - start, file=open({output + ".seconds"!r}, "w"), flush=True)
getattr(model, "wv", model).save_word2vec_format({output!r}, binary=True)
"""
    return [sys.executable, "-c", program]


def measure(command: list[str]) -> tuple[float, float]:
    """Runs a command, and returns its seconds and its peak memory in MB."""
    start = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawn(command[0], command, os.environ), 0)
    if status != 0:
        sys.exit(f"{' '.join(command)} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def score(vectors: str, analogies: str, pairs: str) -> tuple[float, float]:
    # Imported only after the runs: a child's peak memory counts that of the process that started it.
    from gensim.models import KeyedVectors

    model = KeyedVectors.load_word2vec_format(vectors, binary=True)
    accuracy, _ = model.evaluate_word_analogies(analogies, restrict_vocab=30_000)
    _, spearman, _ = model.evaluate_word_pairs(pairs)
    return accuracy, spearman[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus")
    parser.add_argument("analogies")
    parser.add_argument("pairs")
    parser.add_argument("--models", nargs="+", choices=["skip-gram", "cbow"], default=["skip-gram", "cbow"])
    parser.add_argument("--iter", type=int, default=5)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--lists", action="store_true", help="time torch_sampled.word2vec.train instead of the tool")
    args = parser.parse_args()
    for path in (TOOL, args.corpus, args.analogies, args.pairs):
        if not Path(path).is_file():
            parser.error(f"{path} is missing")
    settings = SETTINGS | {"iter": args.iter, "threads": args.threads}

    with tempfile.TemporaryDirectory() as folder:
        runs = {}
        for model in args.models:
            for program, command in (("word2vec", our_command), ("gensim", gensim_command)):
                output = f"{folder}/{model}-{program}.bin"
                make = partial(lists_command, program != "gensim") if args.lists else command
                seconds, megabytes = measure(make(args.corpus, output, model == "cbow", settings))
                seconds = float(Path(f"{output}.seconds").read_text()) if args.lists else seconds
                runs[model, program] = output, seconds, megabytes
        print("timing is done; scoring", file=sys.stderr, flush=True)

        print("| model | program | seconds | speed-up | peak MB | analogies | word pairs |")
        print("|---|---|--:|--:|--:|--:|--:|")
        for (model, program), (output, seconds, megabytes) in runs.items():
            accuracy, correlation = score(output, args.analogies, args.pairs)
            speed_up = runs[model, "gensim"][1] / seconds
            print(
                f"| {model} | {program} | {seconds:.1f} | {speed_up:.1f} | {megabytes:.0f} "
                f"| {accuracy:.1%} | {correlation:.3f} |"
            )


if __name__ == "__main__":
    main()
