"""Rings that were built with two arrays, from their configurations to the true beam."""

import json

import numpy as np
import pytest
from reference_data import reference_config
from rig import fofb
from rings import ROOT, designed

from fofb_service.dsp import LoopState
from fofb_service.emulator import closed_loop

SHIPPED = [ROOT / "deploy" / f"{name}.toml" for name in ("diamond2-two-rates", "sirius-stand-in")]
TRUE_RING = "seed=1", "gain_error=0.02", "matrix_error=0.002"


def assert_passes_and_runs(path):
    analysis = fofb("analyse", path)
    assert analysis.returncode == 0, analysis.stdout + analysis.stderr
    wrong = (f"--set=emulator.{key}" for key in TRUE_RING)
    result = fofb("simulate", path, "--seconds=1", "--json", *wrong)
    assert result.returncode == 0, result.stderr
    for run in json.loads(result.stdout).values():
        assert (run["state"], run["masked"]) == ("Closed", [])
        assert run["ibm_um"] < 0.25 * run["ibm_open_um"] and run["fraction"] < 10
        for effort in run["arrays"].values():
            assert 0 < effort["clip_percent"] < 50 and (effort["slew_percent"] or 0) < 100


@pytest.mark.exhaustive
@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_the_shipped_forms(path):
    assert_passes_and_runs(path)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["diamond2", "sirius-48khz"])
def test_the_reference_configurations(name):
    assert_passes_and_runs(reference_config(name))


@pytest.mark.parametrize(("decimation", "slow_delay"), [(1, 9), (1, 60), (8, 9), (16, 60)])
def test_a_line_that_is_too_large_for_the_fast_magnets(small_config, decimation, slow_delay):
    """They clip at their own limit while the slow ones carry more, and the loop recovers."""
    fast_clip_ua, second = 2000, 10_000
    keys = {
        "slow_decimation": decimation,
        "delay_samples": f"{{slow={slow_delay}, fast=9}}",
        "slow_bandwidth_hz": 10,
        "output_limit_amps": f"{{slow=1, fast={fast_clip_ua / 1e6}}}",
        "saturation_ms": 0,
    }
    line = '{at_s=0.5, for_s=1, kind="line", device=10, hz=5, um=30}'

    def played(*faults):
        overrides = ["emulator.gain_error=0.02", f"emulator.y.faults=[{','.join(faults)}]"]
        config, machine, design = designed(small_config, overrides=overrides, **keys)
        ring, dsp = closed_loop(config, "y", machine, design.gains)
        block = ring.play(3 * second)
        assert dsp.port("y").status().state is LoopState.CLOSED
        return block

    quiet, shaken = played(), played(line)
    during, after = slice(second // 2, 3 * second // 2), slice(5 * second // 2, None)
    peaks_ua = np.abs(shaken.out_ua[during]).max(axis=0)
    assert np.abs(quiet.out_ua[:, 8:]).max() < fast_clip_ua / 2
    assert np.abs(shaken.out_ua[:, 8:]).max() == peaks_ua[8:].max() == fast_clip_ua
    assert 2 * fast_clip_ua < peaks_ua[:8].max() < 1e6
    assert shaken.beam_nm[during].std() < shaken.open_nm[during].std()
    left_nm = (shaken.beam_nm - quiet.beam_nm)[after]
    assert left_nm.std() < 0.05 * quiet.beam_nm[after].std()
