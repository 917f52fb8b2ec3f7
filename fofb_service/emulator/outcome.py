"""A whole run of one plane, unpaced and without a service, and the figures that sum it up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Indices, Int32s
from ..config import Beamline, Plane
from ..config.emulator import EmulatorConfig
from ..config.service import MonitorConfig
from ..counters import wrapped
from ..design import GainSet
from ..dsp import LoopState, Protection, Trip
from ..errors import FofbError
from ..machine import RingPlane, Selection
from ..monitor import Welch, integrated_motion
from ..monitor.beamlines import SourcePoints
from .recording import RecordedMotion
from .simulation import PlaneEmulator, private_dsp

MIN_SAMPLES = 20
SETTLING = 0.1  # the share of a run that the figures leave out, while the loop pulls the orbit in
_BLOCK = 1024


@dataclass(frozen=True)
class ArrayEffort:
    """This class says how near one array's busiest corrector came to the array's limits."""

    peak_amps: float
    """The largest output."""
    clip_percent: float
    """The largest output, as a percentage of `output_limit_amps`."""
    slew_percent: float | None
    """The fastest change that was asked of a supply, as a share of `slew_amps_per_s`, if the array
    has one. Above 100 the supply fell behind."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome has the figures of the true orbit at the controlled BPMs, after settling."""

    state: LoopState
    trip: Trip | None
    """The trip, if there was one. Its sample counts from the start of the run."""
    masked: list[int]
    """The BPMs that the DSP has set aside, zero-based."""
    ibm_um: float
    """The mean over the BPMs of each one's IBM."""
    ibm_open_um: float
    """The mean IBM that the same disturbance gives with the magnets off."""
    bpm_ibm_um: Floats
    """The IBM of each controlled BPM."""
    beamlines: dict[str, tuple[float, float]]
    """The RMS position (µm) and angle (µrad) up to the cut-off, where both BPMs are live."""
    worst_um: float
    """The largest excursion. It takes in any fault or trip, however early."""
    arrays: dict[str, ArrayEffort]
    """The effort of each array that is in use, by its name. Like `worst_um`, it takes in an early
    fault."""
    beam_nm: Floats | None
    """The true orbit, if the run was recorded. This and the next two fields are samples x devices,
    as in `Samples`."""
    bpm_nm: Int32s | None
    out_ua: Int32s | None


def simulate(
    gains: GainSet,
    true: RingPlane,
    settings: EmulatorConfig,
    protection: Protection,
    seconds: float,
    *,
    plane: Plane = "y",
    model: RingPlane | None = None,
    monitor: MonitorConfig | None = None,
    beamlines: Sequence[Beamline] = (),
    recording: RecordedMotion | None = None,
    record: bool = False,
) -> Outcome:
    """Close the loop on `true`, exactly as given, under the disturbance and faults of `settings`.

    `plane` picks the lines, the faults and the random numbers. To compare rings under one
    disturbance, give them one seed and one `model`. `monitor` has the IBM's resolution and cutoff.
    A `recording` takes the place of `vibration`. Memory does not grow with `seconds` unless
    `record` asks for every sample to be kept.
    """
    rate_hz, bpms = true.dynamics.sample_rate_hz, gains.selection.bpms
    samples = sample_count(seconds, rate_hz)
    dsp = private_dsp(plane, true, gains, protection)
    simulation = PlaneEmulator(dsp, plane, true, settings, model, recording=recording)
    port = dsp.port(plane)
    simulation.start_faults()
    first_sample, settled = port.status().sample, round(SETTLING * samples)
    watched = min([settled, *(round(f.at_s * rate_hz) for f in settings.of(plane).faults)])
    live = np.flatnonzero(~(true.dead_bpms | (model or true).dead_bpms))
    sources = SourcePoints(beamlines, plane, true.shape[0], live)
    ibm = _Ibm(bpms, live, sources, samples - settled, rate_hz, monitor or MonitorConfig())
    rows = samples if record else 0
    beam_nm = np.empty((rows, true.shape[0]), np.float32)
    bpm_nm, out_ua = (np.empty((rows, count), np.int32) for count in true.shape)
    worst_nm = worst_ever_nm = 0.0
    peaks_ua = np.zeros(true.shape[1], np.int32)
    simulation.supplies.watch_from(watched)

    for start in range(0, samples, _BLOCK):
        block = simulation.play(min(_BLOCK, samples - start))
        if record:
            for whole, part in zip((beam_nm, bpm_nm, out_ua), block[:3], strict=True):
                whole[start : start + _BLOCK] = part
        orbit_nm, skip = block.beam_nm[:, bpms], max(settled - start, 0)
        ibm.feed(block.beam_nm[skip:], block.open_nm[skip:])
        largest = np.abs(orbit_nm).max(axis=1)
        worst_ever_nm = max(worst_ever_nm, float(largest.max()))
        worst_nm = float(largest[max(watched - start, 0) :].max(initial=worst_nm))
        outputs_ua = np.abs(block.out_ua[max(watched - start, 0) :])
        peaks_ua = np.maximum(peaks_ua, outputs_ua.max(axis=0, initial=0))

    status = port.status()
    trip = status.trip and replace(status.trip, sample=wrapped(status.trip.sample - first_sample))
    closed_nm, open_nm, at_sources = ibm.result()
    return Outcome(
        status.state,
        trip,
        sorted(status.masked),
        float(closed_nm.mean() / 1e3),
        float(open_nm.mean() / 1e3),
        closed_nm / 1e3,
        sources.by_name(at_sources),
        (worst_ever_nm if trip and trip.sample <= watched else worst_nm) / 1e3,
        _efforts(true, gains.selection, protection, peaks_ua, simulation.supplies.demands),
        beam_nm if record else None,
        bpm_nm if record else None,
        out_ua if record else None,
    )


