"""Saves the stream round a trip, and prunes old files."""

import asyncio
import time
from pathlib import Path

from ...config import Config, Plane
from ...errors import FofbError
from ...monitor import Monitor, write_post_mortem
from ...monitor.trip import Instant, await_excerpt
from ...stream import Run
from ...worker import DiskWorker
from .trip_log import SeenTrip

RETRY_S = 2.0
MISSED = " (the stream has no frames from the trip itself)"


class PostMortems:
    def __init__(self, config: Config, monitor: Monitor, disk: DiskWorker) -> None:
        self._config, self._monitor, self._disk = config, monitor, disk
        self._folder = config.state_dir / "postmortem"
        self._latest: dict[Plane, Path] = {}
        self.saved: dict[Plane, Path] = {
            plane: path
            for path in self._files()
            for plane in config.planes
            if path.stem.endswith(f"-{plane}")
        }
        """The file of each plane's last trip, once it is written."""
        self.faults: dict[Plane, str] = {}

    async def record(self, plane: Plane, trip: SeenTrip) -> None:
        """Save the frames round a trip that has just been seen.

        On a full disk, holds the frames and tries again until the plane's next trip.
        """
        age_s, cause = trip.age_s, f"{plane.upper()}: {trip.words}"
        path = self._latest[plane] = self._folder / f"{_name(time.time() - age_s)}-{plane}.npz"
        self.saved.pop(plane, None)
        excerpt = await await_excerpt(
            self._monitor.history,
            Instant(trip.sample, time.monotonic() - age_s),
            self._config.postmortem.seconds,
            self._config.stream.decimation,
        )
        if not excerpt.runs:
            return  # the stream's own alarm says why
        cause += "" if excerpt.holds_trip else MISSED
        while True:
            try:
                await self._disk.run(self._write, path, excerpt.runs, cause)
                if self._latest[plane] == path:
                    self.saved[plane] = path
                self.faults.pop(plane, None)
                return
            except FofbError as error:
                self.faults[plane] = f"the post-mortem file is not saved yet: {error}"
            await asyncio.sleep(RETRY_S)
            if self._latest[plane] != path:
                return

    def _files(self) -> list[Path]:
        """Oldest first. Those dated in the future are from a clock that was wrong, so they lead."""
        soon = _name(time.time() + 60)
        paths = self._folder.glob("trip-*.npz")
        return sorted(paths, key=lambda path: (path.name < soon, path.name))

    def _write(self, path: Path, runs: list[Run], cause: str) -> None:
        channels: dict[str, int] = {}
        for plane, source in self._monitor.planes.items():
            names = [f"{plane}:bpm:{i + 1}" for i in source.bpms]
            names += [f"{plane}:corrector:{i + 1}" for i in source.correctors]
            channels |= dict(zip(names, source.columns.tolist(), strict=True))
        write_post_mortem(path, runs, channels, runs[-1].rate_hz, cause)
        others = [each for each in self._files() if each != path]
        for old in others[::-1][self._config.postmortem.keep - 1 :]:
            old.unlink(missing_ok=True)


def _name(unix_time: float) -> str:
    seconds, milliseconds = divmod(int(1000 * unix_time), 1000)
    return f"trip-{time.strftime('%Y%m%dT%H%M%S', time.gmtime(seconds))}.{milliseconds:03}Z"
