"""Trials of the protections and the hand-over on a full-sized ring, for tests and for the manual.

`diamond` is a configuration with two arrays. Distances are of the true beam, in µm.
"""

import numpy as np
from beam import GUARDED, QUIET, Beam, fault

from fofb_service.dsp import LoopState, TripCause
from fofb_service.supervisor.loop.slow_feedback import rf_weights
from ioc.hand_over_steps import PERIOD_S, HandOver, Reading

DISPERSION = {"dispersion": "model:diamond"}
TOO_FAST = 4, {"delay_samples": 2, "bandwidth_hz": 700}
"""A plant's gain, and a tuning, for which the orbit crosses zero too often for `trip_samples`."""


def each_bpm_in_turn(diamond, plane, kind, count=None):
    """The worst orbit. Each BPM must be the one that is masked."""
    bpms = Beam(diamond, plane=plane).bpms
    sizes = np.resize([20, -20, 50, -1000], len(bpms))
    faults = [
        fault(kind, round(6.01 + 0.5 * n, 2), bpm + 1, um if kind == "jump" else None, for_s=0.3)
        for n, (bpm, um) in enumerate(zip(bpms, sizes, strict=True))
    ]
    beam = Beam(diamond, {"offset_um": 100}, faults, plane, ramp_s=1, **GUARDED).closed(6)
    beam.take()
    worst = 0
    for bpm in bpms[:count]:
        beam.run(0.395)
        assert beam.status.masked == {bpm: TripCause[kind.upper()]}
        beam.port.command("unmask")
        beam.run(0.1)
        worst = max(worst, np.abs(beam.take()[0][:, bpms]).max())
    assert beam.status.state is LoopState.CLOSED
    return worst


def oscillation(diamond, plane, plant_gain, tuning, keys):
    """The trip's cause, and the ms from closing."""
    beam = Beam(diamond, {"plant_gain": plant_gain}, plane=plane, **keys, **tuning)
    start = beam.status.sample
    trip = beam.closed(0.2).status.trip
    return trip.cause, (trip.sample - start) / 10


def holds_and_device_changes(diamond, plane, places=(0, 31, 60)):
    """The furthest that any BPM of the ring moves."""
    ring = QUIET | {"offset_um": 100, "bpm_noise_um": 0.1, "gain_error": 0.02}
    beam = Beam(diamond, ring, plane=plane, ramp_s=1, **GUARDED).closed(8)
    selection, steps = beam.bank.gains.selection, ["hold", "close"]
    for kind in ("bpms", "slow", "fast"):
        for device in getattr(selection, kind)[list(places)]:
            steps += [beam.without(kind, device), beam.bank]
    before, worst = beam.take()[0][-1000:].mean(axis=0), 0
    for step in steps:
        (beam.port.command if isinstance(step, str) else beam.port.load)(step)
        beam.run(0.5)
        worst = max(worst, np.abs(beam.take()[0] - before).max())
    assert beam.status.state is LoopState.CLOSED
    return worst


def hand_over(beam, selection, seconds):
    """Returns the setpoints, in A."""
    bpms, correctors = (np.arange(count) for count in beam.machine.shape)
    in_use = np.isin(bpms, selection.bpms), np.isin(correctors, selection.correctors)

    def read():
        return Reading(-beam.port.mean_outputs_ua / 1e6, 0)

    setpoints, reading = beam.port.setpoints_ua / 1e6, None
    steps = HandOver.of(beam.machine, *in_use).steps(read(), 0.5)
    for _ in range(round(seconds / PERIOD_S)):
        setpoints += steps.send(reading).amps
        beam.port.setpoints_ua = np.rint(1e6 * setpoints).astype(np.int32)
        beam.run(PERIOD_S)
        reading = read()
    return setpoints


def hand_over_with_drift(diamond, plane, rounds=8):
    """The worst orbit, and the share of the correction that the loop keeps. A round takes 5 s."""
    ring = {"vibration": 0, "drift_um_per_s": 0.5, "offset_um": 20, "apply_setpoints": "true"}
    beam = Beam(diamond, ring | {"gain_error": 0.02}, plane=plane).closed(8)
    beam.take()
    worst = 0
    for _ in range(rounds):
        setpoints = hand_over(beam, beam.bank.gains.selection, 5)
        worst = max(worst, np.abs(beam.take()[0][:, beam.bpms]).max())
    return worst, np.abs(beam.port.mean_outputs_ua / 1e6).max() / np.abs(setpoints).max()


def rf_step_hz(diamond, ring):
    """After 2 s with the RF 30 Hz high."""
    beam = Beam(diamond, ring | {"rf_error_hz": 30}, plane="x", **DISPERSION).closed(2)
    weights = rf_weights(beam.machine, beam.bank.gains.selection, beam.machine.dispersion)
    return weights @ -beam.port.mean_outputs_ua / 1e6
