"""Notices one plane's trips, dates them, and puts each in the audit trail once."""

import time
from dataclasses import dataclass

from ...counters import wrapped
from ...dsp import Status
from ...store import AuditEntry
from ..context import PlaneContext


@dataclass(frozen=True)
class SeenTrip:
    words: str
    sample: int
    """The DSP's sample counter at the trip."""
    age_s: float
    """The time from the trip until it was seen, by the DSP's clock. A cut link makes it long."""


class TripLog:
    def __init__(self, plane: PlaneContext) -> None:
        self._plane, self._started = plane, time.monotonic()
        self._last_seen: Status | None = plane.dsp.status
        self._audited = plane.keep("audited_trip", "", str, str)
        """Which trip was audited last. One that stands may be from before the IOC started."""

    def observe(self) -> SeenTrip | None:
        """Return a trip that has happened since the last call. Call it after each poll."""
        plane, before = self._plane, self._last_seen
        if (status := plane.dsp.status) is None:
            return None
        self._last_seen = status
        if (trip := status.trip) is None:
            return None
        age_s = wrapped(status.sample - trip.sample) / plane.config.sample_rate_hz
        is_new = trip != before.trip if before else age_s < time.monotonic() - self._started
        words = trip.describe(plane.machine)
        which = f"{status.boot} {words}"
        if self._audited.value != which if self._audited.known else is_new:
            self._audited.value, name = which, f"{plane.name.upper()}:STATE"
            plane.store.audit(
                AuditEntry(time.time() - age_s, "DSP", "", "", name, "Tripped", True, words)
            )
        return SeenTrip(words, trip.sample, age_s) if is_new else None
