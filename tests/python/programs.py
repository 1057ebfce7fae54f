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


def assert_snippet_trained(output):
    """The README's snippets print a loss, which is 11.0 before their step and about 10.3 after it."""
    assert 10.1 < float(output.split()[-1]) < 10.5
