"""Works out the times at which shifts start."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from ..config.service import ReloadConfig


class Schedule:
    """A schedule gives each configured time one instant on each local day, in Unix seconds.

    A time that the clocks skip falls as far after the change as it would have been (01:30 becomes
    02:30). One that they repeat falls on its first occurrence.
    """

    def __init__(self, config: ReloadConfig) -> None:
        self._times, self.zone = config.times, ZoneInfo(config.timezone) if config.timezone else UTC

    def next_after(self, now: float) -> float | None:
        return min((at for at in self._around(now) if at > now), default=None)

    def due(self, last_done: float, now: float) -> float | None:
        """Return the latest start since `last_done`.

        However many were missed, one reload serves.
        """
        return max((at for at in self._around(now) if last_done < at <= now), default=None)

    def describe(self, instant: float) -> str:
        return datetime.fromtimestamp(instant, self.zone).strftime("%Y-%m-%d %H:%M:%S %Z")

    def _around(self, now: float) -> Iterator[float]:
        today = datetime.fromtimestamp(now, self.zone).date()
        for days in range(-2, 3):
            for time in self._times:
                yield datetime.combine(today + timedelta(days), time, self.zone).timestamp()
