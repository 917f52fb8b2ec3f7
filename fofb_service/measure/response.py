"""Measures the matrix and the dynamics: every corrector plays one multisine, at its own shift.

With M correctors evenly shifted, any M neighbouring tones drive them in M orthogonal patterns.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from ..analysis import analyse
from ..arrays import Floats, Indices, Mask
from ..design import GainSet
from ..errors import FofbError
from ..machine import Dynamics, RingPlane
from ..machine.bandwidths import slow_correctors
from .averaging import Tones
from .gain_fit import fit_gains
from .lag_fit import nearest_dynamics
from .plant_fit import fit_plant
from .results import MeasuredResponse
from .session import MAX_ENTRIES, Multisine, Request, Ring, Session, multisine_table
from .static_fit import settle_static
from .suspects import find_suspects

AIM = 0.85  # of the allowed motion. A pilot's few tones tell the motion to some per cent.
MOST = 4.0  # times the signal that the matrix would allow, for a ring that is weaker
FADE_S, LEAST_FADE = 0.02, 32  # in seconds and in samples: long beside the loop's delay
PILOT_TONES, PILOT_SHARE = 150, 0.05  # of the time
HIGHEST_TONE, DELAY_TURNS = 0.2, 1.5  # in cycles per sample, and the most turns of the delay there
TONE_RANGE = 50  # the highest over the lowest, which is then above most of the ground's motion
BELOW_CORNER = 4  # but the slowest lag's corner is at least this many times the lowest tone
MOST_BOOST = 10  # the current of a corrector that hardly moves the beam, over the usual one's
TONES_PER_CORRECTOR = 2  # the fewest. Each gives a BPM two equations.
SAFETY = 2.0  # the adopted `matrix_error`, over the uncertainty of the elements


@dataclass(frozen=True, eq=False)
class ResponsePlan:
    """With two of the pilot's periods for listening, the signals fit `request.seconds`."""

    request: Request
    pilot: Multisine
    signal: Multisine


@dataclass(frozen=True, eq=False)
class ResponseRecord:
    request: Request
    tones: Tones
    """Of every BPM in nm, then every corrector's output in µA."""


def band(dynamics: Dynamics) -> tuple[float, float]:
    """The lowest and highest tone, in cycles per sample."""
    top = min(HIGHEST_TONE, DELAY_TURNS / (dynamics.delay_samples + 1))
    slowest = min(min(array.corners_hz) for array in dynamics.arrays) / dynamics.sample_rate_hz
    return min(top / TONE_RANGE, slowest / BELOW_CORNER), top


