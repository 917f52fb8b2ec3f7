"""The runtime's guards, holds and ramps, judged on the emulator's true beam."""

from dataclasses import replace

import numpy as np
import pytest
from beam import GUARDED, QUIET, Beam, fault
from firmware import excitation
from rings import BPMS, CORRECTORS

from fofb_service.dsp import ExcitationState, LoopState, TripCause
from fofb_service.errors import FofbError

DISTORTED = {**QUIET, "offset_um": 100}


@pytest.mark.parametrize("on_bad_bpm", ["mask", "trip"])
@pytest.mark.parametrize(
    ("kind", "um", "cause"),
    [("frozen", None, "FROZEN"), ("jump", 20, "JUMP"), ("glitch", -400, "JUMP")],
)
def test_a_bad_bpm_is_named_and_does_not_move_the_beam(small_config, on_bad_bpm, kind, um, cause):
    keys = GUARDED | {"on_bad_bpm": on_bad_bpm}
    beam = Beam(small_config, {"offset_um": 100}, [fault(kind, 0.5, 3, um)], **keys).closed(0.49)
    beam.take()
    beam.run(0.2)
    status = beam.status
    assert np.abs(beam.take()[0]).max() < 5
    if on_bad_bpm == "mask":
        assert (status.state, status.masked) == (LoopState.CLOSED, {2: TripCause[cause]})
    else:
        assert (status.trip.cause.name, status.trip.device, status.holding) == (cause, 2, True)


def test_a_mask_outlasts_opening_and_ends_with_unmask_or_with_the_bpm(small_config):
    faults = [fault("glitch", 0.1, 3, 50), fault("jump", 0.1, 6, 300)]
    beam = Beam(small_config, QUIET, faults, **GUARDED).closed(0.2)
    for command in ("open", "close"):
        beam.port.command(command)
    assert (beam.status.state, list(beam.status.masked)) == (LoopState.CLOSED, [2, 5])
    with pytest.raises(FofbError, match="BPM 6 would join the feedback further"):
        beam.port.command("unmask")
    beam.port.load(beam.without("bpms", 5))
    assert list(beam.status.masked) == [2]
    beam.port.command("unmask")
    with pytest.raises(FofbError, match="BPM 6 would join the feedback further"):
        beam.port.load(beam.bank)
    assert (beam.status.state, beam.status.masked) == (LoopState.CLOSED, {})
    assert np.abs(beam.take()[0]).max() < 1


@pytest.mark.parametrize(
    ("kind", "um", "count"), [("jump", 30, 3), ("frozen", None, 3), ("frozen", None, 8)]
)
def test_too_many_bad_bpms_trip(small_config, kind, um, count):
    faults = [fault(kind, 0.1, bpm + 1, um) for bpm in range(count)]
    beam = Beam(small_config, (), faults, **GUARDED, max_masked=2).closed(0.15)
    assert beam.status.trip.cause is TripCause.TOO_MANY and beam.status.trip.value >= 3


@pytest.mark.parametrize(
    "ring",
    [
        QUIET,
        QUIET | {"offset_um": 50},
        QUIET | {"drift_um_per_s": 0.5},
        QUIET | {"drift_um_per_s": 50},
        {"bpm_noise_um": 0, "vibration": 0.01},
        {"bpm_noise_um": 0.0004, "vibration": 0},
    ],
    ids=str,
)
def test_a_ring_without_noise_has_no_frozen_bpms(small_config, ring):
    beam = Beam(small_config, ring).closed(1)
    for command in ("hold", "close"):
        beam.port.command(command)
        beam.run(0.2)
    assert beam.status.state is LoopState.CLOSED


