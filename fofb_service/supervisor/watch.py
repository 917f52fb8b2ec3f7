"""The monitoring half of the service, which a monitor-only IOC runs alone."""

import asyncio
from collections import deque
from collections.abc import Mapping
from typing import Self

from ..config import Config, Plane
from ..matrices import Ring
from ..monitor import Monitor, PlaneView
from .notices import Notices

STARTUP_GRACE_S = 2.0


class Watch:
    def __init__(self, config: Config, rings: Mapping[Plane, Ring], history_s: float = 0.0):
        self.config, self.notices = config, Notices()
        self.monitor = Monitor(config, {p: ring.shape for p, ring in rings.items()}, history_s)
        self.views = {
            plane: PlaneView(self.monitor, source, config.planes[plane], rings[plane])
            for plane, source in self.monitor.planes.items()
        }

    async def __aenter__(self) -> Self:
        self.monitor.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.monitor.stop)

    async def run(self) -> None:
        """Keep the stream's alarm up to date."""
        await asyncio.sleep(STARTUP_GRACE_S)
        continuity = self.monitor.client.continuity
        recent_gaps = deque([continuity.gaps], maxlen=20)
        while True:
            recent_gaps.append(continuity.gaps)
            choppy = recent_gaps[-1] - recent_gaps[0] > 1
            cause = "the stream keeps repeating or skipping frames" if choppy else None
            self.notices.alarm("stream", self.monitor.fault or cause)
            await asyncio.sleep(0.1)
