"""A recording of the open loop, made ready to be played as the emulator's disturbance."""

import logging
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..arrays import Floats, Indices, mask_of
from ..config import Config, Plane
from ..errors import FofbError
from ..formats import Recording, open_recording
from ..formats.recordings.channels import find_channels, planes_in
from ..machine import RingPlane
from ..monitor.recordings import QUIETEST_UM, ring_frames
from ..monitor.snapshot import STILL

log = logging.getLogger(__name__)

MAX_BYTES = 2**30  # for each plane, which holds ten seconds of 252 BPMs at 100 kHz
MIN_SAMPLES = 100  # at the lower of the two rates; it is longer than the resampling filter
MAX_RATE_RATIO = 1000
CLOCK_TOLERANCE = 0.01  # a ring's real sample rate is this near to its nominal one
MAX_MOTION_NM = 1e9  # a reading, which is an int32, holds twice this
# The resampling filter is a sinc with so many lobes on each side, under this window. It is flat up
# to 0.4 of the lower rate, and 80 dB down from 0.6 of it.
_LOBES, _WINDOW = 16, ("kaiser", 8.0)


@dataclass(frozen=True, eq=False)
class RecordedMotion:
    """The moving part of a recorded orbit, at the loop's sample rate.

    It is played forwards, then backwards, and so on. The orbit then has no step at either end, and
    each pass has the recording's own spectrum.
    """

    bpms: Indices
    """The zero-based BPMs that the recording has."""
    orbit_nm: Floats
    """The orbit as samples x `bpms`, with each BPM's mean taken out."""

    def at(self, first: int, samples: int) -> Floats:
        """Return samples x `bpms` in nm, starting `first` samples into the run."""
        last = len(self.orbit_nm) - 1
        rows: Indices = last - np.abs((first + np.arange(samples)) % (2 * last) - last)
        return self.orbit_nm[rows]


def recorded_motion(
    config: Config, plane: Plane, model: RingPlane, samples: int | None = None
) -> RecordedMotion | None:
    """Read the plane's `recording`, if it has one. A run of `samples` reads only what it plays."""
    if (source := config.emulator.of(plane).recording) is None:
        return None
    try:
        with open_recording(source.file, source.variable) as opened:
            record = opened.oriented(lambda _, channels: channels in np.cumsum(model.shape))
            if plane not in (planes_in(record) or [plane]):
                raise FofbError(f"{record.name} holds nothing of plane {plane}")
            rate_hz = source.rate_hz or record.rate_hz or config.sample_rate_hz
            ratio = _rate_ratio(record.name, rate_hz, config)
            bpms = _needed_bpms(config, model)
            played = _played_part(record, ratio, len(bpms), samples)
            orbit_nm = _moving_orbit(record.only([played]), config, plane, model, bpms)
    except FofbError as error:
        raise FofbError(f"emulator.{plane}.recording: {error}") from error
    motion = RecordedMotion(bpms, _resampled(orbit_nm, ratio))
    if samples is None or samples > len(motion.orbit_nm):
        log.warning(
            "%s: %s gives %.3g s of beam, so it is played forwards and backwards in turn",
            *(plane, record.name, len(motion.orbit_nm) / config.sample_rate_hz),
        )
    return motion


def _rate_ratio(name: str, rate_hz: float, config: Config) -> Fraction:
    """Return how many of the loop's samples there are for each of the recording's.

    The DSP counts samples and not seconds. So a recording at the ring's real rate, or at a whole
    fraction of that, is taken to be at the nominal one, as `fofb tune` takes it.
    """
    ratio = config.sample_rate_hz / rate_hz
    if not 1 / MAX_RATE_RATIO <= ratio <= MAX_RATE_RATIO:
        raise FofbError(
            f"{name} is at {rate_hz:g} Hz, which is over {MAX_RATE_RATIO} times from "
            f"sample_rate_hz ({config.sample_rate_hz:g}): if that is wrong, set its rate_hz"
        )
    if abs(round(ratio) / ratio - 1) <= CLOCK_TOLERANCE:
        fraction = Fraction(round(ratio))
    elif ratio < 1:
        fraction = Fraction(ratio).limit_denominator(MAX_RATE_RATIO)
    else:
        fraction = 1 / Fraction(1 / ratio).limit_denominator(MAX_RATE_RATIO)
    if fraction != 1:
        log.warning(
            "%s is resampled from %g Hz to %g Hz, and has no motion above %g Hz",
            *(name, rate_hz, config.sample_rate_hz, min(rate_hz, config.sample_rate_hz) / 2),
        )
    return fraction


