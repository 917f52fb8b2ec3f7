"""Says whether the DSP has lately been late for samples, or has missed some."""

from ...counters import wrapped
from ...dsp import Status
from .watch import PlaneSnapshot

SPAN_S = 10
"""The alarm outlasts the last overrun by this long, so that an operator can read it."""


class RecentOverruns:
    """A `Watcher` that goes by the DSP's count of samples.

    Overruns from before the IOC's first look are of unknown age, and raise nothing.
    """

    def __init__(self, rate_hz: float) -> None:
        self._span = SPAN_S * rate_hz
        self._last: Status | None = None
        self._overran_at: int | None = None

    def observe(self, snapshot: PlaneSnapshot) -> str | None:
        """Return the alarm's cause, if any."""
        if status := snapshot.status:
            last, self._last = self._last or status, status
            if status.boot != last.boot:
                self._overran_at = status.sample if status.overruns else None
            elif status.overruns != last.overruns:
                self._overran_at = status.sample
            if self._overran_at is not None and (
                wrapped(status.sample - self._overran_at) > self._span
            ):
                self._overran_at = None
        if self._overran_at is None:
            return None
        return f"the DSP has been late for samples, or has missed some, in the last {SPAN_S} s"
