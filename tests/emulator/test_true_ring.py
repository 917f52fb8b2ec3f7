"""The keys that make the emulator's ring differ from its model, and `fofb simulate`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from rig import fofb
from rings import ROOT, bank_for, designed

from fofb_service.config import load_config
from fofb_service.dsp import LocalDsp
from fofb_service.emulator import PlaneEmulator, closed_loop, true_machine
from fofb_service.machine import Dynamics, Filter, load_machine

QUIET = "vibration=0", "bpm_noise_um=0"
SPECIMEN = Path(__file__).parent / "simulation-1.npz"


def ring(path, *keys, plane="y", closed=True):
    config, machine, design = designed(path, plane, overrides=[f"emulator.{key}" for key in keys])
    return closed_loop(config, plane, machine, design.gains if closed else None)


def truth(path, *keys, plane="y"):
    return true_machine(load_config(path, [f"emulator.{key}" for key in keys]), plane)


def faults(*tables):
    return f"y.faults=[{', '.join('{' + table + '}' for table in tables)}]"


def simulated(path, *options, keys=()):
    sets = [word for key in keys for word in ("--set", f"emulator.{key}")]
    result = fofb("simulate", path, "--json", *options, *sets)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_errors_have_the_size_that_is_asked_for(model_config):
    exact = truth(model_config).response
    errors = truth(model_config, "seed=1", "matrix_error=0.01").response - exact
    assert np.linalg.norm(errors) == pytest.approx(0.01 * np.linalg.norm(exact))
    assert np.linalg.cond(errors[:, :40]) < 4  # independent, and not in the matrix's own shape

    left, sizes, right = np.linalg.svd(truth(model_config, "gain_error=0.03").response / exact)
    assert sizes[1] < 1e-9
    for gains in (left[:, 0], right[0]):
        assert gains.std() / abs(gains.mean()) == pytest.approx(0.03, rel=0.1)


def test_a_seed_fixes_the_ring_and_one_disturbance_for_every_ring(small_config):
    wrong = "matrix_error=0.05", "gain_error=0.1", "y.delay_samples=3.5", "plant_gain=2"
    assert np.array_equal(*(truth(small_config, *wrong).response for _ in range(2)))
    assert not np.allclose(*(truth(small_config, *wrong, f"seed={n}").response for n in (1, 2)))
    exact, imperfect = (ring(small_config, "offset_um=5", *keys)[0] for keys in ((), wrong))
    in_pieces = np.vstack([imperfect.play(count).open_nm for count in (1, 0, 255, 700, 44)])
    np.testing.assert_allclose(in_pieces, exact.play(1000).open_nm, atol=0.01)


def test_dead_devices_stay_dead(small_config):
    matrix = np.load(small_config.parent / "y.npy")
    matrix[2], matrix[:, 5] = np.nan, 0
    np.save(small_config.parent / "true.npy", matrix)
    true = truth(small_config, f"y.response={small_config.parent}/true.npy", "matrix_error=0.1")
    assert np.array_equal(true.response != 0, np.nan_to_num(matrix) != 0)


@pytest.mark.parametrize("delay", [0, 0.25, 7.5, 70])
def test_the_beam_is_the_continuous_plants(small_config, delay):
    """Against SciPy's simulation of the lags in continuous time, on a grid four times finer."""
    corners = {"slow": (250, 2000), "fast": (1100, 1100)}
    keys = [f"y.delay_samples={delay}", "gain_error=0.05"]
    for name, (corrector, chamber) in corners.items():
        keys += [f"y.{name}_corrector_hz={corrector}", f"y.{name}_chamber_hz={chamber}"]
    simulation, _ = ring(small_config, *keys)
    blocks = [simulation.play(count) for count in (3, 100, 47)]
    beam, bpms, outputs, open_nm = map(np.vstack, zip(*blocks, strict=True))

    true, expected = truth(small_config, *keys), open_nm.astype(float)
    held = np.pad(np.repeat(outputs, 4, axis=0), ((round(4 * delay), 0), (0, 0)))[:600]
    for column, drive in enumerate(held.T):
        poles = -2 * np.pi * np.array(corners["fast" if true.fast[column] else "slow"])
        lags = scipy.signal.lti([], poles, poles.prod())
        field = scipy.signal.lsim(lags, drive, np.arange(600) / 4e4, interp=False)[1][::4]
        expected -= np.outer(field, true.response[:, column])
    assert np.abs(expected - open_nm).max() > 100
    np.testing.assert_allclose(beam, expected, atol=0.05)
    assert (bpms - beam).std() == pytest.approx(100, rel=0.1)