@pytest.mark.parametrize("um", [11, 60, 900])
def test_the_outputs_wait_out_an_injection(small_config, um):
    faults = [fault("injection", 0.1 * n, 1 + n, um) for n in range(1, 5)]
    beam = Beam(small_config, (), faults, **GUARDED).closed(0.5)
    orbit, out = beam.take()
    status = beam.status
    assert (status.state, status.masked, status.pauses) == (LoopState.CLOSED, {}, 4)
    assert not np.ptp(out[1000:1100], axis=0).any() and np.ptp(out[1300:1400], axis=0).all()
    assert np.abs(orbit[1500:2000]).max() < 2


def test_a_bpm_that_jumps_during_an_injection_is_still_masked(small_config):
    faults = [fault("injection", 0.1, 2, 200), fault("jump", 0.1005, 4, 20)]
    assert list(Beam(small_config, (), faults, **GUARDED).closed(0.2).status.masked) == [3]


@pytest.mark.parametrize("keys", [{}, GUARDED], ids=["plain", "guarded"])
@pytest.mark.parametrize("plant_gain", [4.2, 10])
def test_an_oscillation_trips_though_it_keeps_crossing_zero(small_config, keys, plant_gain):
    beam = Beam(small_config, {"plant_gain": plant_gain}, trip_samples=50, **keys).closed(0.2)
    assert beam.status.trip.cause is TripCause.OSCILLATION
    assert np.abs(beam.run(0.05).beam_nm[-100:]).max() < 10_000


def test_a_steady_distance_is_no_oscillation(small_config):
    beam = Beam(small_config, {"offset_um": 140}, ramp_s=1, oscillation_um=20).closed(1.2)
    assert beam.status.state is LoopState.CLOSED


def test_lasting_saturation_trips_and_a_short_one_does_not(small_config):
    beam = Beam(small_config, QUIET, output_limit_amps=0.001).closed()
    for seconds in (0.3, 0.6):
        assert beam.status.state is LoopState.CLOSED
        beam.steer(np.full(BPMS, 30))
        clipped = np.abs(beam.run(seconds).out_ua[2000]) == 1000
        beam.steer(np.zeros(BPMS))
        beam.run(4 * (seconds < 0.5) + 0.01)
    assert beam.status.trip.cause is TripCause.SATURATION and clipped[beam.status.trip.device]


def test_a_trip_holds_the_currents_from_before_the_fault(small_config):
    faults = [fault("glitch", 1, 4, 1000)]
    beam = Beam(small_config, DISTORTED, faults, ramp_s=0.1, on_trip="hold").closed(0.99)
    before = beam.take()[1][-1]
    held = beam.run(0.1).out_ua
    assert np.abs(held - before).max() > 1000 and np.abs(held[200:] - before).max() < 5
    assert (beam.status.state, beam.status.holding) == (LoopState.TRIPPED, True)
    with pytest.raises(FofbError, match="tripped"):
        beam.port.command("close")
    beam.take()
    for command, state in [("reset", LoopState.HELD), ("close", LoopState.CLOSED)]:
        beam.port.command(command)
        beam.run(0.1)
        assert (beam.status.state, beam.status.trip) == (state, None)
    assert np.abs(beam.take()[0]).max() < 0.2


def test_open_ramps_out_what_a_trip_holds(small_config):
    faults = [fault("glitch", 0.5, 4, 1000)]
    beam = Beam(small_config, DISTORTED, faults, ramp_s=0.1, on_trip="hold").closed(0.55)
    held = beam.take()[1][-1]
    beam.port.command("open")
    beam.run(0.1)
    line = np.clip(1 - np.arange(1, 1051) / 1000, 0, 1)
    np.testing.assert_allclose(beam.take()[1], np.outer(line, held), atol=0.51)
    assert (beam.status.state, beam.status.holding) == (LoopState.TRIPPED, False)
    beam.port.command("reset")
    assert beam.status.state is LoopState.OPEN