def _efforts(
    true: RingPlane, selection: Selection, limits: Protection, peaks_ua: Int32s, demands: Floats
) -> dict[str, ArrayEffort]:
    """Return each array's effort. `peaks_ua` and `demands` run over every corrector of the ring."""
    efforts = {}
    for array, own, clip_ua in zip(
        true.arrays, selection.arrays, limits.output_limit_ua, strict=True
    ):
        if len(own):
            peak_ua, slews = int(peaks_ua[own].max()), math.isfinite(array.slew_amps_per_s)
            slew_percent = 100 * float(demands[own].max()) if slews else None
            efforts[array.name] = ArrayEffort(peak_ua / 1e6, 100 * peak_ua / clip_ua, slew_percent)
    return efforts


def sample_count(seconds: float, rate_hz: float) -> int:
    if not MIN_SAMPLES <= seconds * rate_hz < 2**32:
        raise FofbError(
            f"a run must last from {MIN_SAMPLES / rate_hz:g} to {2**32 // rate_hz:g} seconds at "
            f"this sample rate, not {seconds:g}"
        )
    return round(seconds * rate_hz)


class _Ibm:
    """The IBM at the controlled `bpms`, with the loop closed and open, and at the `sources`.

    The sources' weights are of the `live` BPMs. A run that is too short for the monitor's
    resolution is one segment.
    """

    def __init__(
        self,
        bpms: Indices,
        live: Indices,
        sources: SourcePoints,
        samples: int,
        rate_hz: float,
        monitor: MonitorConfig,
    ) -> None:
        used = sources.weights.any(axis=0)
        self._bpms, self._source_bpms = bpms, live[used]
        self._weights = sources.weights[:, used].T.astype(np.float32)
        length = min(max(round(rate_hz / monitor.resolution_hz), 4), samples)
        bins = max(int(monitor.cutoff_hz * length / rate_hz + 1e-9), 1) + 1
        self._welch = Welch(2 * len(bpms) + len(sources.weights), rate_hz, length, bins=bins)

    def feed(self, closed_nm: Floats, open_nm: Floats) -> None:
        """Take the orbits with the loop closed and open, each as samples x every BPM."""
        at_sources = closed_nm[:, self._source_bpms] @ self._weights
        self._welch.feed(np.hstack([closed_nm[:, self._bpms], open_nm[:, self._bpms], at_sources]))

    def result(self) -> list[Floats]:
        """Return the IBM in nm with the loop closed, with it open, and of each source's weights."""
        ibm = integrated_motion(self._welch.density(), self._welch.frequency[1])[:, -1]
        return np.split(ibm, [len(self._bpms), 2 * len(self._bpms)])