def test_any_plant_is_played(small_config, monkeypatch):
    pole = np.exp(-2e-4 * np.pi)  # a high-pass at 1 Hz
    slow = Filter(np.array([0, 0, 0, 0.2]), np.array([1, -0.8]))
    fast = Filter(np.array([0, 0, 0, 0, 0, 0.5, -0.5]), np.poly([0.5, pole]))
    config, machine, design = designed(small_config)
    monkeypatch.setattr(Dynamics, "plants", (slow, fast))
    block = closed_loop(config, "y", machine, design.gains)[0].play(3000)
    fields = [scipy.signal.lfilter(f.b, f.a, block.out_ua, axis=0) for f in (slow, fast)]
    steered = np.where(machine.fast, fields[1], fields[0]) @ machine.response.T
    np.testing.assert_allclose(block.beam_nm, block.open_nm - steered, atol=0.05)


def test_the_noise_is_white_and_normal(small_config):
    block = ring(small_config, "vibration=0", "bpm_noise_um=2", closed=False)[0].play(50_000)
    noise = block.bpm_nm / 2000
    assert not block.beam_nm.any()
    neighbours = np.hstack([noise[1:], noise[:-1]])
    np.testing.assert_allclose(neighbours.T @ neighbours / 50_000, np.eye(16), atol=0.025)
    assert np.mean(noise**4) == pytest.approx(3, abs=0.07)


def test_drift_and_lines(small_config):
    beam = ring(small_config, *QUIET, "offset_um=4", "drift_um_per_s=10", closed=False)[0]
    largest = np.abs(beam.play(5001).beam_nm).max(axis=1)
    np.testing.assert_allclose(largest[::2500], [4000, 6500, 9000], rtol=1e-5)

    keys = *QUIET, "gain_error=0.2", "y.lines=[{hz=50, um=0.7, corrector=10}]"
    beam = ring(small_config, *keys, closed=False)[0].play(2000).beam_nm
    assert np.sqrt(np.mean(beam**2)) == pytest.approx(700, rel=1e-4)
    spectrum = np.fft.rfft(beam, axis=0)
    assert np.abs(np.delete(spectrum, 10, axis=0)).max() < 1e-4 * np.abs(spectrum).max()
    ratios = spectrum[10] / truth(small_config, *keys).response[:, 9]
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-4)


def test_an_rf_error_gives_the_dispersive_orbit():
    config = load_config(
        ROOT / "ioc" / "demo.toml",
        [f"emulator.{k}" for k in (*QUIET, "offset_um=0", "realism=false")],
    )
    settings = config.emulator.model_copy(update={"rf_error_hz": 3.0})
    machine = load_machine("x", config.planes["x"], 1e4)
    beam = (
        PlaneEmulator(LocalDsp({"x": machine.shape}, 1e4), "x", machine, settings).play(1).beam_nm
    )
    np.testing.assert_allclose(beam[0], 3e3 * machine.dispersion, rtol=1e-6)
    assert beam.mean() < -1000  # a higher frequency pulls the beam inwards


@pytest.mark.parametrize("applied", [False, True])
def test_setpoints(small_config, applied):
    simulation, dsp = ring(small_config, *QUIET, f"apply_setpoints={str(applied).lower()}")
    setpoints = np.zeros(12, np.int32)
    setpoints[2] = 2000
    dsp.port("y").setpoints_ua = setpoints
    block = simulation.play(20_000)
    # The loop takes off what the slow feedback has put on, as the magnets get its outputs negated.
    np.testing.assert_allclose(block.out_ua[-1], applied * setpoints, atol=5)
    assert (np.abs(block.beam_nm).max() > 1000) == applied


