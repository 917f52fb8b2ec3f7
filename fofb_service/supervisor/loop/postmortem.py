"""Saves the stream round a stop, prunes old files, and keeps each plane's last stop in view."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...config import Config, Plane
from ...errors import FofbError
from ...monitor import Monitor
from ...monitor.trip import await_excerpt
from ...postmortem import Stop, Traces, read_post_mortem, write_post_mortem
from ...store import GatedGains
from ...worker import DiskWorker
from ..context import PlaneContext
from .circumstances import circumstances_of, last_commands
from .trip_log import SeenStop

log = logging.getLogger(__name__)

RETRY_S = 2.0


@dataclass(frozen=True, eq=False)
class LastStop:
    stop: Stop
    traces: Traces | None = None
    """The traces round the stop. They are None until its post-mortem has been read, or if that does
    not hold the stop."""


class PostMortems:
    def __init__(self, config: Config, monitor: Monitor, disk: DiskWorker) -> None:
        """Find the saved post-mortems.

        `disk` is a thread for these files alone, so that no command waits behind one.
        """
        self._config, self._monitor, self._disk = config, monitor, disk
        self._folder = config.state_dir / "postmortem"
        self._latest: dict[Plane, Path] = {}
        self.saved: dict[Plane, Path] = {
            plane: path
            for path in self._files()
            for plane in config.planes
            if path.stem.endswith(f"-{plane}")
        }
        """The file of each plane's last stop, once it is written."""
        self._filed: dict[Plane, LastStop] = {}
        self.faults: dict[Plane, str] = {}

    def last_stop(self, plane: Plane, seen: Stop | None) -> LastStop | None:
        """Return the plane's last stop, with its traces if it has a file.

        `seen` is the last stop that this process knows of.
        """
        filed = self._filed.get(plane)
        if seen is None or (filed and filed.stop.is_same_as(seen)):
            return filed
        return LastStop(seen)

    async def recall(self, plane: PlaneContext) -> None:
        """Read the plane's last file, for its stop and its traces."""
        if path := self.saved.get(plane.name):
            try:
                filed = await self._disk.run(_last_stop_in, path, plane.machine.shape[0])
            except FofbError as error:
                log.warning("the TRIP PVs do without the last post-mortem: %s", error)
                return
            if self.saved.get(plane.name) == path:
                self._filed[plane.name] = filed

    async def record(self, plane: PlaneContext, seen: SeenStop, gated: GatedGains | None) -> None:
        """Save the frames round a stop that has just been seen. `gated` is the last gain set.

        On a full disk, holds the frames and tries again until the plane's next stop.
        """
        name, stop = plane.name, seen.stop
        path = self._latest[name] = self._folder / f"{_name(stop.time)}-{name}.npz"
        self.saved.pop(name, None)
        self._filed.pop(name, None)
        known, model = circumstances_of(plane, gated), plane.view.machine
        excerpt = await await_excerpt(
            self._monitor.history,
            seen.instant,
            self._config.postmortem.seconds,
            self._config.stream.decimation,
        )
        if not excerpt.runs:
            return  # the stream's own alarm says why
        if known:
            known = known.model_copy(update={"commands": await last_commands(plane, stop)})
        write = partial(write_post_mortem, path, stop, excerpt, self._channels(), known, model)
        while True:
            try:
                await self._disk.run(self._write, path, write)
                break
            except FofbError as error:
                self.faults[name] = f"the post-mortem file is not saved yet: {error}"
            await asyncio.sleep(RETRY_S)
            if self._latest[name] != path:
                return
        self.faults.pop(name, None)
        if self._latest[name] == path:
            self.saved[name] = path
            await self.recall(plane)

    def _files(self) -> list[Path]:
        """Return the post-mortem files, oldest first.

        Files dated in the future come from a clock that was wrong, so they count as the oldest.
        """
        soon = _name(time.time() + 60)
        paths = self._folder.glob("trip-*.npz")
        return sorted(paths, key=lambda path: (path.name < soon, path.name))

    def _channels(self) -> dict[str, int]:
        channels: dict[str, int] = {}
        for plane, source in self._monitor.planes.items():
            names = [f"{plane}:bpm:{i + 1}" for i in source.bpms]
            names += [f"{plane}:corrector:{i + 1}" for i in source.correctors]
            channels |= dict(zip(names, source.columns.tolist(), strict=True))
        return channels

    def _write(self, path: Path, write: Callable[[], None]) -> None:
        write()
        others = [each for each in self._files() if each != path]
        for old in others[::-1][self._config.postmortem.keep - 1 :]:
            old.unlink(missing_ok=True)


def _last_stop_in(path: Path, bpms: int) -> LastStop:
    record = read_post_mortem(path)
    return LastStop(record.stop, None if record.frame is None else Traces.of(record, bpms))


def _name(unix_time: float) -> str:
    seconds, milliseconds = divmod(int(1000 * unix_time), 1000)
    return f"trip-{time.strftime('%Y%m%dT%H%M%S', time.gmtime(seconds))}.{milliseconds:03}Z"
