"""`make figures`: when a page agrees with a figure, and that every page's module runs."""

import subprocess
import sys

import pytest
from rings import ROOT

from tools.figures import Figure

PAGE = """| Peak of S | 3.32 / -3.34 dB |
| Peak of S | 4.4 / 8.1 dB |
It names 158 of
160 sources, in 2,501 steps of `a.b`."""


@pytest.mark.parametrize(
    ("figure", "agrees"),
    [
        (Figure("| Peak of S | {:.2f} / {:.2f} dB |", 3.3204, -3.338), True),
        (Figure("| Peak of S | {:.2f} / {:.2f} dB |", 3.3251, -3.338), True),
        (Figure("| Peak of S | {:.2f} / {:.2f} dB |", 3.34, -3.338), False),
        (Figure("| Peak of S | {:.2f} / {:.2f} dB |", 3.32, 3.34), False),
        (Figure("| Peak of S | {:.1f} / {:.1f} dB |", 4.41, 8.1), True),
        (Figure("| Peak of S | {:.1f} / {:.1f} dB |", 4.41, 8.4), False),
        (Figure("| Peak of S | {:.1f} / {:.1f} dB |", 4.41, 8.4, rel=0.05), True),
        (Figure("names {} of {:d} sources", 158, 160), True),
        (Figure("names {} of {} sources", 157, 160), False),
        (Figure("names {} of 160", 157, within=1), True),
        (Figure("{} of 160", 58), False),
        (Figure("S | {}", 3), False),
        (Figure("in {:,} steps of `{}`", 2501, "a.b"), True),
        (Figure("steps of `{}`", "a.c"), False),
    ],
    ids=str,
)
def test_a_page_agrees_with_what_a_figure_could_round_to(figure, agrees):
    assert figure.is_in(PAGE) is agrees


@pytest.mark.exhaustive
def test_every_page_gives_its_figures():
    command = [sys.executable, "-m", "tools.figures", "--quick"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    pages = len(list((ROOT / "tools" / "figures").glob("[!_]*.py")))
    assert run.stdout.count(".md\n  ") == pages
