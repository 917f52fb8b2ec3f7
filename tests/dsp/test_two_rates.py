"""With two rates, the guards react as with one, and loads, commands and excitations still work."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from firmware import excitation
from plain_ring import SHIPPED, PlainRing
from rings import BPMS, CORRECTORS, bank_for, designed

from fofb_service.dsp import ExcitationState, LocalDsp, LoopState, Room, TripCause

SHAPE = BPMS, CORRECTORS
SINGLE = {"fast": '""', "matrix_error": 0.02}


class Bench:
    """A closed runtime that has heard the ring's noise, and is given scripted readings."""

    def __init__(self, path, decimation, **keys):
        machine, self.bank = self._design(path, decimation, tuple(keys.items()))
        self.dsp = LocalDsp({"y": SHAPE}, 1e4, rooms={"y": replace(Room.of(machine), lanes=2)})
        self.rng = np.random.default_rng(0)
        self.port = self.dsp.port("y", lambda: self.run(self.noise(64)))
        self.port.load(self.bank)
        self.run(self.noise(2048))
        self.port.command("close")

    @staticmethod
    @functools.cache
    def _design(path, decimation, keys):
        config, machine, design = designed(path, slow_decimation=decimation, **dict(keys))
        return machine, bank_for(config, machine, design)

    def noise(self, samples):
        return self.rng.normal(0, 200, (samples, BPMS))

    def run(self, readings):
        return self.dsp.run("y", np.rint(readings).astype(np.int32))


def far(readings):
    readings[:, 5] += 150_000


def swinging(readings):
    readings += 30_000 * np.sin(2 * np.pi * np.arange(len(readings))[:, None] / 16 + 1)


def stuck(readings):
    readings[:, 6] = 77


def stale(readings):
    readings[:] = np.resize(readings[:37], readings.shape)


def offset(readings):
    readings[:, 2] += 50_000


FAULTS = {
    TripCause.BPM: (far, {}),
    TripCause.OSCILLATION: (swinging, {"oscillation_um": 5, "oscillation_ms": 20}),
    TripCause.FROZEN: (stuck, {}),
    TripCause.TOO_MANY: (lambda readings: readings.fill(3), {"on_bad_bpm": "mask"}),
    TripCause.STALE: (stale, {"correction_limit_um": 400}),
    TripCause.SATURATION: (offset, {"output_limit_amps": 0.001, "saturation_ms": 20}),
    TripCause.CORRECTOR: (offset, {"corrector_limit_amps": 0.002}),
}


def reaction(path, cause, decimation, phase):
    """The samples from a fault's start until the outputs are zero, and the trip."""
    spoil, keys = FAULTS[cause]
    bench = Bench(path, decimation, **keys)
    if cause is TripCause.STALE and decimation > 1:
        phase += 2 * decimation  # it shows when a signature is renewed, and lanes begin that later
    bench.run(bench.noise(4096 + phase - bench.port.status().sample))
    spoil(readings := bench.noise(2000))
    outputs = bench.run(readings)
    return np.flatnonzero(outputs.any(axis=1))[-1] + 1, bench.port.status().trip