def _needed_bpms(config: Config, model: RingPlane) -> Indices:
    """Return the live BPMs that the figures depend on: the controlled ones and the beamlines'."""
    at_beamlines = [number - 1 for beamline in config.beamlines for number in beamline.bpms]
    needed = model.bpms | np.isin(np.arange(model.shape[0]), at_beamlines)
    return np.flatnonzero(needed & ~model.dead_bpms)


def _played_part(record: Recording, ratio: Fraction, bpms: int, samples: int | None) -> range:
    """Return the longest stretch without a gap, cut to what the run needs and to MAX_BYTES."""
    edges = np.array([0, *record.gaps, record.shape[0]])
    longest = int(np.diff(edges).argmax())
    stretch = range(edges[longest], edges[longest + 1])
    least = math.ceil(MIN_SAMPLES / min(ratio, Fraction(1)))
    if len(stretch) < least:
        raise FofbError(
            f"{record.name} has {len(stretch)} samples without a gap, but it needs {least}"
        )
    if len(record.gaps):
        log.warning(
            "%s has gaps, so only its longest stretch is played: samples %d to %d of %d",
            *(record.name, stretch.start + 1, stretch.stop, record.shape[0]),
        )
    if samples is not None:
        stretch = stretch[: max(math.ceil((samples - 1) / ratio) + 1, least)]
    most = max(int(MAX_BYTES / (np.float32().nbytes * bpms * max(float(ratio), 1))), least)
    if len(stretch) > most:
        log.warning("%s is too long to hold, so only %d samples are played", record.name, most)
    return stretch[:most]


def _moving_orbit(
    record: Recording, config: Config, plane: Plane, model: RingPlane, bpms: Indices
) -> Floats:
    """Return samples x `bpms` in nm, less their means. Raise unless the loop was open."""
    names = model.bpm_names, model.corrector_names
    recorded = find_channels(record, plane, *names, config.stream.corrector_first_id)[1] >= 0
    in_use = mask_of(model.select()[0].correctors, model.shape[1])
    frames = ring_frames(record, config, plane, model, bpms, np.flatnonzero(recorded & in_use))
    orbit_nm, filled = np.empty((record.shape[0], len(bpms)), np.float32), 0
    for _, nm, ua in frames:
        if not filled:
            first_nm, first_ua = nm[0, bpms], ua[0]
        if len(moving := np.flatnonzero((np.abs(ua - first_ua) > STILL).any(axis=0))):
            raise FofbError(
                f"{record.name} is not of the open loop, as the current of "
                f"{model.name_correctors(moving[:1])} changes: record with the loop open or held"
            )
        moved_nm = nm[:, bpms] - first_nm  # a large offset would cost float32 its small signal
        if (largest_nm := np.abs(moved_nm).max()) > MAX_MOTION_NM:
            raise FofbError(
                f"{record.name}: the beam moves by {largest_nm / 1e9:.3g} m: is it in nm?"
            )
        orbit_nm[filled : filled + len(nm)] = moved_nm
        filled += len(nm)
    if len(still := bpms[~orbit_nm.any(axis=0)]):
        raise FofbError(f"{record.name}: the reading of {model.name_bpms(still)} never changes")
    orbit_nm -= orbit_nm.mean(axis=0, dtype=float).astype(np.float32)
    if (um := np.linalg.norm(orbit_nm) / math.sqrt(orbit_nm.size) / 1e3) < QUIETEST_UM:
        log.warning("%s: the beam moves by only %.2g um: is %s in nm?", plane, um, record.name)
    return orbit_nm


def _resampled(orbit_nm: Floats, ratio: Fraction) -> Floats:
    """Return samples x BPMs at `ratio` times the rate, one BPM at a time to spare memory."""
    if ratio == 1:
        return orbit_nm
    import scipy.signal  # slow to import

    up, down = ratio.as_integer_ratio()
    # SciPy takes the taps themselves as a `window`, though its type stubs do not say so.
    taps: Any = scipy.signal.firwin(
        2 * _LOBES * max(up, down) + 1, 1 / max(up, down), window=_WINDOW
    )
    resampled = np.empty((int((len(orbit_nm) - 1) * ratio) + 1, orbit_nm.shape[1]), np.float32)
    for source, target in zip(orbit_nm.T, resampled.T, strict=True):
        whole = scipy.signal.resample_poly(source, up, down, window=taps, padtype="reflect")
        target[:] = whole[: len(target)]
    return resampled
