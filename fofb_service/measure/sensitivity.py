"""Measures one mode's S: a reference r along the mode leaves S r as the loop's error."""

import time
from dataclasses import dataclass, replace

import numpy as np

from ..analysis import Loop
from ..arrays import Complexes, Floats, Indices, Int32s
from ..design import GainSet
from ..errors import FofbError
from ..monitor import Welch
from .results import MeasuredSensitivity
from .session import (
    FULL_SCALE,
    MAX_ENTRIES,
    Multisine,
    Request,
    Ring,
    Session,
    multisine_table,
    supply_slews,
)

LOWEST_HZ, HIGHEST_HZ = 2.0, 1000.0  # or up to a tenth of the sample rate, if that is more
MAX_TONES = 64
TARGET_FRACTION = 0.95
"""The fraction of the allowed motion that the main signal aims for. It can be near 1, as the pilot
has the same tones."""
FLOOR = 0.1  # where S is smaller than this, only its absolute error is kept down
CONFIDENCE = 0.997  # that the truth is within the error bars at every tone together
MOST_ERROR = 0.5  # the usual tone's error bar, over the larger of S and FLOOR
LISTENING, FADE_S = 0.12, 0.1  # a share of the time, and seconds
LEAST_PERIODS = 4  # with fewer, no bins are left between the tones to show the noise
HIGHEST_BIN, LEAST_BINS = 0.4, 50  # a share of the table's length, and a count
LOW_BINS, LOW_TONES, TONES_PER_DECADE = 25, 12, 22  # the last is for the bins above
QUIET_BIN_RATIO = 2.0
"""A bin is quiet enough for a tone if its density is at most this many times the least in its
cell."""
BELOW_FLOOR, EVEN_SHARE = 0.3, 0.1
"""A tone at which S is well below FLOOR tells little, so it gets only BELOW_FLOOR of its power.
Every tone then gets EVEN_SHARE of the mean power, which greatly improves the quiet tones at little
cost."""
LEAST_MATCH = 0.8  # the mean cosine between the reference's phases and those that the stream shows
_NEIGHBOURS = 12  # on each side of a tone, whose scatter gives its error
_ALIGNING = 8192  # frames
_ALIGNING_TONES, _ALIGNING_CYCLES = 24, 25  # the highest, of those with this many cycles in them


@dataclass(frozen=True, eq=False)
class SensitivityPlan:
    """A plan holds the model's predictions in each frequency cell, for a reference of 1 nm."""

    request: Request
    gains: GainSet
    mode: int
    """The number of the mode, counted from 1 for the strongest."""
    pattern: Floats
    """The mode over the selected BPMs, of unit norm."""
    entries: int
    hold: int
    edges: Indices
    """The edges of the frequency cells, in multiples of the period's frequency. Each cell gets one
    tone."""
    S: Complexes
    motion_nm: Floats
    """The orbit's amplitude, or the reference's where that is larger, as all BPMs x cells."""
    currents_ua: Floats

    @property
    def period(self) -> int:
        return self.entries * self.hold


@dataclass(frozen=True, eq=False)
class SensitivityRecord:
    plan: SensitivityPlan
    signal: Multisine
    factor: float
    added_nm: float
    orbit_nm: Floats
    """The orbit's component along the mode, in every frame."""
    opening: Int32s
    """The first frames of the record, with all their channels."""


def plan_sensitivity(request: Request, gains: GainSet, mode: int) -> SensitivityPlan:
    machine, selection, rate_hz = request.machine, gains.selection, request.rate_hz
    modes = machine.modes(selection)[:, : len(selection.correctors)]
    if not 1 <= mode <= modes.shape[1]:
        raise FofbError(f"the modes run from 1 to {modes.shape[1]}: set MODE")
    pattern, hold = modes[:, mode - 1], int(np.ceil(rate_hz / LOWEST_HZ / MAX_ENTRIES))
    entries = int(np.ceil(rate_hz / LOWEST_HZ / hold))
    highest = np.ceil(max(HIGHEST_HZ, rate_hz / 10) * entries * hold / rate_hz)
    if (top := min(int(highest), int(HIGHEST_BIN * entries))) < LEAST_BINS:
        raise FofbError("the sample rate is too low to measure the sensitivity")
    edges = _cells(top)
    _timing(request, entries * hold)

    loop, omegas = Loop.on(gains, machine), 2 * np.pi * edges[:-1] / (entries * hold)
    responses = map(loop.response, omegas.tolist())
    S, outputs = np.empty(len(omegas), complex), np.zeros((machine.shape[1], len(omegas)), complex)
    for i, response in enumerate(responses):
        S[i] = pattern @ response.S @ pattern
        outputs[selection.correctors, i] = response.outputs @ pattern
    fields = machine.corrector_responses(omegas) * outputs
    motion = np.abs(machine.known_response @ fields) * ~machine.dead_bpms[:, None]
    motion[selection.bpms] = np.maximum(motion[selection.bpms], np.abs(pattern)[:, None])
    return SensitivityPlan(
        request, gains, mode, pattern, entries, hold, edges, S, motion, np.abs(outputs)
    )


