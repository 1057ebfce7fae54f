"""Runs programs, and the code in the docs."""

import re
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run(*command, succeeds=True, **options):
    """What the command printed."""
    result = subprocess.run(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    assert result.returncode == 0 if succeeds else result.returncode > 0, result.stdout
    return result.stdout


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def readme_snippet(heading):
    return re.search(rf"^## {heading}\n.*?```\w+\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL | re.M)[1]


def assert_snippet_trained(output, by=0.5):
    """The README's snippets print the loss of each of their ten steps."""
    losses = [float(word) for word in output.split()[-10:]]
    assert losses[-1] < losses[0] - by, losses
