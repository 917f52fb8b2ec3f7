"""Notices one plane's stops, dates them, and puts each trip in the audit trail once."""

import time
from dataclasses import dataclass

from ...counters import wrapped
from ...dsp import Status, Trip
from ...dsp.stops import STOP_CAUSES
from ...monitor.trip import Instant
from ...postmortem import Stop
from ...store import AuditEntry
from ..context import PlaneContext


@dataclass(frozen=True)
class SeenStop:
    stop: Stop
    instant: Instant
    """The time of the stop. With a cut link, that may be long before it was seen."""


class TripLog:
    """The log records one plane's stops.

    The DSP reports its trips, and the part of the IOC that knows of any other stop calls `note`.
    """

    def __init__(self, plane: PlaneContext) -> None:
        self._plane, self._started = plane, time.monotonic()
        self._last_seen: Status | None = plane.dsp.status
        self._audited = plane.keep("audited_trip", "", str, str)
        """The trip that was last written to the audit trail. A standing trip may be from before the
        IOC started."""
        self._last_running: Instant | None = None
        self._noted: SeenStop | None = None
        self._standing: tuple[tuple[int, Trip], Stop] | None = None
        self.latest: Stop | None = None
        """The last stop that this process has seen, or has found standing."""

    @property
    def alarm(self) -> str | None:
        status = self._plane.dsp.status
        return self._stop_of(status, status.trip).alarm if status and status.trip else None

    def note(self, cause: str, words: str) -> None:
        """Record a stop that is no trip. `cause` names its row in the table of stops."""
        self._note(Stop(self._plane.name, STOP_CAUSES[cause], words, self._last_running_time))

    def note_trip(self, trip: Trip) -> None:
        """Record a trip that the IOC has to make in another way, as the firmware cannot."""
        plane = self._plane
        self._note(Stop.of_trip(plane.name, trip, plane.machine, self._last_running_time))

    def observe(self) -> SeenStop | None:
        """Return a stop that has happened since the last call. Call it after each poll."""
        plane, before = self._plane, self._last_seen
        if (status := plane.dsp.status) is None:
            return None
        noted, self._noted, self._last_seen = self._noted, None, status
        if (trip := status.trip) is None:
            if (status.state.feedback or status.held) and status != before:
                self._last_running = Instant(status.sample, time.monotonic(), exact=False)
            return noted
        age_s, stop = self._age_s(status, trip), self._stop_of(status, trip)
        is_new = trip != before.trip if before else age_s < time.monotonic() - self._started
        which, self.latest = f"{status.boot} {stop.words}", stop
        if self._audited.value != which if self._audited.known else is_new:
            self._audited.value, name = which, f"{plane.name.upper()}:STATE"
            plane.store.audit(
                AuditEntry(stop.time, "DSP", "", "", name, "Tripped", True, stop.words)
            )
        return SeenStop(stop, Instant(trip.sample, time.monotonic() - age_s)) if is_new else None

    def _note(self, stop: Stop) -> None:
        """Record a stop. It gets a post-mortem only if this IOC has seen the loop run."""
        self.latest = stop
        self._noted = SeenStop(stop, self._last_running) if self._last_running else None

    @property
    def _last_running_time(self) -> float:
        """Return the Unix time of the last poll in which the loop ran, or else the present."""
        age_s = time.monotonic() - self._last_running.time if self._last_running else 0.0
        return time.time() - age_s

    def _age_s(self, status: Status, trip: Trip) -> float:
        return wrapped(status.sample - trip.sample) / self._plane.config.sample_rate_hz

    def _stop_of(self, status: Status, trip: Trip) -> Stop:
        """Return the `Stop` of a trip, which is dated once, when it is first seen."""
        if not self._standing or self._standing[0] != (status.boot, trip):
            plane, at = self._plane, time.time() - self._age_s(status, trip)
            self._standing = (status.boot, trip), Stop.of_trip(plane.name, trip, plane.machine, at)
        return self._standing[1]
