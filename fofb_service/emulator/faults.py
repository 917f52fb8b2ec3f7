"""The faults of `[emulator.x]` and `[emulator.y]`, as samples since the loop first closed."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Int32s
from ..config import Plane
from ..config.emulator import DEFAULT_BUFFER_S, EmulatorConfig, Fault, Line
from ..errors import FofbError
from ..machine import RingPlane
from .disturbance import kick_pattern, line_pattern_um
from .readings import RecentReadings

GLITCH_S = 0.5e-3
INJECTION_DECAY_S = 2e-3
INJECTION_CYCLES_PER_SAMPLE = 0.13  # a betatron oscillation, as the BPMs' sampling aliases it
_REPLAYING_KINDS = ("frozen", "fade", "stale")
_DEFAULT_S = {"glitch": GLITCH_S, "injection": 15 * INJECTION_DECAY_S}


@dataclass(frozen=True, eq=False)
class _Episode:
    kind: str
    devices: list[int]
    """The zero-based BPMs or correctors."""
    start: int
    stop: float
    pattern_nm: Floats
    """The fault's size at each BPM."""
    hz: float
    replayed_samples: int
    """The number of its last readings that a BPM plays again and again once it no longer
    answers."""
    decay_s: float
    """The time constant with which those readings decay. It is infinite except in a fade."""


class Faults:
    def __init__(self, settings: EmulatorConfig, plane: Plane, true: RingPlane) -> None:
        self._rate_hz = true.dynamics.sample_rate_hz
        self._true, self._key = true, f"emulator.{plane}.faults"
        self._episodes: list[_Episode] = []
        self._recent, self._replays = RecentReadings(), dict[_Episode, Int32s]()
        # A stale buffer may be added while the ring runs, so some past is always kept.
        self._kept_samples = max(round(DEFAULT_BUFFER_S * self._rate_hz), 1)
        for fault in settings.of(plane).faults:
            self.add(fault)
        self._configured = len(self._episodes)

    def add(self, fault: Fault) -> None:
        self._episodes.append(episode := self._episode(fault, self._true, self._key))
        self._kept_samples = max(self._kept_samples, episode.replayed_samples)

    def end_added(self, now: int) -> int:
        """Drop every fault that is not the configuration's. Returns how many had yet to end."""
        added = self._episodes[self._configured :]
        del self._episodes[self._configured :]
        for episode in added:
            self._replays.pop(episode, None)
        return sum(episode.stop > now for episode in added)

    def __bool__(self) -> bool:
        return bool(self._episodes)

    def steady_for(self, now: int, most: int) -> int:
        """Return how many samples from `now` pass with no fault's start or end, up to `most`."""
        edges = [edge - now for e in self._episodes for edge in (e.start, e.stop) if edge > now]
        return int(min([most, *edges]))

    def devices(self, kind: str, now: int) -> list[int]:
        return [device for episode in self._active(now, kind) for device in episode.devices]

    def shake(self, beam_nm: Floats, now: int) -> None:
        """Add injections and lines to these samples x BPMs, which start at `now` and are steady."""
        for episode in self._active(now, "injection"):
            age = now - episode.start + np.arange(len(beam_nm))
            decay = np.exp(-age / (INJECTION_DECAY_S * self._rate_hz))
            ringing = decay * np.cos(2 * np.pi * INJECTION_CYCLES_PER_SAMPLE * age)
            beam_nm += np.outer(ringing, episode.pattern_nm)
        for episode in self._active(now, "line"):
            seconds = self._seconds_into(episode, now, len(beam_nm))
            beam_nm += np.outer(np.sin(2 * np.pi * episode.hz * seconds), episode.pattern_nm)

    def mislead(self, errors_nm: Floats, now: int) -> None:
        """Add jumps, glitches and drifts to the BPMs' errors, as samples x BPMs from `now`."""
        for episode in self._active(now, "jump", "glitch"):
            errors_nm += episode.pattern_nm
        for episode in self._active(now, "drift"):
            errors_nm += np.outer(
                self._seconds_into(episode, now, len(errors_nm)), episode.pattern_nm
            )

    def replaces_readings(self, now: int) -> bool:
        """Return whether any BPM is frozen, fading or stale at this sample."""
        return bool(self._active(now, *_REPLAYING_KINDS))

    def replace_readings(self, bpm_nm: Int32s, now: int) -> None:
        """Overwrite the readings of the BPMs that no longer answer, in samples from `now` on."""
        for episode in self._active(now, *_REPLAYING_KINDS):
            if episode not in self._replays:
                past = self._recent.last(episode.replayed_samples) if self._recent else bpm_nm[:1]
                self._replays[episode] = past[:, episode.devices]
            replay, age = self._replays[episode], now - episode.start + np.arange(len(bpm_nm))
            decay = np.exp(-(age + 1) / (episode.decay_s * self._rate_hz))
            bpm_nm[:, episode.devices] = np.rint(replay[age % len(replay)] * decay[:, None])

    def remember(self, bpm_nm: Int32s) -> None:
        """Note the readings that the runtime was given, for a later fault to play again."""
        self._recent.append(bpm_nm, self._kept_samples)

    def _seconds_into(self, episode: _Episode, now: int, samples: int) -> Floats:
        return (now - episode.start + np.arange(samples)) / self._rate_hz

    def _active(self, now: int, *kinds: str) -> list[_Episode]:
        return [e for e in self._episodes if e.kind in kinds and e.start <= now < e.stop]

    def _episode(self, fault: Fault, true: RingPlane, key: str) -> _Episode:
        number, (bpms, correctors) = fault.device or 1, true.shape
        what, count = ("corrector", correctors) if fault.kind == "dead_corrector" else ("BPM", bpms)
        numbers = range(1, count + 1) if fault.devices == "all" else fault.devices or [number]
        devices = [each - 1 for each in numbers]
        if fault.kind == "injection":
            pattern = kick_pattern(true, fault.device or _first_live_corrector(true), key)
        elif fault.kind == "line" and fault.hz:
            pattern = line_pattern_um(Line(hz=fault.hz, um=1.0, corrector=number), true, key)
        elif max(numbers) > count:
            raise FofbError(f"{key} names {what} {max(numbers)}, but the ring has only {count}")
        else:
            pattern = 1.0 * np.isin(np.arange(bpms), devices)
        start = round(fault.at_s * self._rate_hz)
        seconds = fault.for_s or _DEFAULT_S.get(fault.kind)
        stop = math.inf if seconds is None else start + max(round(seconds * self._rate_hz), 1)
        replayed = round(fault.buffer_s * self._rate_hz) if fault.kind == "stale" else 1
        return _Episode(
            fault.kind,
            devices,
            start,
            stop,
            pattern_nm=1e3 * (fault.um or 0) * pattern,
            hz=fault.hz or 0.0,
            replayed_samples=max(replayed, 1),
            decay_s=fault.decay_s if fault.kind == "fade" else math.inf,
        )


def _first_live_corrector(true: RingPlane) -> int:
    return int(np.argmax(np.any(np.abs(true.response) > 0, axis=0))) + 1
