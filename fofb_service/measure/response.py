"""Measures the matrix and the dynamics: every corrector plays one table, at a shift of its own.

With M correctors evenly shifted, any M neighbouring tones drive them in M orthogonal patterns.
"""

import time
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Indices
from ..errors import FofbError
from ..machine import Dynamics, Machine
from .devices import fit_devices
from .folding import Tones
from .lag_fit import lag_responses
from .plant_fit import fit_plant
from .results import MeasuredResponse
from .session import MAX_ENTRIES, Request, Ring, Session, Signal, make_table
from .suspects import find_suspects

AIM = 0.85  # of the allowed motion. A pilot's few tones tell the motion to some per cent.
MOST = 4.0  # times the signal that the matrix would allow, for a ring that is weaker
FADE_S = 0.02
PILOT_TONES = 150
TONES_PER_CORRECTOR = 2  # the fewest. Each gives a BPM two equations.
SAFETY = 2.0  # the adopted `matrix_error`, over the stated uncertainty


@dataclass(frozen=True, eq=False)
class ResponsePlan:
    """With two of the pilot's periods for listening, the signals fit `request.seconds`."""

    request: Request
    pilot: Signal
    signal: Signal


@dataclass(frozen=True, eq=False)
class ResponseRecord:
    request: Request
    tones: Tones
    """Of every BPM in nm, then every corrector's output in µA."""


def band(dynamics: Dynamics) -> tuple[float, float]:
    """The lowest and highest tone, in cycles per sample.

    It starts above most of the ground's motion, and ends where the delay is one and a half turns.
    """
    top = min(0.2, 1.5 / (dynamics.delay_samples + 1))
    slowest = min(*dynamics.slow.corners_hz, *dynamics.fast.corners_hz) / dynamics.sample_rate_hz
    return min(top / 50, slowest / 4), top