@pytest.mark.parametrize("state", ["closed", "held"])
def test_a_held_current_gives_way_to_its_magnets_limit(small_config, state):
    beam = Beam(small_config, DISTORTED, on_trip="hold").closed(0.5)
    if state == "held":
        beam.port.command("hold")
    before = beam.take()[1][-1]
    c = np.abs(before).argmax()
    setpoints = np.zeros(CORRECTORS, np.int32)
    setpoints[c] = -np.sign(before[c]) * 4_999_900
    beam.port.setpoints_ua = setpoints
    after = beam.run(0.01).out_ua[-1]
    assert (beam.status.trip.cause, beam.status.trip.device) == (TripCause.CORRECTOR, c)
    assert after[c] == np.sign(before[c]) * 99 and np.abs(np.delete(after - before, c)).max() < 5
    beam.port.setpoints_ua = np.where(np.arange(CORRECTORS) == 7, 6_000_000, 0).astype(np.int32)
    beam.run(0.01)
    beam.port.setpoints_ua = 0 * setpoints  # in the same instant as the reset
    beam.port.command("reset")
    assert beam.status.state is LoopState.HELD


def test_a_load_does_not_keep_new_setpoints_from_the_watchdog(small_config):
    beam = Beam(small_config, QUIET).closed(0.01)
    crc = beam.status.crc

    def overload():
        beam.port.setpoints_ua = np.full(CORRECTORS, 6_000_000, np.int32)
        seen.append(beam.status)
        beam.run(0.0001)

    seen = []
    beam.dsp.port("y", overload).load(beam.redesigned(mu=2))
    assert (seen[2].state, seen[2].crc) == (LoopState.TRIPPED, crc)


def test_hold_stops_either_ramp_where_it_is(small_config):
    beam = Beam(small_config, DISTORTED, ramp_s=0.2).closed(0.15)
    for then in ("close", "open"):
        last = beam.take()[1][-1]
        beam.port.command("hold")
        assert last.any() and (beam.take()[1] == last).all()
        beam.port.command("close")
        beam.run(0.6)
        orbit = beam.take()[0]
        assert np.abs(np.diff(orbit, axis=0)).max() < 0.5 and np.abs(orbit[-1]).max() < 0.2
        beam.port.command("open")
        beam.run(0.05 if then == "close" else 0.2)
    assert beam.status.state is LoopState.OPEN and not beam.take()[1][-1].any()


def test_resuming_draws_in_what_has_drifted_or_is_refused(small_config):
    beam = Beam(small_config, QUIET | {"drift_um_per_s": 100}, ramp_s=0.5).closed(0.6)
    beam.port.command("hold")
    beam.run(1)
    beam.take()
    beam.port.command("close")
    beam.run(0.8)
    orbit = beam.take()[0]
    assert np.abs(orbit[0]).max() > 95 and np.abs(orbit[-1]).max() < 3
    assert np.abs(np.diff(orbit, axis=0)).max() < 0.1
    beam.port.command("hold")
    beam.run(1.6)
    with pytest.raises(FofbError, match="further from its reference"):
        beam.port.command("close")
    assert beam.status.state is LoopState.HELD


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize(("kind", "device"), [("bpms", 2), ("slow", 4), ("fast", 9)])
def test_devices_leave_and_return_without_moving_the_beam(small_config, kind, device, held):
    beam = Beam(small_config, DISTORTED | {"gain_error": 0.03}, **GUARDED).closed(1)
    before = beam.take()[1][-1]
    for bank in (beam.without(kind, device), beam.bank):
        for step in ("hold", bank, "close") if held else (bank,):
            (beam.port.command if isinstance(step, str) else beam.port.load)(step)
        beam.run(0.3)
        orbit, out = beam.take()
        assert (beam.status.state, beam.status.gains_id) == (LoopState.CLOSED, bank.gains.id)
        assert np.abs(orbit).max() < 0.2
        if kind == "slow" and bank is not beam.bank:
            assert abs(before[device]) > 100 and np.abs(out[:, device] - before[device]).max() < 3
            assert beam.port.mean_outputs_ua[device] == pytest.approx(before[device], rel=0.02)


