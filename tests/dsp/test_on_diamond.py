"""The protections at full size, on Diamond's own matrix."""

import numpy as np
import pytest
import trials
from beam import GUARDED, QUIET, Beam, fault
from reference_data import reference_config

from fofb_service.dsp import LoopState, TripCause

pytestmark = pytest.mark.long
both_planes = pytest.mark.parametrize("plane", "xy")


@pytest.fixture
def diamond():
    return reference_config("diamond-two-array")


@both_planes
@pytest.mark.parametrize("kind", ["frozen", "jump"])
def test_each_bpm_in_turn(diamond, plane, kind):
    assert trials.each_bpm_in_turn(diamond, plane, kind) < 5


@pytest.mark.exhaustive
@both_planes
def test_ten_minutes_with_injections(diamond, plane):
    rng = np.random.default_rng(0)
    sizes = np.geomspace(3, 1000, 120).round(1)
    faults = [fault("injection", 2 + 5 * n, rng.integers(1, 173), um) for n, um in enumerate(sizes)]
    ring = {"offset_um": 50, "drift_um_per_s": 0.5}
    beam = Beam(diamond, ring, faults, plane, **GUARDED).closed()
    for _ in range(6000):
        beam.ring.play(1000)
    status = beam.status
    assert (status.state, status.masked) == (LoopState.CLOSED, {})
    assert (sizes > 20).sum() <= status.pauses <= (sizes > 5).sum()


@both_planes
@pytest.mark.parametrize("keys", [{}, GUARDED], ids=["plain", "guarded"])
@pytest.mark.parametrize(("plant_gain", "tuning"), [(3.6, {}), trials.TOO_FAST])
def test_an_oscillation_trips_within_a_fifth_of_a_second(diamond, plane, keys, plant_gain, tuning):
    """With more patience for the orbit, that trip cannot stand in for this one."""
    patient = keys | {"trip_samples": 50}
    assert (
        trials.oscillation(diamond, plane, plant_gain, tuning, patient)[0] is TripCause.OSCILLATION
    )
    assert trials.oscillation(diamond, plane, plant_gain, tuning, keys)[1] < 200


@both_planes
def test_holding_and_changing_devices_with_100_um_corrected(diamond, plane):
    assert trials.holds_and_device_changes(diamond, plane) < 1


@both_planes
def test_a_swap_and_a_far_reference(diamond, plane):
    beam = Beam(diamond, QUIET | {"offset_um": 50}, plane=plane, **GUARDED).closed(8)
    before = beam.take()[0][-1000:].mean(axis=0)
    beam.port.load(beam.redesigned(mu=10, bandwidth_hz=100, slow_bandwidth_hz=20))
    beam.run(0.5)
    moved = np.abs(beam.take()[0] - before)[:, beam.bpms].max()
    print(f"{plane}: a swap moved the orbit {moved:.3f} um")
    kick = beam.machine.response[:, 0]
    beam.steer(goal := 2000 * kick / np.abs(kick).max())
    beam.run(12)
    assert moved < 0.1 and (beam.status.state, beam.status.pending_nm) == (LoopState.CLOSED, 0)
    assert np.abs(beam.take()[0][-1] - goal)[beam.bpms].max() < 1