def plan_response(request: Request) -> ResponsePlan:
    count, top = int(request.correctors.sum()), band(request.machine.dynamics)[1]
    fade = max(round(FADE_S * request.rate_hz), 32)
    pilot_entries = min(round(max(PILOT_TONES, count) / top), MAX_ENTRIES)
    least = max(round(TONES_PER_CORRECTOR * count / top), pilot_entries)
    if least > MAX_ENTRIES:
        raise FofbError(
            f"{count} correctors are too many to excite at once with this delay: enable at most "
            f"{int(MAX_ENTRIES * top / TONES_PER_CORRECTOR)}"
        )
    pilot_periods = 2 * max(round(0.025 * request.samples / pilot_entries), 1)
    pilot = _signal(request, pilot_entries, pilot_periods, fade)
    spent = pilot.lasting(2).recorded + pilot.samples + 3 * fade + 1
    if (left := request.samples - spent) < 2 * least:
        needed = np.ceil(10 * (spent + 2 * least) / request.rate_hz) / 10
        raise FofbError(f"{count} correctors need MEASURE:SECONDS of at least {needed:g}")
    periods = 2 * -(-left // (2 * MAX_ENTRIES))
    return ResponsePlan(request, pilot, _signal(request, left // periods, periods, fade))


def record_response(ring: Ring, plan: ResponsePlan) -> ResponseRecord:
    """Blocks for `plan.request.seconds` of beam."""
    request, pilot, signal = plan.request, plan.pilot, plan.signal
    session, channels = Session(ring, request), sum(request.machine.shape)
    fold = pilot.lasting(2).fold(channels)
    session.listen(fold.frames, fold)
    factor, _ = session.size(pilot, AIM, MOST, fold.tones(pilot.bins))
    fold = signal.fold(channels)
    session.play(signal, factor, fold)
    return ResponseRecord(request, fold.tones(signal.bins))


def fit_response(record: ResponseRecord) -> MeasuredResponse:
    """The machine that explains the record. It raises if the record does not settle one."""
    request, before = record.request, record.request.machine
    columns, bpms = np.flatnonzero(request.correctors), record.tones[: before.shape[0]]
    old = known(before)
    plant = fit_plant(bpms, record.tones[before.shape[0] + columns], before, columns, request.bpms)
    devices = fit_devices(plant, old[:, columns], request.bpms)

    def in_ring(values: Floats, rest: Floats | float) -> Floats:
        whole = np.array(np.broadcast_to(rest, (*values.shape[:-1], before.shape[1])))
        whole[..., columns] = values
        return whole

    response = in_ring(devices.matrix, before.response)
    dead_correctors = before.dead_correctors.copy()
    dead_correctors[columns] = devices.correctors.dead
    dead_bpms = before.dead_bpms | devices.bpms.dead
    response[dead_bpms], response[:, dead_correctors] = 0, 0  # which is how a file shows them
    silent = {  # an array that does not move the beam tells nothing of its lags
        name: getattr(before.dynamics, name)
        for name in ("slow", "fast")
        if not (getattr(before, name) & request.correctors & ~dead_correctors).any()
    }
    machine = replace(
        before,
        response=response,
        dead_bpms=dead_bpms,
        dead_correctors=dead_correctors,
        dynamics=replace(plant.dynamics, **silent),
        matrix_error=SAFETY * devices.uncertainty,
        gain_error=SAFETY * devices.gain_uncertainty,
    )
    block = np.ix_(request.bpms, request.correctors)
    return MeasuredResponse(
        time=time.time(),
        seconds=request.seconds,
        added_um=float(plant.motion_nm[~devices.bpms.noisy].max()) / 1e3,
        machine=machine,
        excited=request.correctors,
        error=in_ring(devices.error, np.nan),
        uncertainty=devices.uncertainty,
        unconstrained=in_ring(plant.matrix, np.nan),
        unconstrained_uncertainty=devices.unconstrained_uncertainty,
        from_data=devices.from_data,
        before=old,
        dynamics_before=before.dynamics,
        change=float(np.linalg.norm((response - old)[block]) / np.linalg.norm(old[block])),
        bpm_gains=devices.bpms.gains,
        corrector_gains=in_ring(devices.correctors.gains, np.nan),
        suspects="; ".join(find_suspects(devices, before, columns)),
    )


def known(machine: Machine) -> Floats:
    return np.nan_to_num(machine.response, posinf=0, neginf=0)


def _signal(request: Request, entries: int, periods: int, fade: int) -> Signal:
    """It moves the beam about evenly over the band, and each corrector does an equal share."""
    machine, columns = request.machine, np.flatnonzero(request.correctors)
    low, top = band(machine.dynamics)
    bins = np.arange(max(round(low * entries), 2), round(top * entries) + 1)
    array_of = machine.fast[columns].astype(np.intp)
    lags = np.abs(lag_responses(machine.dynamics, 2 * np.pi * bins / entries))
    sizes = np.exp(-np.log(lags[np.unique(array_of)]).mean(axis=0))
    phases = np.random.default_rng(0).uniform(size=len(bins))
    table, peak = make_table(entries, bins, sizes * np.exp(2j * np.pi * phases))

    response = known(machine)[:, columns] * np.sqrt(((lags * sizes) ** 2).sum(axis=1) / 2)[array_of]
    norms = np.linalg.norm(response[request.bpms], axis=0)
    if not norms.any():
        raise FofbError("by the matrix, the enabled correctors move none of the enabled BPMs")
    weights = np.empty(len(columns))
    for array in np.unique(array_of):
        own = norms[array_of == array]
        usual = np.median(own[own > 0] if own.any() else norms[norms > 0])
        weights[array_of == array] = 1 / np.where(own > 0, own, usual).clip(usual / 10)
    weights /= np.linalg.norm((response * weights)[~machine.dead_bpms], axis=1).max()

    amplitudes, shifts = np.zeros(machine.shape[1]), np.zeros(machine.shape[1], np.intp)
    amplitudes[columns] = weights * peak
    shifts[columns] = _slots(array_of) * entries // len(columns)
    currents_ua = amplitudes * np.sqrt((sizes**2).sum() / 2) / peak
    return Signal("correctors", table, bins, amplitudes, shifts, currents_ua, periods, fade)


def _slots(array_of: Indices) -> Indices:
    """An order that spreads each array evenly, and keeps the ring's neighbours apart."""
    places, rng = np.empty(len(array_of)), np.random.default_rng(0)
    for array, count in zip(*np.unique(array_of, return_counts=True), strict=True):
        places[array_of == array] = (rng.permutation(count) + 0.5) / count
    return places.argsort().argsort()