def plan_response(request: Request) -> ResponsePlan:
    count, top = int(request.correctors.sum()), band(request.machine.dynamics)[1]
    fade = max(round(FADE_S * request.rate_hz), LEAST_FADE)
    pilot_entries = min(round(max(PILOT_TONES, count) / top), MAX_ENTRIES)
    least = max(round(TONES_PER_CORRECTOR * count / top), pilot_entries)
    if least > MAX_ENTRIES:
        raise FofbError(
            f"{count} correctors are too many to excite at once with this delay: enable at most "
            f"{int(MAX_ENTRIES * top / TONES_PER_CORRECTOR)}"
        )
    pilot_periods = 2 * max(round(PILOT_SHARE / 2 * request.samples / pilot_entries), 1)
    pilot = _multisine(request, pilot_entries, pilot_periods, fade)
    spent = pilot.lasting(2).recorded + pilot.samples + 3 * fade + 1
    if (left := request.samples - spent) < 2 * least:
        needed = np.ceil(10 * (spent + 2 * least) / request.rate_hz) / 10
        raise FofbError(f"{count} correctors need MEASURE:SECONDS of at least {needed:g}")
    periods = 2 * -(-left // (2 * MAX_ENTRIES))
    return ResponsePlan(request, pilot, _multisine(request, left // periods, periods, fade))


def record_response(ring: Ring, plan: ResponsePlan) -> ResponseRecord:
    """Blocks for `plan.request.seconds` of beam."""
    request, pilot, signal = plan.request, plan.pilot, plan.signal
    session, channels = Session(ring, request), sum(request.machine.shape)
    average = pilot.lasting(2).average(channels)
    session.listen(average.frames, average)
    factor, _ = session.size(pilot, AIM, MOST, average.tones(pilot.bins))
    average = signal.average(channels)
    session.play(signal, factor, average)
    return ResponseRecord(request, average.tones(signal.bins))


def fit_response(record: ResponseRecord, running: GainSet | None = None) -> MeasuredResponse:
    """The machine that explains the record, and the peak of S that `running` has on it.

    It raises if the record does not settle one.
    """
    request, before = record.request, record.request.machine
    columns, bpms = np.flatnonzero(request.correctors), record.tones[: before.shape[0]]
    old = before.known_response
    plant = fit_plant(bpms, record.tones[before.shape[0] + columns], before, columns, request.bpms)
    found = fit_gains(plant, old[:, columns], request.bpms)
    # A doubt about gains cannot reverse a weak mode, so it is kept out of `matrix_error`.
    matrix_error, devices = SAFETY * found.uncertainty, None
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
        gain_error=SAFETY * found.gain_uncertainty,
        bandwidth_error=0.0,
    )
    live = request.correctors & ~dead_correctors
    dynamics = _typical_dynamics(machine, live, request.bpms & ~dead_bpms, before.dynamics)
    machine = machine.with_dynamics(dynamics)
    if running and not request.correctors[running.selection.correctors].all():
        running = None
    figures = running and analyse(running, machine, margins=False).figures
    block = np.ix_(request.bpms, request.correctors)
    return MeasuredResponse(
        time=time.time(),
        seconds=request.seconds,
        added_um=float(plant.motion_nm[~found.bpms.noisy].max()) / 1e3,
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


def _typical_dynamics(machine: RingPlane, live: Mask, bpms: Mask, before: Dynamics) -> Dynamics:
    """What a design should allow for. An array with no `live` corrector keeps its old lags."""
    arrays = {i: live & (machine.array_of == i) for i in range(len(machine.arrays))}
    silent = {i: before.arrays[i] for i, own in arrays.items() if not own.any()}
    dynamics = machine.dynamics
    if machine.devices:  # over the lower part of the band, where the loop has gain
        low, top = band(before)
        angles = 2 * np.pi * np.geomspace(low, top / 3, 30)
        each = machine.corrector_responses(angles) * machine.bpm_responses(angles)[bpms].mean(0)
        usual = live & ~slow_correctors(machine, live)
        means = {i: each[own & usual].mean(0) for i, own in arrays.items() if own.any()}
        dynamics = nearest_dynamics(dynamics, angles, means)
    return dynamics.with_arrays(silent).with_delay(dynamics.delay_samples)


def _multisine(request: Request, entries: int, periods: int, fade: int) -> Multisine:
    """It moves the beam about evenly over the band, and each corrector does an equal share."""
    machine, columns = request.machine, np.flatnonzero(request.correctors)
    low, top = band(machine.dynamics)
    bins = np.arange(max(round(low * entries), 2), round(top * entries) + 1)
    array_of = machine.array_of[columns]
    lags = np.abs(machine.dynamics.responses(2 * np.pi * bins / entries))
    sizes = np.exp(-np.log(lags[np.unique(array_of)]).mean(axis=0))
    phases = np.random.default_rng(0).uniform(size=len(bins))
    table, peak = multisine_table(entries, bins, sizes * np.exp(2j * np.pi * phases))

    response = (
        machine.known_response[:, columns]
        * np.sqrt(((lags * sizes) ** 2).sum(axis=1) / 2)[array_of]
    )
    norms = np.linalg.norm(response[request.bpms], axis=0)
    if not norms.any():
        raise FofbError("by the matrix, the enabled correctors move none of the enabled BPMs")
    weights = np.empty(len(columns))
    for array in np.unique(array_of):
        own = norms[array_of == array]
        usual = np.median(own[own > 0] if own.any() else norms[norms > 0])
        weights[array_of == array] = 1 / np.where(own > 0, own, usual).clip(usual / MOST_BOOST)
    weights /= np.linalg.norm((response * weights)[~machine.dead_bpms], axis=1).max()

    amplitudes, shifts = np.zeros(machine.shape[1]), np.zeros(machine.shape[1], np.intp)
    amplitudes[columns] = weights * peak
    shifts[columns] = _slots(array_of) * entries // len(columns)
    currents_ua = amplitudes * np.sqrt((sizes**2).sum() / 2) / peak
    return Multisine("correctors", table, bins, amplitudes, shifts, currents_ua, periods, fade)


def _slots(array_of: Indices) -> Indices:
    """An order that spreads each array evenly, and keeps the ring's neighbours apart."""
    places, rng = np.empty(len(array_of)), np.random.default_rng(0)
    for array, count in zip(*np.unique(array_of, return_counts=True), strict=True):
        places[array_of == array] = (rng.permutation(count) + 0.5) / count
    return places.argsort().argsort()
