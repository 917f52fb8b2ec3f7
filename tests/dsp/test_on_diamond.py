"""The protections at full size, on Diamond's own matrix. `pytest -s` prints the figures."""

import numpy as np
import pytest
from beam import GUARDED, QUIET, Beam, fault

from fofb_service.dsp import LoopState, TripCause

pytestmark = pytest.mark.long
both_planes = pytest.mark.parametrize("plane", "xy")


@pytest.fixture
def diamond(shared):
    return shared / "configs" / "diamond-two-array.toml"


@both_planes
@pytest.mark.parametrize("kind", ["frozen", "jump"])
def test_each_bpm_in_turn(diamond, plane, kind):
    bpms = Beam(diamond, plane=plane).bpms
    sizes = np.resize([20, -20, 50, -1000], len(bpms))
    faults = [
        fault(kind, round(6.01 + 0.5 * n, 2), bpm + 1, um if kind == "jump" else None, for_s=0.3)
        for n, (bpm, um) in enumerate(zip(bpms, sizes, strict=True))
    ]
    beam = Beam(diamond, {"offset_um": 100}, faults, plane, ramp_s=1, **GUARDED).closed(6)
    beam.take()
    worst = 0
    for bpm in bpms:
        beam.run(0.395)
        assert beam.status.masked == {bpm: TripCause[kind.upper()]}
        beam.port.command("unmask")
        beam.run(0.1)
        worst = max(worst, np.abs(beam.take()[0][:, bpms]).max())
    print(f"{plane}, {kind}: the orbit stayed within {worst:.2f} um")
    assert worst < 5 and beam.status.state is LoopState.CLOSED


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
@pytest.mark.parametrize(
    ("plant_gain", "tuning"), [(3.6, {}), (4, {"delay_samples": 2, "bandwidth_hz": 700})]
)
def test_an_oscillation_trips_within_a_fifth_of_a_second(diamond, plane, keys, plant_gain, tuning):
    beam = Beam(diamond, {"plant_gain": plant_gain}, plane=plane, **keys, **tuning)
    start = beam.status.sample
    beam.closed(0.2)
    trip, peak = beam.status.trip, np.abs(beam.take()[0][:, beam.bpms]).max()
    print(f"{plane}: {trip.cause.name} after {(trip.sample - start) / 10} ms, at {peak:.0f} um")
    assert trip.cause in (TripCause.OSCILLATION, TripCause.BPM)


@both_planes
def test_holding_and_changing_devices_with_100_um_corrected(diamond, plane):
    ring = QUIET | {"offset_um": 100, "bpm_noise_um": 0.1, "gain_error": 0.02}
    beam = Beam(diamond, ring, plane=plane, ramp_s=1, **GUARDED).closed(8)
    selection, steps = beam.bank.gains.selection, ["hold", "close"]
    for kind in ("bpms", "slow", "fast"):
        for device in getattr(selection, kind)[[0, 31, 60]]:
            steps += [beam.without(kind, device), beam.bank]
    before, worst = beam.take()[0][-1000:].mean(axis=0), 0
    for step in steps:
        (beam.port.command if isinstance(step, str) else beam.port.load)(step)
        beam.run(0.5)
        worst = max(worst, np.abs(beam.take()[0] - before).max())
    print(f"{plane}: no BPM of the ring moved over {worst:.2f} um")
    assert worst < 1 and beam.status.state is LoopState.CLOSED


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
