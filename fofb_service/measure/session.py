"""The steps that every measurement takes: listen, try a weak signal, then play the real one.

The weak signal, the pilot, shows how far the real ring moves. So the real one keeps within its
limits even where the matrix is far from the truth.
"""

from dataclasses import dataclass, replace
from typing import Literal, Protocol, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..arrays import Complexes, Floats, Indices, Int32s, Mask
from ..dsp import Excitation, Protection
from ..dsp.native import LAYOUT
from ..errors import FofbError
from ..machine import RingPlane
from ..stream.recorder import Sink
from .averaging import Extremes, SynchronousAverage, Tones

MAX_ENTRIES: int = LAYOUT.MAX_ENTRIES
FULL_SCALE: int = LAYOUT.FULL_SCALE
PILOT_FRACTION = 0.25
"""The pilot's size, as a fraction of the allowed motion, by the matrix's prediction."""
CREST_FACTOR = 5.0  # the largest value of a sum of many tones, over its RMS
LEAST_BY_HEADROOM = 0.1
"""A measurement is refused if a corrector's headroom would cut the signal below this fraction."""
UNTRUSTED_NOISE_FACTOR = 2.0
"""The multiple of a disabled BPM's noise power that is taken off its motion, so that a bad BPM
cannot starve the signal."""
STRAY_NM = 20_000  # the least that the orbit may wander by itself before the DSP gives up
STRAY_RMS, STRAY_WANDER = 6, 4  # its bound, in the allowed RMS and in the wander that was heard
PEAK_SHARE = 0.8
"""The fraction of a limit on the orbit that the signal's peaks may take. The rest is for the beam's
own motion."""
PILOT_HEADROOM = 4.0
"""The factor on the pilot's predicted currents for which there must be room. The loop and a
stronger ring may each double them."""
HEADROOM = 1.25
"""The factor on the main signal's currents for which there must be room. It is small, as the pilot
has shown those currents."""
MIN_OUTPUT_FRACTION = 0.1
"""An output with less than this fraction of its predicted current is not the DSP's."""
LINE_POWER = 4.0  # a tone with more times the power of its neighbours is the beam's own line
NEIGHBOURS = 5  # tones on each side, so that a line's few do not move their median
SIGMAS = 2.0  # standard errors that are added to the pilot's motion
NOISE_TAKEN_OFF = 0.7
"""The fraction of a trusted BPM's estimated noise that is taken off its motion. It is below 1 so
that the motion is not understated."""


class Ring(Protocol):
    """A ring gives a measurement one plane's DSP and stream.

    Its calls raise FofbError unless they are carried out whole.
    """

    def listen(self, count: int, sink: Sink) -> None:
        """Give `sink` the next `count` frames."""

    def excite(self, excitation: Excitation, skip: int, count: int, sink: Sink) -> None:
        """Play the excitation to its end, and give `sink` `count` frames of it.

        The frames begin about `skip` samples after the excitation does.
        """


@dataclass(frozen=True, eq=False)
class Request:
    machine: RingPlane
    """The model of the ring before the measurement. Its dead devices are those known to be out of
    service."""
    bpms: Mask
    """A mask of the trusted BPMs. The others are measured too, but have no weight in the rest of
    the fit."""
    correctors: Mask
    """A mask of the correctors that may be excited."""
    um: float
    """The most RMS motion that may be added at any BPM."""
    seconds: float
    limits: Protection
    setpoints_ua: Int32s

    @property
    def rate_hz(self) -> float:
        return self.machine.dynamics.sample_rate_hz

    @property
    def samples(self) -> int:
        return round(self.seconds * self.rate_hz)


@dataclass(frozen=True, eq=False)
class Multisine:
    """A periodic sum of tones, which the matrix predicts to move the worst BPM by 1 nm RMS."""

    target: Literal["correctors", "reference"]
    table: NDArray[np.int16]
    bins: Indices
    """The tones, as multiples of the period's frequency."""
    amplitudes: Floats
    shifts: Indices
    currents_ua: Floats
    """The RMS current that the signal is predicted to add to each corrector's output."""
    slews_ua: Floats
    """The predicted RMS change of each supply's current in one sample."""
    periods: int
    """The number of periods that are recorded, which is even."""
    fade: int
    """The length of the fade-in and of the fade-out, in samples. As many samples again pass before
    the record starts."""
    hold: int = 1

    @property
    def recorded(self) -> int:
        return len(self.table) * self.hold * self.periods + 1

    @property
    def samples(self) -> int:
        return self.recorded + 3 * self.fade

    def average(self, channels: int) -> SynchronousAverage:
        return SynchronousAverage(channels, len(self.table), self.periods, self.hold)

    def lasting(self, periods: int) -> Self:
        return replace(self, periods=periods)


