"""A ring whose devices differ, against the continuous forms and against SciPy's filters."""

import numpy as np
import pytest
import scipy.signal
from rings import designed

from fofb_service.config import load_config
from fofb_service.emulator import closed_loop, true_machine
from fofb_service.errors import FofbError

QUIET = "vibration=0", "bpm_noise_um=0"
DISPERSION = "planes.x.dispersion=model:diamond"


def truth(path, *keys, plane="y"):
    return true_machine(load_config(path, [f"emulator.{key}" for key in keys]), plane)


def open_ring(path, *keys):
    config, machine, _ = designed(path, overrides=[f"emulator.{key}" for key in keys])
    return closed_loop(config, "y", machine, None)[0]


@pytest.mark.parametrize(
    ("key", "form"),
    [
        ("thick_share=1", lambda f: 1 / (1 + 1j * f / 120)),
        ("supply_hz=1500", lambda f: 1 / (1 + 1j * f / 1500 - (f / 1500) ** 2)),
        ("skin_hz=5000", lambda f: 1 / (1 + np.sqrt(1j * f / 5000))),
        ("bpm_filter_hz=2000", lambda f: 1 / (1 + 1j * f / 2000)),
    ],
)
def test_each_part_has_its_continuous_form(small_config, key, form):
    hz = np.geomspace(0.01, 600, 50)
    angles, true, plain = 2e-4 * np.pi * hz, truth(small_config, key), truth(small_config)
    added = true.bpm_responses(angles)[0] * true.corrector_responses(angles)
    assert np.abs(added / plain.corrector_responses(angles) / form(hz) - 1).max() < 0.02


def test_the_devices_differ_by_as_much_as_is_asked(model_config):
    assert truth(model_config).devices is None
    angle = np.array([1e-3])
    true = truth(model_config, "seed=1", "bandwidth_error=0.2", "bpm_latency_samples=1")
    lags = -np.angle(true.corrector_responses(angle)) / angle - 9.5
    assert np.log(lags).std() == pytest.approx(0.2, rel=0.2)
    latencies = -np.angle(true.bpm_responses(angle)) / angle
    assert 0 < latencies.min() < 0.05 and 0.95 < latencies.max() < 1
    assert truth(model_config, "realism=true").devices.thick.sum() == 9
    assert not truth(model_config, "realism=true", "thick_share=0").devices.thick.any()
    noise = open_ring(model_config, "seed=1", "vibration=0", "bpm_noise_spread=0.5").play(2000)
    levels = noise.bpm_nm.std(axis=0)
    assert np.log(levels).std() == pytest.approx(0.5, rel=0.15)
    assert np.sqrt(np.mean(levels**2)) == pytest.approx(100, rel=0.02)


def test_the_kernel_plays_the_filters_that_gains_are_judged_on(model_config):
    def through(bank, signals):
        each = zip(bank.b.T, bank.a.T, signals.T, strict=True)
        return np.column_stack([scipy.signal.lfilter(*channel) for channel in each])

    keys = [DISPERSION, "emulator.realism=true", "emulator.seed=1", "emulator.bpm_noise_um=0"]
    config, machine, design = designed(model_config, "x", overrides=keys)
    simulation = closed_loop(config, "x", machine, design.gains)[0]
    blocks = [simulation.play(count) for count in (3, 400, 97)]
    beam, bpms, outputs, open_nm = map(np.vstack, zip(*blocks, strict=True))
    devices = simulation.true.devices
    fields = np.pad(outputs, ((devices.delays.max(), 0), (0, 0)))[:500].astype(float)
    for stage in devices.magnets:
        fields = through(stage, fields)
    energy = devices.energy
    excess = scipy.signal.lfilter(energy.excess.b, energy.excess.a, fields @ energy.path)
    assert np.abs(excess).max() > 1
    expected = open_nm - fields @ simulation.true.response.T - np.outer(excess, energy.orbit)
    np.testing.assert_allclose(beam, expected, atol=0.05)
    np.testing.assert_allclose(bpms, beam[0] + through(devices.pickups, beam - beam[0]), atol=0.51)


def test_the_energy_oscillation_needs_a_dispersion(small_config):
    assert truth(small_config, "realism=true", plane="x").devices.energy is None
    with pytest.raises(FofbError, match=r"set planes\.x\.dispersion"):
        truth(small_config, "synchrotron_hz=2000", plane="x")


def test_the_gap_the_septum_and_the_mains(small_config):
    gap = np.abs(open_ring(small_config, *QUIET, "gap_move_um=30").play(160_000).beam_nm).max(1)
    np.testing.assert_allclose(gap[[0, 30_000, 40_000, 50_000, -1]], [0, 0, 15e3, 30e3, 0], atol=1)
    septum = np.abs(open_ring(small_config, *QUIET, "septum_um=2").play(10_000).beam_nm).max(1)
    assert septum.max() == pytest.approx(2000) and (septum > 1).sum() == 5 * 29
    beam = open_ring(small_config, *QUIET, "mains_um=1", "mains_wander_hz=0.15").play(130_000)
    rising = np.flatnonzero(np.diff(np.sign(beam.beam_nm[:, 0])) > 0)
    hz = 50e4 / (rising[50:] - rising[:-50])
    assert (hz.min(), hz.max()) == pytest.approx((49.85, 50.15), abs=0.01)
