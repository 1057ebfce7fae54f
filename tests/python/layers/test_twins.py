"""The layers of Python and C++ have the same options, and do and print the same with each."""

import inspect
import os
import re
import subprocess

import pytest
import torch
from other_kernels import BUILD
from zoo import COUNTS, D, V, make_batch

import torch_sampled as ts

KINDS = [ts.SampledSoftmaxLoss, ts.NCELoss, ts.ImportanceSampledLoss, ts.NegativeSamplingLoss]
# A value other than the default for each option. tests/cpp/twins_test.cpp has the same ones.
VALUES = {
    "num_samples": lambda: 3,
    "group_size": lambda: None,
    "bias": lambda: False,
    "sparse": lambda: True,
    "embedding": lambda: torch.nn.Embedding.from_pretrained(torch.arange(V * D).view(V, D).cos(), freeze=False),
    "reduction": lambda: "sum",
    "ignore_index": lambda: 1,
    "temperature": lambda: 0.5,
    "learn_temperature": lambda: True,
    "cosine": lambda: True,
    "stream": lambda: 3,
    "device": lambda: "cpu",
    "dtype": lambda: torch.float64,
    "unique": lambda: True,
    "remove_hits": lambda: True,
    "correct_target": lambda: False,
    "softcap": lambda: 2.5,
    "label_smoothing": lambda: 0.1,
    "z_loss": lambda: 0.1,
    "class_weight": lambda: torch.arange(1.0, V + 1),
    "learn_log_z": lambda: True,
    "self_normalize": lambda: False,
    "min_ess": lambda: None,
    "pos_weight": lambda: 0.5,
}


def options_of(kind):
    return list(inspect.signature(kind).parameters)[2:]


def describe(kind, option):
    """The losses, the next random number after to_linear, and what the layer prints."""
    torch.manual_seed(2)
    options = {"num_samples": 4} | ({} if option == "nothing" else {option: VALUES[option]()})
    layer = kind(D, ts.UnigramSampler(COUNTS * (COUNTS > 36)), **options)
    input, target, _ = make_batch()
    input, target = input.to(layer.weight.dtype), target.clamp(0, 13)
    losses = [layer.train(mode)(input, target).item() for mode in (True, False)]
    if option not in ("cosine", "softcap"):
        layer.to_linear()
    printed = layer.extra_repr().replace("True", "true").replace("False", "false").replace("None", "nullopt")
    return [*losses, torch.rand(()).item()], f"sampled::{kind.__name__}({printed})"


def test_every_option_does_and_prints_the_same(tmp_path):
    subprocess.run(
        [BUILD / "tests/cpp/sampled_test", "--gtest_filter=Twins.DescribeEveryOption"],
        env=os.environ | {"SAMPLED_DESCRIPTIONS": str(tmp_path / "cpp.txt")},
        check=True,
    )
    theirs = {}
    for line in (tmp_path / "cpp.txt").read_text().splitlines():
        kind, option, *numbers, printed = line.split("\t")
        theirs[kind, option] = pytest.approx([float(number) for number in numbers], rel=1e-5), printed
    ours = {(kind.__name__, each): describe(kind, each) for kind in KINDS for each in ["nothing", *options_of(kind)]}
    assert ours.keys() == theirs.keys()
    for key, description in ours.items():
        assert description == theirs[key], key


def test_cpp_has_no_option_that_python_lacks(root):
    layers, shared = ((root / f"csrc/include/sampled/{name}.h").read_text() for name in ("layers", "options"))
    bodies = dict(re.findall(r"(?ms)^(?:struct|class) (\w+Options?)\b(.*?)^};", layers + shared))

    def options(name):
        own = re.findall(r"(?m)^  \w+_ARG\((?:.*, )?(\w+)\)", bodies[name])
        return set(own).union(*map(options, re.findall(r"(\w+Options?)<", bodies[name].partition("{")[0])))

    for kind in KINDS:
        assert options(f"{kind.__name__}Options") - {"linear"} == set(inspect.signature(kind).parameters)
