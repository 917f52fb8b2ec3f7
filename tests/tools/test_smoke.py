"""Every benchmark and tool still runs. Nothing here looks at a time."""

import subprocess
import sys

import numpy as np
import pytest
from rings import ROOT

from benchmarks.__main__ import BENCHMARKS
from benchmarks.common import DIAMOND
from benchmarks.emulator import emulator_speed
from fofb_service.config import load_config

pytestmark = pytest.mark.exhaustive


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, cwd=ROOT, text=True)


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_gives_its_rows(name):
    _, _, *rows = python("-m", "benchmarks", "--quick", name).splitlines()
    assert rows and all(row.count("|") == 7 and any(map(str.isdigit, row)) for row in rows)


def test_the_emulators_benchmark_does_not_close_before_there_is_a_beam():
    """Few BPMs see this ring's offset, so its first sample would look like their fault."""
    assert emulator_speed(load_config(DIAMOND, ["emulator.seed=99"]), 1) > 0


@pytest.mark.parametrize("tool", sorted(path.name for path in ROOT.glob("tools/plot_*.py")))
def test_a_plot_is_drawn(tool, tmp_path):
    python(ROOT / "tools" / tool, tmp_path)
    (picture,) = tmp_path.iterdir()
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert (ROOT / "docs" / "images" / picture.name).exists()


def test_the_built_in_optics_follow_from_their_lattices(tmp_path):
    python(ROOT / "tools" / "derive_optics.py", tmp_path)
    for name in ("diamond.csv", "diamond2.csv"):
        derived, kept = (
            np.loadtxt(folder / name, delimiter=",", skiprows=3, usecols=(2, 3, 4))
            for folder in (tmp_path, ROOT / "fofb_service" / "machine" / "optics")
        )
        np.testing.assert_allclose(derived, kept, rtol=1e-4, atol=2e-5)
