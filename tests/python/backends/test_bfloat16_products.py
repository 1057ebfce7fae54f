"""The path for processors with bfloat16 matrix instructions, with plain loops in place of those instructions."""

import os
import sys

from programs import ROOT, run

SCRIPT = """
import torch
from reference import SAMPLED, assert_matches_formula, make_problem, ours, value_and_gradients
for name in SAMPLED:
    for shape in [(48, 100, 90, 2, 21), (301, 33, 700, 1, 290), (20, 270, 9, 1, 3)]:
        p = make_problem(*shape, dtype=torch.bfloat16, reduction="sum")
        p.target[3] = -100
        assert_matches_formula(name, p, tolerance=2**-6)
print(value_and_gradients(ours, name, p)["input"].double().sum().item())
"""


def test_rounded_products_are_used_and_stay_close_to_the_formula():
    plain = run(
        sys.executable, "-c", "import torch; torch.backends.mkldnn.enabled = False" + SCRIPT, cwd=ROOT / "tests/python"
    )
    rounded = run(
        sys.executable,
        "-c",
        SCRIPT,
        cwd=ROOT / "tests/python",
        env=os.environ | {"TORCH_SAMPLED_EMULATE_BFLOAT16": "1"},
    )
    assert float(plain) != float(rounded)
