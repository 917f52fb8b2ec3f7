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
from fofb_service.config import load_config
from fofb_service.machine import load_machines

DYNAMICS = {"delay_samples": 9, "slow_corrector_hz": 300, "fast_corrector_hz": 900}
TUNING = {"bandwidth_hz": 150, "slow_bandwidth_hz": 20, "mu": np.float32(0.5)}


def test_the_manuals_example_prints_what_it_says(tmp_path):
    page = (ROOT / "docs" / "how-to" / "use-python.md").read_text()
    code, printed = re.findall(r"(?s)```(?:python|text)\n(.*?)```", page)[:2]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == printed
    page = (ROOT / "docs" / "reference" / "python.md").read_text()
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
        (lambda: fofb.analyse_gains(machine(), gains), "must be of type Gains, not Machine"),
        (lambda: fofb.simulate(gains, R, seconds=1), "must be of type Machine, not ndarray"),
        (lambda: fofb.design_gains(gains, bandwidth_hz=90), "must be of type Machine, not Gains"),
        (lambda: fofb.take_spectra(100, R), "samples must be real samples x channels"),
        (lambda: fofb.take_spectra(R, R), "rate_hz must be a number"),
        (lambda: fofb.analyse_gains(gains, limits={"peak": 3}), "did you mean peak_db"),
        (lambda: machine(dispersion=[1.0, 2.0]), "^dispersion has 2 values, but there are 5"),
        (lambda: machine(np.ma.masked_greater(R, 1)), "masked: the response of BPM 2 to"),
        (lambda: gains.write_config("c.toml"), "give Machine plane="),
        (lambda: fofb.simulate(gains, seconds=-1), "seconds"),
        (lambda: fofb.take_spectra([1.0, np.nan] * 50, 100), "sample 2 of channel 1 is NaN"),
    ]:
        with pytest.raises(fofb.FofbError, match=reason):
            call()


def test_an_unnamed_plane_is_still_y_but_with_a_warning():
    with pytest.warns(UserWarning, match='y is taken: give plane="x"') as caught:
        machine = fofb.Machine("model:diamond", **DYNAMICS)
    assert caught[0].filename == __file__
    named = fofb.Machine("model:diamond", plane="y", **DYNAMICS)
    assert np.array_equal(machine.response, named.response)


def test_a_masked_bpm_is_left_out_and_changed_gains_are_noticed(tmp_path):
    R = np.ma.array(np.random.default_rng(0).standard_normal((5, 3)))
    R[1] = np.ma.masked
    gains = fofb.design_gains(fofb.Machine(R, units="mm/A", plane="x", **DYNAMICS), bandwidth_hz=90)
    assert gains.Ks.shape == (3, 4) and "left out as dead: BPM 2" in gains.warnings
    gains.Ks[:] *= 2
    with pytest.warns(UserWarning, match="Ks or Kf was changed"):
        fofb.analyse_gains(gains)
    with pytest.raises(fofb.FofbError, match="Ks or Kf was changed"):
        gains.write_config(tmp_path / "c.toml")


def test_the_keys_that_messages_name_are_arguments(tmp_path):
    R, file = np.random.default_rng(0).standard_normal((8, 3)).round(3), tmp_path / "m.csv"
    lines = [["", *(f"BPM{n}" for n in range(8))], *np.c_[["VCM1", "VCM2", "VCM3"], R.T]]
    file.write_text("".join(",".join(line) + "\n" for line in lines))
    with pytest.raises(fofb.FofbError, match=r": set transpose=True$"):
        fofb.Machine(file, **DYNAMICS)
    with pytest.raises(fofb.FofbError, match=r'states no units: set units = "mm/A"'):
        fofb.Machine(file, transpose=True, **DYNAMICS)
    part = fofb.Machine(file, transpose=True, units="mm/A", rows="2-8", columns=[3, 1], **DYNAMICS)
    assert np.array_equal(part.response, R[1:, [2, 0]])


def test_a_design_is_written_as_a_configuration(small_config, tmp_path):
    R, um_per_hz = 5 * np.load(tmp_path / "x.npy"), -np.linspace(0.1, 0.8, 8)
    keys = {"fast": "9-12", "sample_rate_hz": 8000, "gain_error": 0.02, **DYNAMICS}
    in_angles = {"units": "m/rad", "kick_urad_per_amp": -200}
    x = fofb.Machine(R, plane="x", dispersion=um_per_hz, **in_angles, **keys)
    y = fofb.Machine(tmp_path / "y.npy", plane="y", units="mm/A", bpms=range(2, 9), **keys)
    gains = {
        "x": fofb.design_gains(x, **TUNING, lines=[50], input_compensator="weighted"),
        "y": fofb.design_gains(y, **TUNING, leak=1e-5),
    }
    gains["y"].write_config(path := tmp_path / "site" / "ring.toml", gains["x"])
    found = json.loads(command("analyse", path, "--json", "--set=limits.peak_db=1").stdout)
    for plane, each in gains.items():
        verdict = fofb.analyse_gains(each, limits={"peak_db": 1}).failures
        assert verdict and (found[plane]["id"], found[plane]["failures"]) == (each.id, verdict)
    machines = load_machines(load_config(path), for_hardware=True)
    np.testing.assert_allclose(machines["x"].dispersion, um_per_hz)
    with pytest.raises(fofb.FofbError, match="exists already"):
        gains["y"].write_config(path)
    with pytest.raises(fofb.FofbError, match="both gains are for plane y"):
        gains["y"].write_config(tmp_path / "other.toml", gains["y"])


@pytest.mark.long
async def test_the_service_runs_a_written_design(small_config, tmp_path, make_rig):
    machine = fofb.Machine(
        np.load(tmp_path / "y.npy"), plane="y", units="mm/A", fast="9-12", **DYNAMICS
    )
    gains = fofb.design_gains(machine, **TUNING)
    gains.write_config(tmp_path / "written.toml")
    rig = make_rig(tmp_path / "written.toml")
    await rig.start_closed()
    assert (await rig.get("Y:GAINS_RBV"), await rig.get("Y:STATE")) == (gains.id, "Closed")


def test_arrays_that_differ_are_written_as_they_were_given(small_config, tmp_path):
    keys = {**DYNAMICS, "delay_samples": {"slow": 40, "fast": 9}, "slow_decimation": 4}
    keys |= {"units": "um/urad", "kick_urad_per_amp": {"slow": 900, "fast": -300}}
    machine = fofb.Machine(np.load(tmp_path / "y.npy"), plane="y", fast="9-12", **keys)
    gains = fofb.design_gains(machine, **TUNING)
    gains.write_config(path := tmp_path / "written.toml")
    assert json.loads(command("analyse", path, "--json").stdout)["y"]["id"] == gains.id
    assert load_config(path).planes["y"].kick_urad_per_amp.fast == -300