def multisine_table(
    entries: int, bins: Indices, tones: Complexes
) -> tuple[NDArray[np.int16], float]:
    """Return the table for one period of these complex tones, and the value of its full scale."""
    spectrum = np.zeros(entries // 2 + 1, complex)
    spectrum[bins] = tones * entries / 2
    wave = np.fft.irfft(spectrum, entries)
    peak = float(np.abs(wave).max())
    return np.rint(wave * FULL_SCALE / peak).astype(np.int16), peak


def supply_slews(machine: RingPlane, omegas: Floats, powers: Floats) -> Floats:
    """Return the RMS change in one sample of each supply's current, which lags its output.

    `powers` has the outputs' mean squares, as correctors x `omegas`, in radians per sample.
    """
    corners_hz = np.array([array.dynamics.corrector_hz for array in machine.arrays])
    corners = 2 * np.pi * corners_hz[:, None] / machine.sample_rate_hz
    gains = omegas**2 / (1 + (omegas / corners) ** 2)
    return np.asarray(np.sqrt((powers * gains[machine.array_of]).sum(axis=1)))


class Session:
    """A session sizes and plays one signal. Call `listen`, `size` and `play`, in that order."""

    def __init__(self, ring: Ring, request: Request) -> None:
        self._ring, self._request = ring, request
        self._bpms, self._channels = request.machine.shape[0], sum(request.machine.shape)
        self._extremes = Extremes(self._channels)

    def listen(self, count: int, sink: Sink = lambda _: None) -> None:
        def both(frames: Int32s) -> None:
            self._extremes(frames)
            sink(frames)

        self._ring.listen(count, both)

    def size(
        self,
        pilot: Multisine,
        target_fraction: float,
        max_scale: float,
        unexcited: Tones | None = None,
    ) -> tuple[float, float]:
        """Play the pilot, and return the main signal's factor and the motion that it should add.

        The motion is the RMS at the worst BPM, in nm. It is `target_fraction` of what is allowed,
        unless the correctors lack headroom, or the factor would be over `max_scale` times what the
        matrix predicts. The beam's own motion counts as the pilot's, which errs on the safe side,
        unless a pilot of even spectrum comes with `unexcited` tones.
        """
        request, allowed_nm = self._request, self._allowed_nm(pilot)
        factor = self._within_room(PILOT_FRACTION * allowed_nm, PILOT_HEADROOM * pilot.currents_ua)
        factor = self._within_slew(factor, PILOT_HEADROOM * pilot.slews_ua)
        average = pilot.average(self._channels)
        self.play(pilot, factor, average)
        tones = average.tones(pilot.bins)
        orbit, outputs = np.vsplit(np.abs(tones.mean) ** 2 / 2, [self._bpms])
        currents_ua = np.sqrt(outputs.sum(axis=1)) / factor
        slews_ua = supply_slews(request.machine, tones.omegas, outputs) / factor
        self._check_outputs(pilot, factor, currents_ua)
        if unexcited is None:
            noise = np.abs(tones.noise[: self._bpms]) ** 2 / 2
            power = orbit.sum(axis=1) - UNTRUSTED_NOISE_FACTOR * ~request.bpms * noise.sum(axis=1)
        else:
            power = _added_power(orbit, unexcited, pilot.periods, request.bpms)
        worst_nm = float(np.sqrt(max(power.max(), 1e-12))) / factor
        factor = self._within_room(
            min(target_fraction / worst_nm, max_scale) * allowed_nm, HEADROOM * currents_ua
        )
        factor = self._within_slew(factor, HEADROOM * slews_ua)
        return factor, factor * worst_nm

    def play(self, signal: Multisine, factor: float, sink: Sink) -> None:
        request = self._request
        wander = (self._extremes.highest - self._extremes.lowest)[: self._bpms][request.bpms].max()
        bound_nm = STRAY_RMS * 1e3 * request.um + max(STRAY_WANDER * wander, STRAY_NM)
        excitation = Excitation(
            signal.target,
            signal.table,
            factor * signal.amplitudes,
            signal.shifts,
            samples=signal.recorded + signal.fade,
            fade_samples=signal.fade,
            bound_nm=round(min(bound_nm, 1e9)),
            watched=request.bpms,
            hold_samples=signal.hold,
        )
        self._ring.excite(excitation, 2 * signal.fade, signal.recorded, sink)

    def _allowed_nm(self, signal: Multisine) -> float:
        """Return the RMS motion asked for, or less if its peaks would near the DSP's limits."""
        limits = self._request.limits
        peak_nm: float = min(limits.read_limit_nm, limits.trip_nm)
        if jump_nm := limits.guards.jump_nm:
            steps = 2 * np.sin(np.pi * signal.bins / (len(signal.table) * signal.hold))
            peak_nm = min(peak_nm, jump_nm / float(np.sqrt(np.mean(steps**2))))
        return min(1e3 * self._request.um, PEAK_SHARE * peak_nm / CREST_FACTOR)

    def _within_room(self, factor: float, currents_ua: Floats) -> float:
        """Reduce `factor` until no corrector would clip or trip.

        `currents_ua` has the RMS currents for a factor of 1.
        """
        limits, extremes = self._request.limits, self._extremes
        outputs = np.stack([extremes.lowest, extremes.highest])[:, self._bpms :]
        to_trip = limits.corrector_limit_ua - np.abs(self._request.setpoints_ua - outputs)
        to_clip = limits.clips_ua(self._request.machine.array_of) - np.abs(outputs)
        room = np.minimum(to_trip, to_clip).min(axis=0).clip(0)
        most = np.full(len(room), np.inf)
        np.divide(room, CREST_FACTOR * currents_ua, out=most, where=currents_ua > 0)
        if most[tightest := int(most.argmin())] < LEAST_BY_HEADROOM * factor:
            raise FofbError(
                f"{self._request.machine.name_correctors([tightest])} has only "
                f"{room[tightest] / 1e3:.3g} mA of headroom, so it would saturate: offload it or "
                "disable it"
            )
        return min(factor, float(most[tightest]))

    def _within_slew(self, factor: float, slews_ua: Floats) -> float:
        """Reduce `factor` until no supply would pass its slew rate.

        `slews_ua` has the RMS changes in one sample for a factor of 1.
        """
        machine = self._request.machine
        amps_per_s = np.array([array.slew_amps_per_s for array in machine.arrays])
        shares = (
            CREST_FACTOR * slews_ua * self._request.rate_hz / (1e6 * amps_per_s[machine.array_of])
        )
        return factor / max(factor * float(shares.max()), 1.0)

    def _check_outputs(self, pilot: Multisine, factor: float, currents_ua: Floats) -> None:
        """Raise if the pilot is too weak, or is missing from the stream's corrector values.

        `currents_ua` has the RMS currents that the stream showed, divided by `factor`.
        """
        if factor * pilot.currents_ua.max() < 1:
            raise FofbError("too little signal, under 1 uA in every corrector: raise MEASURE:UM")
        if pilot.target == "correctors":
            missing = (currents_ua < MIN_OUTPUT_FRACTION * pilot.currents_ua) & (
                factor * pilot.currents_ua >= 1
            )
        else:
            missing = (factor * pilot.currents_ua >= 1) & (not currents_ua.any())
        if missing.any():
            raise FofbError(
                "the stream carries no corrector values, or not the DSP's, for "
                f"{self._request.machine.name_correctors(np.flatnonzero(missing))}: see "
                "stream.corrector_first_id"
            )


def _added_power(orbit: Floats, unexcited: Tones, periods: int, trusted: Mask) -> Floats:
    """Return each BPM's mean square from a pilot, with the beam's own lines cut down.

    `orbit` is BPMs x tones over this many periods, and `unexcited` has every channel over two.
    """
    closed, unexcited = unexcited.mean[len(orbit) :].any(), unexcited[: len(orbit)]
    own = (np.abs(unexcited.mean) ** 2 + np.abs(unexcited.noise) ** 2) / 2
    spectrum = orbit[trusted].mean(axis=0)
    # A narrow resonance may since have gone quiet, so no more is taken off a tone than it has now.
    own *= np.minimum(1, periods * spectrum / (own[trusted].mean(axis=0) + 1e-30))
    # A loop that peaks amplifies the pilot over a broad band, which must not be taken for a line.
    around = sliding_window_view(np.pad(spectrum, NEIGHBOURS, mode="reflect"), 2 * NEIGHBOURS + 1)
    most = LINE_POWER * np.median(around, axis=1)
    added = (
        orbit - np.where(trusted, NOISE_TAKEN_OFF, UNTRUSTED_NOISE_FACTOR)[:, None] * own / periods
    )
    weights = most / np.maximum(spectrum, most + 1e-30)
    # A closed loop amplifies a few patterns, and each tone tries only one. So the sum is then less
    # sure the fewer the tones that carry it.
    shares = spectrum * weights / (spectrum @ weights or 1)
    return np.asarray(added @ weights * (1 + closed * SIGMAS * shares.std() * np.sqrt(len(shares))))