def test_a_corrector_that_has_left_is_ramped_out_with_the_rest(small_config):
    beam = Beam(small_config, DISTORTED, ramp_s=0.1).closed(0.5)
    beam.port.load(beam.without("slow", 4))
    kept = beam.take()[1][-1, 4]
    beam.port.command("open")
    assert beam.run(0.045).out_ua[-1, 4] == pytest.approx(kept / 2, rel=0.01)
    assert not beam.run(0.06).out_ua[-1].any() and not beam.port.mean_outputs_ua.any()


def test_a_reference_any_distance_away_is_ramped_in(small_config):
    beam = Beam(small_config, **GUARDED, reference_um_per_s=2000).closed(0.1)
    goal = np.linspace(-2000, 1000, BPMS)
    beam.steer(goal)
    assert beam.run(0.5).beam_nm[-1, 0] == pytest.approx(-1e6, rel=0.05)
    assert beam.status.pending_nm == pytest.approx(1e6, rel=0.05)
    beam.steer(goal := goal / 4)  # it turns back from where it is
    beam.run(0.5)
    orbit, status = beam.take()[0], beam.status
    assert (status.state, status.pending_nm, status.pauses) == (LoopState.CLOSED, 0, 0)
    assert np.abs(orbit[-1] - goal).max() < 2 and np.abs(np.diff(orbit, axis=0)).max() < 1


def test_the_reference_waits_for_a_slow_loop(small_config):
    beam = Beam(small_config, QUIET, mu=20, reference_um_per_s=1e5).closed()
    beam.steer(goal := 1000 * beam.design.modes[:, -1])
    beam.run(3)
    assert beam.status.state is LoopState.CLOSED
    assert np.abs(beam.take()[0][-1] - goal).max() < 5


@pytest.mark.parametrize(
    ("capture_um", "state"), [(None, "TRIPPED"), (390, "TRIPPED"), (410, "CLOSED")]
)
def test_closing_draws_in_a_far_orbit_within_the_sites_limit(small_config, capture_um, state):
    keys = GUARDED | ({"capture_um": capture_um} if capture_um else {})
    beam = Beam(small_config, {"offset_um": 400}, ramp_s=0.1, **keys).closed(1.2)
    orbit = beam.take()[0]
    assert beam.status.state.name == state
    assert np.abs(np.diff(orbit, axis=0)).max() < 1
    assert np.abs(orbit[-1]).max() == pytest.approx(0 if state == "CLOSED" else 400, abs=5)


@pytest.mark.parametrize(("target", "amplitude"), [("correctors", 3000), ("reference", 60_000)])
def test_an_excitation_does_not_fool_the_guards(small_config, target, amplitude):
    beam = Beam(small_config, **GUARDED | {"jump_um": 3}, oscillation_um=5).closed(0.05)
    wave = excitation(beam.machine.shape, target, amplitude, samples=5000, bound_nm=140_000)
    beam.port.excite(replace(wave, hold_samples=4), beam.bank.protection)
    beam.run(0.6)
    orbit, status = beam.take()[0], beam.status
    assert np.abs(np.diff(orbit, axis=0)).max() > 3 and np.abs(orbit).max() > 10
    assert (status.excitation.state, status.trip) == (ExcitationState.FINISHED, None)
    assert (status.masked, status.pauses) == ({}, 0)


def test_a_bpm_that_jumps_under_an_excitation_is_still_masked(small_config):
    beam = Beam(small_config, (), [fault("jump", 0.2, 5, 20)], **GUARDED).closed(0.05)
    beam.port.excite(
        excitation(beam.machine.shape, amplitude=500, samples=5000), beam.bank.protection
    )
    beam.run(0.2)
    assert (list(beam.status.masked), beam.status.excitation.state) == (
        [4],
        ExcitationState.BAD_BPM,
    )
