"""The runtime's protections in combination, and between its states, judged on the true beam."""

from dataclasses import replace

import numpy as np
import pytest
from beam import GUARDED, QUIET, Beam
from firmware import excitation
from measuring import true_matrix

from fofb_service.config.emulator import Fault
from fofb_service.dsp import ExcitationState, LoopState, TripCause
from fofb_service.errors import FofbError

DISTORTED = {"offset_um": 100, "gain_error": 0.02}


def strike(beam, kind, at_s=0.0, **keys):
    beam.ring.add_fault(Fault(kind=kind, at_s=at_s, **keys))


def worst_um(beam, seconds):
    return np.abs(beam.run(seconds).beam_nm[:, beam.bpms]).max() / 1e3


@pytest.mark.parametrize("keys", [GUARDED, {"jump_um": 10}, {}], ids=["mask", "trip", "no jump_um"])
def test_resuming_does_not_steer_the_beam_to_a_bpm_that_jumped_while_held(small_config, keys):
    beam = Beam(small_config, DISTORTED, capture_um=1000, **keys).closed(1)
    beam.port.command("hold")
    strike(beam, "jump", 0.1, device=3, um=800)
    beam.run(0.3)
    if keys == GUARDED:
        beam.port.command("close")
    else:
        with pytest.raises(FofbError, match="more BPMs are masked than on_bad_bpm"):
            beam.port.command("close")
    assert worst_um(beam, 2) < 10
    assert (beam.status.masked, beam.status.trip) == ({2: TripCause.JUMP}, None)


@pytest.mark.parametrize("start", ["resume", "unmask", "other devices", "close"])
def test_a_start_in_an_injection_does_not_take_one_sample_for_the_orbit(small_config, start):
    """The injection falls on each sample of a millisecond in turn."""
    ring, worst = {"offset_um": 100 * (start != "close")}, 0
    for late in range(10):
        beam = Beam(small_config, ring, ramp_s=0.1, capture_um=1000, **GUARDED)
        beam.run(0.1) if start == "close" else beam.closed(0.6)
        if start == "resume":
            beam.port.command("hold")
        elif start == "unmask":
            strike(beam, "glitch", device=3, um=100)
        beam.run(0.1)
        strike(beam, "injection", um=500)
        if start == "other devices":  # whose load takes a dozen samples
            port = beam.dsp.port("y", lambda beam=beam: beam.run(0.0001))
            beam.run(late / 1e4)
            port.load(beam.without("fast", 9))
        else:
            beam.run((1 + late) / 1e4)
            beam.port.post("unmask" if start == "unmask" else "close")
        beam.run(0.04)
        worst = max(worst, worst_um(beam, 0.2))
        assert (beam.status.state, beam.status.masked) == (LoopState.CLOSED, {})
    assert worst < 10


@pytest.mark.parametrize("gain", [-1.0, -0.05], ids=["quickly", "slowly"])
def test_a_trip_holds_nothing_of_an_instability(small_config, tmp_path, gain):
    def reverse(matrix):
        matrix[:, 2] *= gain

    key, value = true_matrix(small_config, tmp_path, reverse).removeprefix("emulator.").split("=")
    beam = Beam(small_config, {"offset_um": 30, key: value}, ramp_s=0.2, on_trip="hold").closed()
    while not beam.status.trip:
        assert beam.status.sample < 300_000
        beam.run(0.1)
    block = beam.run(0.1)
    held_um, open_um = (
        np.abs(nm[-500:].mean(0)).max() / 1e3 for nm in (block.beam_nm, block.open_nm)
    )
    print(f"{held_um:.1f} um held, and {open_um:.1f} um with the loop open")
    assert held_um < open_um + 5


def test_a_trip_just_after_a_long_move_holds_the_orbit_that_was_asked_for(small_config):
    beam = Beam(small_config, {}, on_trip="hold").closed(0.5)
    beam.steer(goal := np.linspace(-600, 600, len(beam.bpms)))
    while beam.status.pending_nm:
        beam.run(0.05)
    strike(beam, "frozen", 0.2, device=2)
    held_um = beam.run(0.4).beam_nm[-500:].mean(axis=0) / 1e3
    assert beam.status.held and np.abs(held_um - goal).max() < 10


@pytest.fixture
def wound_up(small_config):
    """A dead corrector that the loop has wound up, and that a load has then left out."""
    beam = Beam(small_config, QUIET | {"offset_um": 5, "bpm_noise_um": 0.1}, **GUARDED).closed(1)
    strike(beam, "dead_corrector", device=5, for_s=8)
    beam.run(3)
    beam.port.load(beam.without("slow", 4))
    assert np.abs(beam.machine.response[:, 4] * beam.run(0.5).out_ua[-1, 4]).max() > 100_000
    return beam


