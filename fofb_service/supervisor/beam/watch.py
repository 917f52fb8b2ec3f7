"""Runs the watchers that only advise, off the event loop, on frozen snapshots of one plane."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ...arrays import Int32s
from ...dsp import Status
from ...worker import Worker


@dataclass(frozen=True, eq=False)
class PlaneSnapshot:
    """A snapshot holds what the IOC knew of one plane after one poll."""

    status: Status | None
    """The DSP's status. It is None while the DSP is offline, or has another ring than the
    configuration's."""
    means_ua: Int32s
    """Each corrector's mean output, from the DSP. It is empty if the firmware gives none."""
    setpoints_ua: Int32s
    """The slow feedback's current in each magnet."""
    has_permit: bool
    captures: int
    """The number of times that the orbit has been captured as the reference."""


class Watcher(Protocol):
    def observe(self, snapshot: PlaneSnapshot) -> str | None:
        """Return the cause of the watcher's alarm, or None."""


class Watch:
    """A watch runs one watcher in a thread of its own, and replaces the watcher if it raises."""

    def __init__(self, name: str, make_watcher: Callable[[], Watcher]) -> None:
        self.name, self._make_watcher, self._thread = name, make_watcher, Worker(name)
        self.watcher: Watcher | None = None
        self.alarm: str | None = None

    async def update(self, snapshot: PlaneSnapshot) -> None:
        self.alarm = await self._thread.run(self._observe, snapshot)

    def _observe(self, snapshot: PlaneSnapshot) -> str | None:
        self.watcher = watcher = self.watcher or self._make_watcher()
        try:
            return watcher.observe(snapshot)
        except Exception:
            self.watcher = None
            raise
