"""Tells a loop that keeps pausing from one that waits out injections."""

from collections import deque

from ...counters import wrapped
from ...dsp import Status
from .watch import PlaneSnapshot

SPAN_S = 3
MOST_PER_S = 8
"""The rate of pauses above which the alarm is raised. Boosters inject at up to 5 Hz. The DSP's own
limit, a fifth of the time, is about 18 pauses a second."""


class PauseRate:
    """A `Watcher` that counts the pauses in the last SPAN_S of the DSP's clock."""

    def __init__(self, rate_hz: float) -> None:
        self._span = SPAN_S * rate_hz
        self._seen: deque[Status] = deque()

    def observe(self, snapshot: PlaneSnapshot) -> str | None:
        """Count the pauses up to this snapshot, and return the alarm's cause or None."""
        seen, status = self._seen, snapshot.status
        if status is None:
            return None
        if seen and seen[-1].boot != status.boot:
            seen.clear()
        if not seen or seen[-1].sample != status.sample:
            seen.append(status)
        while wrapped(status.sample - seen[0].sample) > self._span:
            seen.popleft()
        if wrapped(status.pauses - seen[0].pauses) <= MOST_PER_S * SPAN_S:
            return None
        return f"the loop pauses more than {MOST_PER_S} times a second, which no injection explains"