def record_sensitivity(ring: Ring, plan: SensitivityPlan) -> SensitivityRecord:
    """Excite the mode and record the orbit. It blocks for `plan.request.seconds` of beam."""
    request, bpms = plan.request, plan.gains.selection.bpms
    listen, fade, periods = _timing(request, plan.period)
    session = Session(ring, request)
    welch = Welch(1, request.rate_hz, plan.period, bins=plan.edges[-1] + 1, dtype=np.float64)
    session.listen(listen, lambda frames: welch.feed(frames[:, bpms] @ plan.pattern[:, None]))
    pilot = _multisine(plan, welch.density()[0], fade)
    factor, added_nm = session.size(pilot, TARGET_FRACTION, max_scale=1.0)

    signal, filled = pilot.lasting(periods), 0
    orbit_nm = np.empty(signal.recorded)
    opening = np.empty((min(_ALIGNING, signal.recorded), sum(request.machine.shape)), np.int32)

    def keep(frames: Int32s) -> None:
        nonlocal filled
        orbit_nm[filled : filled + len(frames)] = frames[:, bpms] @ plan.pattern
        room = opening[filled : filled + len(frames)]
        room[:] = frames[: len(room)]
        filled += len(frames)

    session.play(signal, factor, keep)
    return SensitivityRecord(plan, signal, factor, added_nm, orbit_nm, opening)


def fit_sensitivity(record: SensitivityRecord) -> MeasuredSensitivity:
    from scipy.special import stdtrit  # slow to import

    plan, signal, request = record.plan, record.signal, record.plan.request
    omegas = 2 * np.pi * signal.bins / plan.period
    along = record.factor * signal.amplitudes[plan.gains.selection.bpms] @ plan.pattern
    wave = np.repeat(signal.table, signal.hold) * along / FULL_SCALE
    reference = np.fft.rfft(wave)[signal.bins] * 2 / plan.period
    reference *= np.exp(1j * omegas * _first_sample(record, reference, omegas))

    steps = np.diff(record.orbit_nm)
    spectrum = np.fft.rfft(steps) * 2 / len(steps)
    # The tones fill every `periods`th bin at most. The bins between them hold only noise.
    at, offsets = signal.bins * signal.periods, np.arange(1, 2 * _NEIGHBOURS)
    offsets = offsets[offsets % signal.periods != 0][:_NEIGHBOURS]
    near = at[:, None] + np.concatenate([-offsets, offsets])
    usable = (near > at[:, None] / 2) & (near < 1.5 * at[:, None])
    noise = np.sqrt((np.abs(spectrum[near]) ** 2 * usable).sum(axis=1) / usable.sum(axis=1))
    stepped = np.expm1(1j * omegas) * reference
    tail = (1 - CONFIDENCE) / len(at) / 2
    errors = stdtrit(2 * usable.sum(axis=1), 1 - tail)  # Student's, for few bins
    S, error = 1 - spectrum[at] / stepped, errors * noise / np.abs(stepped) / np.sqrt(2)
    if not np.median(error / np.maximum(np.abs(S), FLOOR)) < MOST_ERROR:
        raise FofbError("too little signal for an answer: raise MEASURE:UM or MEASURE:SECONDS")

    loop = Loop.on(plan.gains, request.machine)
    model = [plan.pattern @ loop.response(omega).S @ plan.pattern for omega in omegas.tolist()]
    return MeasuredSensitivity(
        time=time.time(),
        seconds=request.seconds,
        added_um=record.added_nm / 1e3,
        gains_id=plan.gains.id,
        mode=plan.mode,
        hz=signal.bins * request.rate_hz / plan.period,
        S=S,
        error=error,
        model=np.array(model),
    )


def _cells(top: int) -> Indices:
    """Return the edges of the frequency cells, in bins from 1 to just beyond `top`.

    Low tones take most of the signal, so there are few of them.
    """
    low = np.geomspace(1, LOW_BINS, LOW_TONES)
    count = min(round(TONES_PER_DECADE * np.log10(top / LOW_BINS)), MAX_TONES - LOW_TONES)
    high = np.geomspace(LOW_BINS, top, count)
    return np.unique(np.rint([*low, *high, top + 1]).astype(np.intp))


