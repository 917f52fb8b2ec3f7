"""The emulator's ring, where each array has its own delay, strength and slew rate."""

import json

import numpy as np
import pytest
import scipy.signal
from rig import fofb

from fofb_service.config import load_config
from fofb_service.emulator import true_machine
from fofb_service.emulator.kernel import RingKernel, fill_pairs
from fofb_service.machine import load_machines

RATE_HZ, SLOW_HZ, FAST_HZ = 1e4, 300, 900
IS_FAST = np.arange(12) >= 8


def steered(path, outputs_ua, *keys):
    """The true ring, and the beam that these outputs give on it, played in uneven stretches."""
    true = true_machine(load_config(path, keys), "y")
    ring, beam = RingKernel(true), np.zeros((len(outputs_ua), 8), np.float32)
    for rows in np.split(np.arange(len(beam)), [1, 38, 700]):
        part, zeros = beam[rows[0] : rows[-1] + 1], np.zeros((len(rows), 8), np.float32)
        with ring.stretch(zeros, zeros, part, zeros.astype(np.int32), outputs_ua[rows]) as run:
            for start in range(0, len(rows), ring.span):
                run(start, min(start + ring.span, len(rows)))
    return true, beam, ring


def steps(samples, size_ua, hold):
    levels = np.random.default_rng(1).integers(-size_ua, size_ua, (samples // hold, 12), np.int32)
    return np.repeat(levels, hold, axis=0)


@pytest.mark.parametrize(("slow", "fast"), [(300.25, 3), (1000, 0), (255, 2.5), (2, 40)])
def test_each_array_has_its_own_delay_and_strength(small_config, slow, fast):
    """Against SciPy's simulation of the lags in continuous time, on a grid four times finer."""
    outputs = steps(1400, 1000, 7)
    keys = f"emulator.y.delay_samples={{slow={slow}, fast={fast}}}"
    _, beam, _ = steered(small_config, outputs, keys, "emulator.plant_gain={slow=1.1, fast=0.5}")
    expected, response = np.zeros(beam.shape), np.load(small_config.parent / "y.npy")
    for own, delay, hz, gain in [(~IS_FAST, slow, SLOW_HZ, 1.1), (IS_FAST, fast, FAST_HZ, 0.5)]:
        orbit = np.repeat(outputs[:, own] @ response[:, own].T, 4, axis=0)
        held = np.pad(orbit, ((round(4 * delay), 0), (0, 0)))[: len(orbit)]
        b, a, _ = scipy.signal.cont2discrete(([1], [1 / (2 * np.pi * hz), 1]), 0.25 / RATE_HZ)
        expected -= gain * scipy.signal.lfilter(b[0], a, held, axis=0)[::4]
    assert np.abs(expected).max() > 5000
    np.testing.assert_allclose(beam, expected, atol=0.05)


def test_with_realism_the_ring_plays_the_response_that_gains_are_judged_on(small_config):
    outputs = np.zeros((4096, 12), np.int32)
    outputs[0] = np.arange(1, 13) * 10_000
    keys = "emulator.realism=true", "planes.y.delay_samples={slow=200.5, fast=3}"
    true, beam, _ = steered(small_config, outputs, *keys)
    fields = true.corrector_responses(2 * np.pi * np.fft.rfftfreq(len(beam)))
    expected = -np.fft.irfft(true.response * outputs[0] @ fields).T
    np.testing.assert_allclose(beam, expected, atol=1e-4 * np.abs(expected).max())
    outputs[0, IS_FAST] = 0
    assert np.flatnonzero(steered(small_config, outputs, *keys)[1].any(axis=1))[0] == 201


def test_a_supply_changes_no_faster_than_its_slew_rate(small_config):
    """Against di/dt = clip(ω (u - i), ±slew), in small steps."""
    outputs, fine = steps(1000, 20_000, 50), 50
    keys = "planes.y.slew_amps_per_s=1e6", "emulator.y.slew_amps_per_s={slow=5, fast=40}"
    true, beam, ring = steered(small_config, outputs, *keys)
    omega, slew = 2 * np.pi * np.where(IS_FAST, FAST_HZ, SLOW_HZ), np.where(IS_FAST, 40e6, 5e6)
    currents, now = np.zeros((1010, 12)), np.zeros(12)
    for sample, wanted in enumerate(outputs):
        for _ in range(fine):
            now = now + np.clip(omega * (wanted - now), -slew, slew) / (fine * RATE_HZ)
        currents[sample + 10] = now
    expected = -currents[:1000] @ true.response.T
    unlimited = steered(small_config, outputs)[1]
    assert np.abs(unlimited - expected).max() > 0.5 * np.abs(expected).max()
    np.testing.assert_allclose(beam, expected, atol=0.015 * np.abs(expected).max())
    assert ring.supplies.demands.min() > 2
    assert np.array_equal(steered(small_config, outputs, keys[0])[1], unlimited)


def test_the_model_knows_nothing_of_the_true_arrays(small_config):
    keys = "y.slew_amps_per_s=5", "y.delay_samples={slow=50, fast=2}"
    model = load_machines(load_config(small_config, [f"emulator.{key}" for key in keys]))["y"]
    assert model.dynamics.delay_samples == 9 and model.arrays[0].slew_amps_per_s == np.inf


def test_simulate_says_how_near_each_array_comes_to_its_limits(small_config, tmp_path):
    def simulated(*options):
        result = fofb("simulate", small_config, "--seconds=0.3", "--plane=y", *options)
        assert result.returncode == 0, result.stderr
        return result.stdout

    slew = "--set=planes.y.slew_amps_per_s={slow=2, fast=30}"
    arrays = json.loads(simulated(slew, "--json", "-o", tmp_path / "run.npz"))["y"]["arrays"]
    amps = np.load(tmp_path / "run.npz")["y_outputs"] / 1e6
    for name, own, hz, rate in [("slow", ~IS_FAST, SLOW_HZ, 2), ("fast", IS_FAST, FAST_HZ, 30)]:
        pole = np.exp(-2 * np.pi * hz / RATE_HZ)
        currents = scipy.signal.lfilter([1 - pole], [1, -pole], amps[:, own], axis=0)
        peak, fastest = np.abs(amps[300:, own]).max(), np.abs(np.diff(currents[299:].T)).max()
        assert arrays[name] == pytest.approx(
            {
                "peak_amps": peak,
                "clip_percent": 100 * peak / 4.99,
                "slew_percent": 100 * fastest * RATE_HZ / rate,
            }
        )
    assert "slew rate" not in simulated() and "FELL BEHIND" not in simulated(slew)
    assert "FELL BEHIND" in simulated("--set=emulator.y.slew_amps_per_s=1e-3")


def test_the_frames_have_zeros_for_what_a_plane_lacks():
    x, y = np.random.default_rng(1).integers(-(2**31), 2**31, (2, 5, 19), np.int32)
    for planes in [(x, y[:, :11]), (None, y), (x, None)]:
        frames, expected = np.full((2, 5, 22, 2), 7, np.int32)
        fill_pairs(frames[:, 1:20], *planes)
        expected[:, 1:20] = 0
        for word, plane in enumerate(planes):
            if plane is not None:
                expected[:, 1 : 1 + plane.shape[1], word] = plane
        assert np.array_equal(frames, expected)