def test_faults_of_the_bpms_show_in_the_readings_alone(small_config):
    key = faults(
        'at_s=0.0103, kind="frozen", device=1, for_s=0.02',
        'at_s=0.02, kind="jump", device=2, um=-3',
        'at_s=0.0298, kind="glitch", device=3, um=4',
    )
    simulation, _ = ring(small_config, "bpm_noise_um=0", key)
    beam, bpms, _, _ = map(np.vstack, zip(*(simulation.play(100) for _ in range(4)), strict=True))
    expected = beam.copy()
    expected[103:303, 0] = beam[102, 0]
    expected[200:, 1] -= 3000
    expected[298:303, 2] += 4000
    np.testing.assert_allclose(bpms, expected, atol=0.51)


def test_an_injection_rings_the_whole_beam(small_config):
    block = ring(small_config, *QUIET, faults('at_s=0.01, kind="injection", um=30'))[0].play(600)
    largest = np.abs(block.open_nm).max(axis=1)
    assert not largest[:100].any() and largest[100] == 30_000 == largest.max()
    assert largest[120:130].max() > 5000 and largest[250:].max() < 30
    assert block.open_nm[100].all()
    np.testing.assert_allclose(block.bpm_nm, block.beam_nm, atol=0.51)


def test_a_line_may_begin_and_end(small_config):
    key = faults('at_s=0.01, for_s=0.1, kind="line", device=10, um=2, hz=50')
    beam = ring(small_config, *QUIET, key)[0].play(1200).open_nm
    steady = ring(small_config, *QUIET, "y.lines=[{hz=50, um=2, corrector=10}]")[0].play(1000)
    assert not beam[:100].any() and not beam[1100:].any()
    spectra = (np.abs(np.fft.rfft(each, axis=0)) for each in (beam[100:1100], steady.open_nm))
    np.testing.assert_allclose(*spectra, atol=5)


def test_a_dead_corrector_stops_moving_the_beam(small_config):
    simulation, _ = ring(small_config, faults('at_s=0.0205, kind="dead_corrector", device=10'))
    block, true = simulation.play(600), simulation.true
    inputs = block.out_ua.copy()
    assert inputs[205:, 9].any()
    inputs[205:, 9] = 0
    slow, fast = (scipy.signal.lfilter(f.b, f.a, inputs, axis=0) for f in true.dynamics.plants)
    steered = np.where(true.fast, fast, slow) @ true.response.T
    np.testing.assert_allclose(block.beam_nm, block.open_nm - steered, atol=0.05)


def test_faults_wait_for_the_first_closing(small_config):
    keys = *QUIET, faults('at_s=0.01, kind="jump", device=2, um=3')
    simulation, dsp = ring(small_config, *keys, closed=False)
    assert not simulation.run(500)[0].any()
    dsp.port("y").load(bank_for(*designed(small_config)))
    dsp.port("y").command("close")
    assert not simulation.run(60)[0].any()
    dsp.port("y").command("open")
    assert np.flatnonzero(simulation.run(100)[0][:, 1])[0] == 40


def test_simulate_sums_up_its_own_file(small_config, tmp_path):
    output = tmp_path / "run.npz"
    results = simulated(small_config, "--seconds", 2.5, "-o", output, keys=["offset_um=20"])
    with np.load(output) as file, np.load(SPECIMEN) as specimen:
        for name, old in specimen.items():
            assert (file[name].dtype, file[name].shape[1:]) == (old.dtype, old.shape[1:])
        assert (file["format_version"], file["rate_hz"]) == (1, 1e4)
        assert file["x_outputs"].shape == (25_000, 12)
        beam, bpms = file["y_beam"][2500:] / 1e3, file["y_bpms"][2500:] / 1e3
    result = results["y"]
    assert (result["state"], result["trip"], result["masked"]) == ("Closed", None, [])
    density = scipy.signal.welch(beam, 1e4, nperseg=10_000, axis=0)[1]
    assert result["ibm_um"] == pytest.approx(np.sqrt(density[1:1001].sum(axis=0)).mean(), rel=1e-3)
    assert result["worst_um"] == pytest.approx(np.abs(beam).max()) and result["worst_um"] < 5
    assert (bpms - beam).std() == pytest.approx(0.1, rel=0.02)

    dead = simulated(small_config, "--seconds", 2.5, "--plane", "y", keys=["plant_gain=0"])
    assert list(dead) == ["y"]
    assert dead["y"]["ibm_um"] == pytest.approx(result["ibm_open_um"], rel=1e-3)
    assert result["ibm_um"] < result["ibm_open_um"] / 2


