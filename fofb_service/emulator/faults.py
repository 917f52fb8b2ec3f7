"""The faults of `[emulator.x]` and `[emulator.y]`, as samples since the loop first closed."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..config import Plane
from ..config.emulator import EmulatorConfig, Fault, Line
from ..errors import FofbError
from ..machine import RingPlane
from .disturbance import kick_pattern, line_pattern_um

GLITCH_S = 0.5e-3
INJECTION_DECAY_S = 2e-3
INJECTION_CYCLES_PER_SAMPLE = 0.13  # a betatron oscillation, as the BPMs' sampling aliases it
_DEFAULT_S = {"glitch": GLITCH_S, "injection": 15 * INJECTION_DECAY_S}


@dataclass(frozen=True, eq=False)
class _Episode:
    kind: str
    device: int
    """Zero-based."""
    start: int
    stop: float
    pattern_nm: Floats
    """Over the BPMs."""
    hz: float


class Faults:
    def __init__(self, settings: EmulatorConfig, plane: Plane, true: RingPlane) -> None:
        self._rate_hz = true.dynamics.sample_rate_hz
        self._true, self._key = true, f"emulator.{plane}.faults"
        self._episodes: list[_Episode] = []
        for fault in settings.of(plane).faults:
            self.add(fault)

    def add(self, fault: Fault) -> None:
        self._episodes.append(self._episode(fault, self._true, self._key))

    def __bool__(self) -> bool:
        return bool(self._episodes)

    def steady_for(self, now: int, most: int) -> int:
        """For how many samples from `now` no fault begins or ends, up to `most`."""
        edges = [edge - now for e in self._episodes for edge in (e.start, e.stop) if edge > now]
        return int(min([most, *edges]))

    def devices(self, kind: str, now: int) -> list[int]:
        return [episode.device for episode in self._active(now, kind)]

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
        """Likewise add the jumps, glitches and drifts to the BPMs' errors."""
        for episode in self._active(now, "jump", "glitch"):
            errors_nm += episode.pattern_nm
        for episode in self._active(now, "drift"):
            errors_nm += np.outer(
                self._seconds_into(episode, now, len(errors_nm)), episode.pattern_nm
            )

    def _seconds_into(self, episode: _Episode, now: int, samples: int) -> Floats:
        return (now - episode.start + np.arange(samples)) / self._rate_hz

    def _active(self, now: int, *kinds: str) -> list[_Episode]:
        return [e for e in self._episodes if e.kind in kinds and e.start <= now < e.stop]

    def _episode(self, fault: Fault, true: RingPlane, key: str) -> _Episode:
        number, (bpms, correctors) = fault.device or 1, true.shape
        what, count = ("corrector", correctors) if fault.kind == "dead_corrector" else ("BPM", bpms)
        if fault.kind == "injection":
            pattern = kick_pattern(true, fault.device or _first_live_corrector(true), key)
        elif fault.kind == "line" and fault.hz:
            pattern = line_pattern_um(Line(hz=fault.hz, um=1.0, corrector=number), true, key)
        elif number > count:
            raise FofbError(f"{key} names {what} {number}, but the ring has only {count}")
        else:
            pattern = 1.0 * (np.arange(bpms) == number - 1)
        start = round(fault.at_s * self._rate_hz)
        seconds = fault.for_s or _DEFAULT_S.get(fault.kind)
        stop = math.inf if seconds is None else start + max(round(seconds * self._rate_hz), 1)
        pattern_nm = 1e3 * (fault.um or 0) * pattern
        return _Episode(fault.kind, number - 1, start, stop, pattern_nm, fault.hz or 0.0)


def _first_live_corrector(true: RingPlane) -> int:
    return int(np.argmax(np.any(np.abs(true.response) > 0, axis=0))) + 1