def _timing(request: Request, period: int) -> tuple[int, int, int]:
    """Return the samples of listening and of a fade, and the main signal's periods."""
    listen, fade = max(round(LISTENING * request.samples), period), round(FADE_S * request.rate_hz)
    spent = listen + 2 * period + 2 * (3 * fade + 1)
    if (periods := (request.samples - spent) // period) < LEAST_PERIODS:
        raise FofbError("the sensitivity needs MEASURE:SECONDS of at least 5")
    return listen, fade, periods


def _tone_bins(plan: SensitivityPlan, density: Floats) -> Indices:
    """Return the quietest bin of each cell on which no lower tone's alias falls.

    With two rates, a tone also moves the beam at each multiple of the block rate plus or minus its
    own frequency. Such an alias repeats with the signal, so no error bar would show it.
    """
    block_bins = plan.period / plan.gains.decimation
    bins: list[int] = []
    for first, end in zip(plan.edges[:-1], plan.edges[1:], strict=True):
        cell, noise = np.arange(first, end), density[first:end]
        if plan.gains.decimation > 1:
            apart = cell[:, None] + np.concatenate([bins, np.negative(bins)])
            multiples = np.maximum(np.rint(apart / block_bins), 1)
            free = (np.abs(apart - multiples * block_bins) >= 1).all(axis=1)
            cell, noise = (cell[free], noise[free]) if free.any() else (cell, noise)
        # Only a real peak moves a tone from the start of its cell, where the model was worked out.
        bins.append(int(cell[np.argmax(noise <= QUIET_BIN_RATIO * noise.min())]))
    return np.array(bins)


def _multisine(plan: SensitivityPlan, density: Floats, fade: int) -> Multisine:
    """Put a tone at the quietest place in each cell, sized for equal relative errors."""
    bins = _tone_bins(plan, density)
    power = (density[bins] + 1e-9) / np.maximum(np.abs(plan.S), FLOOR) ** 2
    power *= np.where(np.abs(plan.S) < 0.8 * FLOOR, BELOW_FLOOR, 1)
    power += EVEN_SHARE * power.mean()
    power /= (plan.motion_nm**2 @ power / 2).max()
    phases = np.random.default_rng(0).uniform(size=len(bins))
    table, peak = multisine_table(plan.entries, bins, np.sqrt(power) * np.exp(2j * np.pi * phases))
    amplitudes = np.zeros(plan.request.machine.shape[0])
    amplitudes[plan.gains.selection.bpms] = peak * plan.pattern
    powers = plan.currents_ua**2 * power / 2
    currents_ua = np.sqrt(powers.sum(axis=1))
    slews_ua = supply_slews(plan.request.machine, 2 * np.pi * bins / plan.period, powers)
    shifts = np.zeros(len(amplitudes), np.intp)
    return Multisine(
        "reference", table, bins, amplitudes, shifts, currents_ua, slews_ua, 2, fade, plan.hold
    )


def _first_sample(record: SensitivityRecord, reference: Complexes, omegas: Floats) -> int:
    """Return the excitation's sample at which the record starts.

    The stream's counter need not tell.

    The outputs are the controller's answer to the orbit less the reference. So they and the
    orbit give the reference back, whatever the ring does.
    """
    plan, steps = record.plan, np.diff(record.opening, axis=0)
    machine, selection = plan.request.machine, plan.gains.selection
    window = np.hanning(len(steps))
    tones = np.flatnonzero(omegas * len(steps) > 2 * np.pi * _ALIGNING_CYCLES)[::-1][
        :_ALIGNING_TONES
    ]
    waves = window * np.exp(-1j * np.outer(omegas[tones], np.arange(len(steps))))
    seen = (waves.real @ steps + 1j * (waves.imag @ steps)) * 2 / window.sum()
    seen /= np.expm1(1j * omegas[tones, None])

    controller = Loop.on(plan.gains, replace(machine, response=np.zeros(machine.shape)))
    ratios = np.zeros(plan.period, complex)
    for tone, frame in zip(tones, seen, strict=True):
        response = controller.response(float(omegas[tone]))
        C = response.outputs
        along = C @ plan.pattern
        rest = C @ frame[selection.bpms] - frame[machine.shape[0] + selection.correctors]
        ratio = np.vdot(along, rest) / reference[tone]
        ratios[record.signal.bins[tone]] = ratio / (abs(ratio) or 1)
    match = np.fft.fft(ratios).real / len(tones)
    first = int(match.argmax())
    if match[first] < LEAST_MATCH:
        raise FofbError(
            "the stream's corrector values do not follow the reference: there is too little signal "
            "in this mode, or stream.corrector_first_id is wrong"
        )
    if not record.signal.fade <= first <= 2 * record.signal.fade:
        raise FofbError("the stream came too late to be matched with the excitation: try again")
    return first