def test_simulate_reports_a_trip_and_can_be_repeated(small_config):
    small_config.write_text(small_config.read_text().replace("seed = 1", ""))
    options = small_config, "--seconds", 1, "--plane", "y"
    first = simulated(*options, keys=["plant_gain=-1"])["y"]
    assert first["state"] == "Tripped" and "BPM" in first["trip"] and first["worst_um"] > 144
    assert simulated(*options, keys=["plant_gain=-1", f"seed={first['seed']}"])["y"] == first
    assert "IBM to 1000 Hz" in fofb("simulate", *options).stdout


def test_a_later_trip_does_not_bring_the_settling_into_the_worst_excursion(small_config):
    keys = "offset_um=100", 'y.faults=[{at_s = 1.5, kind = "jump", device = 1, um = 500}]'
    held = "--set=planes.y.on_trip=hold", "--set=planes.y.jump_um=10"
    result = simulated(small_config, "--seconds", 2, "--plane", "y", *held, keys=keys)["y"]
    assert result["state"] == "Tripped" and result["worst_um"] < 10


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("y.lines=[{hz=5000, um=1, corrector=1}]", "5000 Hz is not below half the sample rate"),
        ("y.lines=[{hz=50, um=1, corrector=13}]", "emulator.y.lines names corrector 13"),
        ("y.lines=[{hz=50, um=1}]", "emulator.y.lines.corrector is missing"),
        (faults('at_s=0, kind="frozen", device=9'), "names BPM 9, but the ring has only 8"),
        (faults('at_s=0, kind="dead_corrector", device=13'), "names corrector 13"),
        (faults('at_s=0, kind="jump", device=1'), "needs `um`"),
        (faults('at_s=0, kind="frozen"'), "needs `device`"),
        (faults('at_s=0, kind="melted"'), "'frozen', 'jump'"),
        ("y.slow_corrector_hz=0", "emulator.y.slow_corrector_hz should be greater"),
        ("y.delay=3", "did you mean emulator.y.delay_samples"),
        ("y.response=model:diamond", "173 x 172, but the plane's is 8 x 12"),
        ("y.response=absent.npy", "emulator.y.response"),
        ("rf_error_hz=1", "set planes.x.dispersion"),
    ],
)
def test_a_wrong_key_is_named(small_config, key, cause):
    result = fofb("simulate", small_config, "--seconds", 0.01, "--set", f"emulator.{key}")
    assert result.returncode == 2 and cause in result.stderr


def test_the_guards_see_the_real_orbit_at_the_closing(small_config):
    def outcome(*keys):
        sets = [f"--set=planes.y.{key}" for key in keys]
        key = faults('at_s=0.05, kind="frozen", device=3')
        return simulated(small_config, "--seconds", 0.2, *sets, keys=["offset_um=50", key])["y"]

    assert outcome("trip_um=20", "capture_um=30")["state"] == "Tripped"
    masked = outcome("trip_um=20", "capture_um=200", "jump_um=10", "on_bad_bpm=mask")
    assert (masked["state"], masked["masked"]) == ("Closed", [3])


def test_simulate_refuses_what_it_cannot_do(small_config, tmp_path):
    true = tmp_path / "true.npy"
    true.write_bytes((tmp_path / "y.npy").read_bytes())
    for options, cause in [
        *((("--seconds", seconds), "a run must last") for seconds in ("0", "nan", "inf")),
        (("--seconds", 4e5, "-o", tmp_path / "run.npz"), "over half of this host's memory"),
        (("--seconds", 1, "-o", true, "--set", f"emulator.y.response={true}"), "is an input"),
    ]:
        result = fofb("simulate", small_config, *options)
        assert result.returncode == 2 and cause in result.stderr


def test_the_emulator_starts_without_scipy():
    code = "import sys, fofb_service.cli.fofb, fofb_service.emulator; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "fofb_service.emulator.process" in modules and "scipy" not in modules
