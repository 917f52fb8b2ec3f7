"""Saves the stream round a trip, and prunes old files."""

import asyncio
import time
from pathlib import Path

from ..config import Config, Plane
from ..errors import FofbError
from ..monitor import Monitor, write_post_mortem
from ..stream.client import Run

AFTER_TRIP_S = 0.2
RETRY_S = 2.0


class PostMortems:
    def __init__(self, config: Config, monitor: Monitor) -> None:
        self._folder, self._keep = config.state_dir / "postmortem", config.postmortem.keep
        self._monitor = monitor
        self._latest: dict[Plane, Path] = {}
        self.saved: dict[Plane, Path] = {}
        self.faults: dict[Plane, str] = {}

    async def record(self, plane: Plane, cause: str) -> None:
        """On a full disk, holds the frames and tries again until the plane's next trip."""
        stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime()) + f".{time.time() % 1:.3f}"[2:]
        path = self._latest[plane] = self._folder / f"trip-{stamp}Z-{plane}.npz"
        await asyncio.sleep(AFTER_TRIP_S)
        runs = self._monitor.recent()
        if self._monitor.fault or not runs:
            self.saved.pop(plane, None)
            return  # the stream's own alarm says why
        while True:
            try:
                await asyncio.to_thread(self._write, path, runs, cause)
                self.saved[plane] = path
                self.faults.pop(plane, None)
                return
            except FofbError as error:
                self.faults[plane] = f"the post-mortem file is not saved yet: {error}"
            await asyncio.sleep(RETRY_S)
            if self._latest[plane] != path:
                return

    def _write(self, path: Path, runs: list[Run], cause: str) -> None:
        channels: dict[str, int] = {}
        for plane, source in self._monitor.planes.items():
            names = [f"{plane}:bpm:{i + 1}" for i in source.bpms]
            names += [f"{plane}:corrector:{i + 1}" for i in source.correctors]
            channels |= dict(zip(names, source.columns.tolist(), strict=True))
        write_post_mortem(path, runs, channels, self._monitor.rate_hz, cause)
        for old in sorted(self._folder.glob("trip-*.npz"))[: -self._keep]:
            old.unlink(missing_ok=True)
