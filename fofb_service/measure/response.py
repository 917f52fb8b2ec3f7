"""Measures the matrix and the dynamics: records the turns of a plan, and fits them together."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from ..analysis import analyse
from ..arrays import Floats, Indices, Mask
from ..design import GainSet
from ..machine import Dynamics, RingPlane
from ..machine.bandwidths import slow_correctors
from .averaging import Tones
from .bands import band_of
from .gain_fit import fit_gains
from .lag_fit import Search, nearest_dynamics
from .plant_fit import fit_plant
from .response_plan import ResponsePlan, Turn
from .results import MeasuredResponse
from .session import Request, Ring, Session
from .static_fit import settle_static
from .suspects import find_suspects

TARGET_FRACTION = 0.85
"""The fraction of the allowed motion that the main signal aims for. The pilot's few tones give the
motion only to some per cent."""
MAX_AMPLITUDE_SCALE = 4.0
"""The largest signal, as a multiple of the one that the matrix would allow. It is above 1 for a
ring that is weaker than its matrix."""
ERROR_SAFETY_FACTOR = 2.0  # the adopted `matrix_error`, over the uncertainty of the elements


@dataclass(frozen=True, eq=False)
class ResponseRecord:
    plan: ResponsePlan
    tones: Tones
    """The tones of every BPM in nm, and then of every corrector's output in µA, in order of
    frequency."""
    turn_of: Indices
    """The index of the turn that played each tone."""


def record_response(ring: Ring, plan: ResponsePlan) -> ResponseRecord:
    """Excite the beam and record each turn of the plan.

    It blocks for `plan.request.seconds` of beam.
    """
    records = [_record_turn(ring, plan.request, turn) for turn in plan.turns]
    turn_of = np.repeat(np.arange(len(records)), [len(record.omegas) for record in records])
    tones = Tones.joined(records)
    order = tones.omegas.argsort()
    return ResponseRecord(plan, tones.at(order), turn_of[order])


def _record_turn(ring: Ring, request: Request, turn: Turn) -> Tones:
    pilot, signal = turn.pilot, turn.signal
    session, channels = Session(ring, request), sum(request.machine.shape)
    average = pilot.lasting(2).average(channels)
    session.listen(average.frames, average)
    factor, _ = session.size(pilot, TARGET_FRACTION, MAX_AMPLITUDE_SCALE, average.tones(pilot.bins))
    average = signal.average(channels)
    session.play(signal, factor, average)
    return average.tones(signal.bins)


def fit_response(record: ResponseRecord, running: GainSet | None = None) -> MeasuredResponse:
    """Return the machine that explains the record, and the peak of S that `running` has on it.

    It raises if the record does not settle one.
    """
    request, before = record.plan.request, record.plan.request.machine
    columns, bpms = np.flatnonzero(request.correctors), record.tones[: before.shape[0]]
    old = before.known_response
    shifts = {index: turn.shift_samples for turn in record.plan.turns for index in turn.band.arrays}
    outputs = record.tones[before.shape[0] + columns]
    plant = fit_plant(bpms, outputs, before, columns, request.bpms, shifts)
    found = fit_gains(plant, old[:, columns], request.bpms)
    # A doubt about gains cannot reverse a weak mode, so it is kept out of `matrix_error`.
    matrix_error, devices = ERROR_SAFETY_FACTOR * found.uncertainty, None
    if plant.devices:
        found = settle_static(plant.devices, found)
        devices = plant.devices.devices(before.array_of, columns)

    def in_ring(values: Floats, rest: Floats | float) -> Floats:
        whole = np.array(np.broadcast_to(rest, (*values.shape[:-1], before.shape[1])))
        whole[..., columns] = values
        return whole

    response = in_ring(found.matrix, before.response)
    dead_correctors = before.dead_correctors.copy()
    dead_correctors[columns] = found.correctors.dead
    dead_bpms = before.dead_bpms | found.bpms.dead
    response[dead_bpms], response[:, dead_correctors] = 0, 0  # which is how a file shows them
    machine = replace(
        before.with_dynamics(plant.dynamics),
        response=response,
        dead_bpms=dead_bpms,
        dead_correctors=dead_correctors,
        devices=devices,
        matrix_error=matrix_error,
        gain_error=ERROR_SAFETY_FACTOR * found.gain_uncertainty,
        bandwidth_error=0.0,
    )
    live = request.correctors & ~dead_correctors
    dynamics = _typical_dynamics(machine, live, request.bpms & ~dead_bpms, before)
    machine = machine.with_dynamics(dynamics)
    if running and not request.correctors[running.selection.correctors].all():
        running = None
    figures = running and analyse(running, machine, margins=False).figures
    block = np.ix_(request.bpms, request.correctors)
    by_turn = plant.motion_nm**2 @ np.eye(len(record.plan.turns))[record.turn_of]
    return MeasuredResponse(
        time=time.time(),
        seconds=request.seconds,
        added_um=math.sqrt(by_turn[~found.bpms.noisy].max()) / 1e3,
        machine=machine,
        excited=request.correctors,
        error=in_ring(found.error, np.nan),
        uncertainty=found.uncertainty,
        unconstrained=in_ring(plant.matrix, np.nan),
        unconstrained_uncertainty=found.unconstrained_uncertainty,
        from_data=found.from_data,
        before=old,
        dynamics_before=before.dynamics,
        change=float(np.linalg.norm((response - old)[block]) / np.linalg.norm(old[block])),
        bpm_gains=found.bpms.gains,
        corrector_gains=in_ring(found.correctors.gains, np.nan),
        suspects="; ".join(find_suspects(found, before, columns, slow_correctors(machine, live))),
        gains_id=running.id if running else "",
        peak_db=figures.peak_or_inf_db if figures else math.nan,
        each_device=True,
    )


def _typical_dynamics(machine: RingPlane, live: Mask, bpms: Mask, before: RingPlane) -> Dynamics:
    """Return the delay and lags of each array's typical corrector, for which gains are designed.

    An array with no `live` corrector keeps its old lags, and its old delay unless that is shared.
    """
    arrays = {i: live & (machine.array_of == i) for i in range(len(machine.arrays))}
    silent = {i: before.dynamics.arrays[i] for i, own in arrays.items() if not own.any()}
    dynamics, search = machine.dynamics, Search.on(before, np.flatnonzero(live))
    if machine.devices:
        usual, means = live & ~slow_correctors(machine, live), {}
        for index in search.arrays:  # over the lower part of its band, where the loop has gain
            band = band_of(index, search.bands)
            omegas = 2 * np.pi * np.geomspace(band.low, band.top / 3, 30)
            mean = machine.corrector_responses(omegas)[arrays[index] & usual].mean(axis=0)
            means[index] = omegas, mean * machine.bpm_responses(omegas)[bpms].mean(axis=0)
        dynamics = nearest_dynamics(dynamics, search, means)
    typical = dynamics.with_arrays(silent)
    return typical.with_delay(dynamics.delay_samples) if before.dynamics.shares_delay else typical