def test_a_left_out_corrector_is_released_before_its_repair_can_move_the_beam(wound_up):
    wound_up.port.release(20)
    assert wound_up.status.releasing
    assert worst_um(wound_up, 6) < 10 and not wound_up.run(0.1).out_ua[:, 4].any()
    assert (wound_up.status.state, wound_up.status.releasing) == (LoopState.CLOSED, False)


def test_the_current_of_a_left_out_corrector_counts_for_the_trip(wound_up):
    kept_ua = wound_up.run(0.01).out_ua[-1, 4]
    wound_up.port.setpoints_ua = (np.arange(12) == 4) * np.int32(-np.sign(kept_ua) * 4_999_000)
    wound_up.run(0.1)
    assert (wound_up.status.trip.cause, wound_up.status.trip.device) == (TripCause.CORRECTOR, 4)


def test_a_release_stops_short_of_a_trip_and_needs_the_loop_closed(small_config):
    beam = Beam(small_config, QUIET, ramp_s=0.1).closed(0.2)
    others = np.delete(beam.machine.response[:, :8], 4, axis=1)
    beam.steer(1000 * np.linalg.svd(others)[0][:, -1])  # which only the fifth corrector can make
    beam.run(4)
    beam.port.load(replace(beam.without("slow", 4), reference_nm=beam.run(0.1).bpm_nm[-1]))
    beam.port.release(20)
    while beam.status.releasing:
        beam.run(0.1)
    assert beam.run(0.5).out_ua[-1, 4] and beam.status.state is LoopState.CLOSED
    beam.port.command("hold")
    with pytest.raises(FofbError, match="the loop must be closed"):
        beam.port.release(20)


def test_a_reference_that_is_stuck_can_be_taken_back(small_config):
    beam = Beam(small_config, slow="1-6", fast='""').closed(0.1)
    beam.steer(1000 * np.linalg.svd(beam.machine.response[:, :6])[0][:, -1])
    assert worst_um(beam, 1) < 10 and beam.status.pending_nm > 300_000
    beam.steer(np.zeros(8))
    assert worst_um(beam, 1) < 10 and not beam.status.pending_nm


def test_an_excitation_ends_when_its_lease_is_not_renewed(small_config):
    beam = Beam(small_config).closed(0.1)
    wave = excitation(beam.machine.shape, samples=10**6, lease_samples=1000)
    beam.port.excite(wave, beam.bank.protection)
    for _ in range(10):
        beam.port.renew_lease()
        beam.run(0.09)
    assert beam.status.exciting
    beam.run(0.2)
    assert beam.status.excitation.state is ExcitationState.LEASE_ENDED


@pytest.mark.parametrize("noise_um", [0.6, 1.0, 3.0])
def test_noisy_bpms_are_not_masked_and_a_jump_among_them_is(model_config, noise_um):
    ring = {"bpm_noise_um": noise_um, "bpm_noise_spread": 0.5}
    beam = Beam(model_config, ring, **GUARDED)
    beam.run(0.2)
    beam.closed(5)
    assert (beam.status.masked, beam.status.pauses, beam.status.trip) == ({}, 0, None)
    strike(beam, "jump", device=int(beam.bpms[7]) + 1, um=50 * noise_um)
    beam.run(0.01)
    assert beam.status.masked == {beam.bpms[7]: TripCause.JUMP}


@pytest.mark.parametrize("plant_gain", [2.65, 4.0])
def test_an_instability_at_a_high_frequency_cannot_hide_in_pauses(small_config, plant_gain):
    quick = {"delay_samples": 1, "bandwidth_hz": 1500, "fast_corrector_hz": 3000}
    beam = Beam(small_config, {"plant_gain": plant_gain}, **GUARDED, **quick).closed(1)
    assert beam.status.trip.cause in (TripCause.OSCILLATION, TripCause.BPM)


def test_a_kick_with_a_slow_edge_still_pauses(small_config):
    """A septum's half-sine of 3 ms, whose first moves are below the jump level."""
    beam = Beam(small_config, **GUARDED)
    pulse = np.pad(250e3 * np.sin(np.pi * np.arange(30) / 30) ** 2, (1000, 1000))
    orbit = iter(np.outer(pulse, np.cos(np.arange(8))) + 1)
    beam.restart(beam.config.emulator, lambda count: [next(orbit) for _ in range(count)])
    beam.closed(0.2)
    assert (beam.status.pauses, beam.status.trip, beam.status.masked) == (1, None, {})
