"""Measurements of a ring whose devices differ, and what TUNE then makes of it."""

from dataclasses import replace

import numpy as np
import pytest
from commissioning import measured, planted_faults_are_named, realistic, tuned
from measuring import EmulatedRing
from rings import ROOT, at_one_rate

from fofb_service.machine.bandwidths import corrector_bandwidths_hz

THICK = "emulator.realism=true", "emulator.thick_share=0.2"


def plant(machine, hz):
    at = np.array([2e-4 * np.pi * hz])
    return machine.bpm_responses(at) * machine.response * machine.corrector_responses(at).T


def assert_true(figures):
    assert figures.names_just_the_thick and figures.added_um <= 3
    assert figures.peak_db == pytest.approx(figures.true_peak_db, abs=1)
    assert figures.error <= min(3 * figures.stated_error, 1.2 * figures.old_error)


def test_each_devices_response_is_found(small_config):
    ring = EmulatedRing(small_config, *THICK)
    result, figures = measured(ring, seconds=4)
    assert_true(figures)
    assert result.suspects == "corrector 2 slow; corrector 12 slow"
    for hz in (60, 300, 1200):
        errors = plant(result.machine, hz) - plant(ring.true, hz)
        assert (
            np.linalg.norm(errors, axis=0) < 0.03 * np.linalg.norm(plant(ring.true, hz), axis=0)
        ).all()
    np.testing.assert_allclose(result.corrector_hz, corrector_bandwidths_hz(ring.true), rtol=0.1)
    assert result.machine.matrix_error < result.machine.gain_error < result.uncertainty


def test_the_old_scale_stays_unless_the_data_contradict_it(small_config):
    keys = *THICK, "emulator.gain_error=0", "emulator.gap_move_um=0"
    for gain, within in [(1, 0.01), (1.5, 0.05)]:
        ring = EmulatedRing(small_config, *keys, f"emulator.plant_gain={gain}", closed=False)
        result = ring.measure(seconds=3)
        np.testing.assert_allclose(result.corrector_gains, gain, rtol=within)
        assert result.gains_id == "" and np.isnan(result.peak_db)


def test_latencies_alone_are_no_reason_to_refuse(small_config):
    ring = EmulatedRing(small_config, "emulator.bpm_latency_samples=1")
    result = ring.measure(seconds=2)
    found, true = (
        np.angle(m.bpm_responses(np.array([0.2]))) / 0.2 for m in (result.machine, ring.true)
    )
    assert np.ptp(true) > 0.5 and np.ptp(found - true) < 0.03 and not result.suspects


def test_devices_that_are_alike_stay_so(small_config):
    result = EmulatedRing(small_config, "emulator.y.slow_chamber_hz=3000").measure(seconds=2)
    assert result.machine.devices is None and np.ptp(result.corrector_hz[:8]) == 0


@pytest.mark.long
@pytest.mark.parametrize("plane", "xy")
def test_measuring_and_tuning_a_ring_of_the_papers_size(model_config, plane):
    ring = EmulatedRing(model_config, *realistic(11), plane=plane)
    result, figures = measured(ring)
    assert_true(figures)
    assert figures.true_peak_db > 10
    after = tuned(ring, result, seconds=6)
    assert after.stays_closed and after.true_peak_db <= 5 and after.motion < 0.85
    assert after.gate_db == pytest.approx(after.true_peak_db, abs=1)


@pytest.mark.long
def test_planted_faults_are_still_named(model_config, tmp_path):
    assert planted_faults_are_named(model_config, "y", 11, tmp_path)


def demo_measured_after(samples):
    ring = EmulatedRing(at_one_rate(ROOT / "ioc" / "demo.toml"))
    ring.listen(samples)
    result = ring.measure()
    ring.listen(30_000)
    return ring, result


def assert_well_tuned(ring, result):
    outcome = tuned(ring, result, seconds=4)
    assert outcome.stays_closed and outcome.true_peak_db < 4 and outcome.motion < 0.75


@pytest.mark.long
def test_tune_succeeds_when_noise_leaves_the_slow_array_all_but_singular():
    ring, result = demo_measured_after(60_000)
    R, selection = result.machine.response.copy(), ring.gains.selection
    slow = np.ix_(selection.bpms, selection.slow)
    U, sigma, Vt = np.linalg.svd(R[slow])
    R[slow] = U * np.append(sigma[:-1], 1e-4) @ Vt  # a change of less than one element's error
    assert_well_tuned(ring, replace(result, machine=replace(result.machine, response=R)))


@pytest.mark.long
def test_tune_tries_a_narrow_line_where_a_broad_one_fails():
    """In these four seconds, a broad start at the resonance of 120 Hz shrinks to nothing."""
    assert_well_tuned(*demo_measured_after(178_432))
