import json
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.signal
from rig import fofb as command
from rings import ROOT

import fofb_service as fofb

DYNAMICS = {"delay_samples": 9, "slow_corrector_hz": 300, "fast_corrector_hz": 900}
TUNING = {"bandwidth_hz": 150, "slow_bandwidth_hz": 20, "mu": np.float32(0.5)}


def test_the_manuals_example_prints_what_it_says(tmp_path):
    page = (ROOT / "docs" / "python.md").read_text()
    code, printed = re.findall(r"(?s)```(?:python|text)\n(.*?)```", page)
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == printed
    assert len(fofb.__all__) == 10 and all(f"`{name}" in page for name in fofb.__all__)


def test_an_array_and_a_file_give_what_the_commands_give(small_config, tmp_path):
    R = np.load(tmp_path / "y.npy")
    machines = [
        fofb.Machine(tmp_path / "y.npy", units="mm/A", fast="9-12", **DYNAMICS),
        fofb.Machine(R.tolist(), units="mm/A", fast=np.arange(9, 13), **DYNAMICS),
    ]
    analysed = json.loads(command("analyse", small_config, "--json").stdout)["y"]
    simulated = json.loads(command("simulate", small_config, "--seconds=1", "--json").stdout)["y"]
    for machine in machines:
        gains = fofb.design_gains(machine, **TUNING)
        analysis, run = fofb.analyse_gains(gains), fofb.simulate(gains, seconds=1, seed=1)
        assert (gains.id, gains.Kf.shape) == (analysed["id"], (4, 8))
        for name in ("stable", "peak_db", "delay_margin", "matrix_tolerance", "fast_gain"):
            assert getattr(analysis, name) == analysed[name]
        assert (run.ibm_um, run.trip) == (simulated["ibm_um"], None)
    spectra = fofb.take_spectra(run.beam_um, 1e4, 10)
    density = scipy.signal.welch(run.beam_um.astype(float), 1e4, nperseg=1000, axis=0)[1]
    np.testing.assert_allclose(spectra.asd, np.sqrt(density), rtol=1e-3)
    reversed_ring = fofb.Machine(-R, units="mm/A", fast="9-12", **DYNAMICS)
    assert "tripped: BPM" in fofb.simulate(gains, reversed_ring, seconds=1).trip


def test_a_mistake_names_its_cause():
    R = np.random.default_rng(0).standard_normal((5, 4))

    def machine(response=R, **keys):
        return fofb.Machine(response, **DYNAMICS | {"units": "mm/A"} | keys)

    gains = fofb.design_gains(machine(), bandwidth_hz=100)
    for call, reason in [
        (lambda: machine(units=None), "an array needs its units"),
        (lambda: machine(R[0]), "must be real BPMs x correctors"),
        (lambda: machine([[1, 2], [3]]), "rows differ in length"),
        (lambda: machine("absent.mat"), "No such file"),
        (lambda: machine(plane="z"), "plane must be"),
        (lambda: machine(bpms=range(5)), "numbers run from 1"),
        (lambda: machine(slow_chamber=3), "did you mean slow_chamber_hz"),
        (lambda: machine(units="m/rad"), "kick_urad_per_amp is needed"),
        (lambda: machine(sample_rate_hz=0), "sample_rate_hz"),
        (lambda: fofb.design_gains(machine(), bandwidth_hz=9000), "half the sample rate"),
        (lambda: fofb.design_gains(machine(fast=[4]), bandwidth_hz=90), "slow_bandwidth_hz is"),
        (lambda: fofb.analyse_gains(gains, machine(R[:4])), "the gains are for 5 x 4"),
        (lambda: fofb.simulate(gains, seconds=-1), "seconds"),
        (lambda: fofb.take_spectra([1.0, np.nan] * 50, 100), "sample 2 of channel 1 is NaN"),
    ]:
        with pytest.raises(fofb.FofbError, match=reason):
            call()
