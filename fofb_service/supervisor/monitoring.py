"""The monitoring half of the service, which a monitor-only IOC runs alone."""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Self

from ..config import Config, Plane, format_numbers
from ..machine import RingPlane
from ..monitor import Monitor, PlaneView
from ..worker import Worker
from .annunciator import Annunciator
from .tasks import StandingTasks

STARTUP_GRACE_S = 2.0


class Monitoring:
    def __init__(
        self,
        config: Config,
        machines: Mapping[Plane, RingPlane],
        history_s: float = 0.0,
        loop_is_closed: Callable[[Plane], bool] = lambda _: False,
    ) -> None:
        """Make the monitor and each plane's view of it.

        An IOC that only monitors keeps no history, and cannot tell whether a loop is closed.
        """
        self.config, self.annunciator = config, Annunciator()
        self.tasks = StandingTasks(self.annunciator)
        self.monitor = Monitor(
            config, {p: machine.shape for p, machine in machines.items()}, history_s
        )
        self.views = {
            plane: PlaneView(
                self.monitor,
                source,
                config.planes[plane],
                machines[plane],
                partial(loop_is_closed, plane),
            )
            for plane, source in self.monitor.planes.items()
        }

    async def __aenter__(self) -> Self:
        self.monitor.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await Worker("stop the monitor").run(self.monitor.stop)

    async def run(self) -> None:
        await self.tasks.keep_running("the watch on the stream", self._keep_alarm)

    async def _keep_alarm(self) -> None:
        await asyncio.sleep(STARTUP_GRACE_S)
        continuity = self.monitor.client.continuity
        recent_gaps = deque([continuity.gaps], maxlen=20)
        while True:
            recent_gaps.append(continuity.gaps)
            choppy = recent_gaps[-1] - recent_gaps[0] > 1
            cause = "the stream keeps repeating or skipping frames" if choppy else None
            self.annunciator.alarm("stream", self.monitor.fault or cause or self._silent_devices())
            await asyncio.sleep(0.1)

    def _silent_devices(self) -> str | None:
        devices = []
        for plane, view in self.views.items():
            if view.fresh and len(bpms := view.silent_bpms):
                devices.append(f"{plane.upper()} BPM {format_numbers((bpms + 1).tolist())}")
            if view.correctors_are_silent:
                devices.append(f"the {plane.upper()} correctors (see stream.corrector_first_id)")
        return f"the stream has only zeros for {' and '.join(devices)}" if devices else None