@pytest.mark.parametrize("decimation", [2, 5, 14, 16])
@pytest.mark.parametrize("cause", FAULTS)
def test_each_guard_stops_the_outputs_within_a_block_of_its_time_at_one_rate(
    small_config, cause, decimation
):
    for phase in {0, 1, decimation // 2, decimation - 1}:
        usual, expected = reaction(small_config, cause, 1, phase)
        samples, trip = reaction(small_config, cause, decimation, phase)
        assert trip.cause == expected.cause == cause and usual < 1900
        assert abs(samples - usual) <= decimation, (phase, samples, usual)
        if cause in (TripCause.BPM, TripCause.FROZEN, TripCause.CORRECTOR):
            assert trip.device == expected.device


@pytest.mark.parametrize("decimation", [2, 16])
def test_a_slow_array_stays_at_its_clip_for_no_longer_than_its_time(small_config, decimation):
    keys = {"output_limit_amps": "{ slow = 0.001, fast = 4 }", "saturation_ms": 20}
    bench = Bench(small_config, decimation, **keys)
    offset(readings := bench.noise(1000))
    at_clip, trip = np.abs(bench.run(readings)[:, :8]) == 1000, bench.port.status().trip
    assert 200 - 2 * decimation <= at_clip.any(axis=1).sum() <= 200
    assert trip.cause is TripCause.SATURATION and at_clip[:, trip.device].any()


@pytest.mark.parametrize("phase", [0, 7, 15])
@pytest.mark.parametrize("on_bad_bpm", ["trip", "mask"])
def test_a_reading_that_jumps_never_steers_and_is_judged_within_a_block(
    small_config, on_bad_bpm, phase
):
    bench = Bench(small_config, 16, jump_um=10, on_bad_bpm=on_bad_bpm)
    before = bench.run(bench.noise(4096 + phase - bench.port.status().sample))
    far(readings := bench.noise(400))
    waiting = bench.run(readings[:17])
    status = bench.port.status()
    later = bench.run(readings[17:])
    assert (waiting[:, 8:] == before[-1, 8:]).all() and status.masked == {5: TripCause.JUMP}
    assert np.abs(later).max() < 3 * np.abs(before).max()
    if on_bad_bpm == "trip":
        assert status.trip.cause is TripCause.JUMP and not later[15:].any()
    else:
        assert bench.port.status().state is LoopState.CLOSED and np.ptp(later[-50:, 8:], 0).all()


@pytest.mark.parametrize("phase", [0, 9, 15])
def test_the_outputs_are_zero_from_the_sample_of_an_inhibit_however_short(small_config, phase):
    bench = Bench(small_config, 16, on_trip="hold")
    assert bench.run(bench.noise(4096 + phase - bench.port.status().sample))[-1].any()
    bench.dsp.inhibit("y", True)
    first = bench.run(bench.noise(1))
    bench.dsp.inhibit("y", False)
    assert not first.any() and not bench.run(bench.noise(100)).any()
    assert (bench.port.status().trip.cause, bench.port.status().holding) == (TripCause.INHIBIT, 0)


@pytest.mark.parametrize("command", ["open", "hold"])
@pytest.mark.parametrize("phase", range(0, 32, 5))
def test_a_halt_that_crosses_a_command_is_still_a_trip(small_config, command, phase):
    """The lanes obey a command up to two blocks late, and may halt meanwhile."""
    bench = Bench(small_config, 16)
    protection = replace(bench.bank.protection, ramp_samples=1000)
    bench.port.load(replace(bench.bank, protection=protection))
    bench.run(bench.noise(4096 - bench.port.status().sample))
    bench.port.post(command)
    readings = bench.noise(200)
    readings[phase:, 5] += 150_000
    outputs, status = bench.run(readings), bench.port.status()
    halted = np.flatnonzero(~outputs.any(axis=1))
    assert (status.state is LoopState.TRIPPED) == (phase + 5 <= 16) == bool(len(halted))
    assert not len(halted) or not outputs[halted[0] :].any()


def corrected_ring(path, decimation, **keys):
    ring = PlainRing(path, ramp_s=0.02, noise_nm=20, slow_decimation=decimation, **SHIPPED | keys)
    ring.distort(50).run(0.1).command("close").run(2.0).take()
    return ring


@pytest.mark.parametrize("arrays", [{}, SINGLE, {"delay_samples": "{ slow = 40, fast = 9 }"}])
@pytest.mark.parametrize("change", [{"mu": 30}, {"bandwidth_hz": 80}, {"lines": "[50]"}])
def test_a_load_does_not_move_the_beam(small_config, arrays, change):
    ring = corrected_ring(small_config, 8, **arrays)
    other = PlainRing(small_config, ramp_s=0.02, slow_decimation=8, **SHIPPED | arrays | change)
    start_um = ring.true_nm / 1e3
    for bank in (other.bank, ring.bank):
        ring.port.load(bank)
        assert ring.run(0.1).status.gains_id == bank.gains.id
    assert other.bank.gains.id != ring.bank.gains.id and ring.status.state is LoopState.CLOSED
    assert np.abs(ring.take()[0] - start_um).max() < 0.2


@pytest.mark.parametrize("arrays", [{}, SINGLE])
def test_holding_resuming_and_other_devices_do_not_move_the_beam(small_config, arrays):
    ring = corrected_ring(small_config, 8, **arrays)
    fewer = {"bpms": "2-8", "slow": "1-7"} | ({} if arrays else {"fast": "10-12"})
    other = PlainRing(small_config, ramp_s=0.02, slow_decimation=8, **SHIPPED | arrays | fewer)
    start_um = ring.true_nm / 1e3
    ring.command("hold").run(0.05).command("close").run(0.1)
    for bank in (other.bank, ring.bank):
        ring.port.load(bank)
        ring.run(0.1)
    assert ring.status.state is LoopState.CLOSED
    assert np.abs(ring.take()[0] - start_um).max() < 1.0


@pytest.mark.parametrize("arrays", [{}, SINGLE])
def test_a_trip_holds_the_correction_from_the_sample_of_the_halt(small_config, arrays):
    ring = corrected_ring(small_config, 8, jump_um=1e5, **arrays)
    ring.spoil = lambda times, beam, noise: beam + noise + 2e5 * (np.arange(BPMS) == 3)
    beam_um, outputs = ring.run(0.1).take()
    assert ring.status.held and ring.status.masked == {3: TripCause.JUMP}
    assert np.ptp(outputs[6:], axis=0).max() <= 3 and np.abs(beam_um[-1]).max() < 1


@pytest.mark.parametrize("arrays", [{}, SINGLE])
def test_readings_that_freeze_on_a_large_error_steer_no_further_than_at_one_rate(
    small_config, arrays
):
    def furthest_um(decimation):
        ring = PlainRing(small_config, slow_decimation=decimation, **arrays)
        ring.run(0.1).command("close").run(0.05)
        ring.stick(at_nm=np.rint(ring.kick_orbit(90))).run(0.02)
        assert ring.status.trip.cause is TripCause.FROZEN
        return np.abs(ring.take()[0]).max()

    usual = furthest_um(1)
    assert usual > 20 and max(furthest_um(decimation) for decimation in (4, 8, 16)) < 1.6 * usual


def test_an_injection_pauses_the_loop_for_its_time(small_config):
    ring = corrected_ring(small_config, 8)
    outputs = ring.inject(200).run(0.05).take()[1]
    waited = np.flatnonzero(np.diff(outputs[:, 8:], axis=0).any(axis=1))[0]
    plain = corrected_ring(small_config, 1)
    usual = np.flatnonzero(np.diff(plain.inject(200).run(0.05).take()[1], axis=0).any(axis=1))[0]
    assert (ring.status.state, ring.status.pauses, ring.status.masked) == (LoopState.CLOSED, 1, {})
    assert usual > 100 and abs(waited - usual) <= 8


@pytest.mark.parametrize("loaded", [False, True])
def test_an_excitation_is_held_for_the_slow_array_and_starts_where_the_status_says(
    small_config, loaded
):
    config, machine, design = designed(small_config, slow_decimation=5)
    bank, rows = bank_for(config, machine, design), []
    dsp = LocalDsp({"y": SHAPE}, 1e4, rooms={"y": replace(Room.of(machine), lanes=3)})
    port = dsp.port("y", lambda: rows.append(dsp.run("y", np.zeros((7, BPMS), np.int32))))
    if loaded:
        port.load(bank)
    port.excite(wave := excitation(SHAPE, samples=1003), bank.protection)
    assert port.status().excitation.played < 10
    rows.append(dsp.run("y", np.zeros((1500, BPMS), np.int32)))
    status, outputs = port.status().excitation, np.vstack(rows)
    expected = wave.signal(0, len(outputs) - status.start)
    expected[:, :8] = expected[np.arange(len(expected)) // 5 * 5, :8]
    assert (status.state, status.played) == (ExcitationState.FINISHED, wave.planned)
    assert not outputs[: status.start].any()
    assert np.abs(outputs[status.start :] - expected).max() < 0.501


@pytest.mark.parametrize("decimation", [1, 5])
@pytest.mark.parametrize(("corrector", "ends"), [(2, False), (10, True)])
def test_an_excitation_keeps_to_each_arrays_own_clip(small_config, decimation, corrector, ends):
    limits = "{ slow = 0.5, fast = 0.05 }"
    bench = Bench(small_config, decimation, output_limit_amps=limits)
    bench.port.command("open")
    amplitudes = 200_000.0 * (np.arange(CORRECTORS) == corrector)
    bench.port.excite(excitation(SHAPE, amplitudes=amplitudes), bench.bank.protection)
    outputs, status = bench.run(bench.noise(1500)), bench.port.status().excitation
    assert (np.abs(outputs).max() <= 50_000) == ends
    ending = (ExcitationState.CLIPPED, 10) if ends else (ExcitationState.FINISHED, 0)
    assert (status.state, status.device) == ending


def test_an_excitation_ends_when_a_bpm_strays_for_one_sample(small_config):
    bench = Bench(small_config, 16)
    bench.port.excite(excitation(SHAPE, "reference"), bench.bank.protection)
    readings = bench.noise(64)
    readings[21, 7] = -60_000
    bench.run(readings)
    status = bench.port.status().excitation
    assert (status.state, status.device) == (ExcitationState.OUT_OF_BOUND, 7)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"slow_decimation": 16}, None),
        ({"slow_decimation": 64, "frozen_ms": 20}, None),
        ({"slow_decimation": 64}, "may take 19.2 ms to stop the loop, though frozen_ms is 5"),
    ],
)
def test_a_block_too_long_for_the_frozen_guard_gets_a_warning(small_config, caplog, keys, words):
    designed(small_config, **keys)
    assert words in caplog.text if words else not caplog.text
