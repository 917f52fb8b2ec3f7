"""The shift-start reload of both planes: its schedule, its last outcome and its alarm."""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress

from ..config import Plane
from ..config.service import ReloadConfig
from ..errors import FofbError
from ..store import AsyncStore, StoreError
from .annunciator import Annunciator
from .plane import PlaneSupervisor
from .schedule import Schedule

CLOCK_SLACK_S = 300  # after a smaller step back of the clock, a shift's reload is not repeated


class ShiftReload:
    def __init__(
        self,
        config: ReloadConfig,
        planes: Mapping[Plane, PlaneSupervisor],
        store: AsyncStore,
        annunciator: Annunciator,
    ) -> None:
        self._planes, self._store, self._annunciator = planes, store, annunciator
        self._scheduled, self.schedule = bool(config.times), Schedule(config)
        self.last_outcome = "none yet"
        self._failures: dict[Plane, tuple[str, float]] = {}
        """Why each plane's last reload was refused, and when."""
        self._loads_at_failure: dict[Plane, int] = {}

    async def recall(self) -> None:
        await self._store.recall("reload", self._take_up)
        if self._failures:
            await self._save()

    async def reload(self, who: str, patient: bool = False) -> str:
        """Each plane succeeds or fails by itself. The loop's state never changes."""
        outcomes = []
        for name, plane in self._planes.items():
            try:
                outcomes.append(f"{name.upper()}: {await plane.candidate.reload(who, patient)}")
                self._failures.pop(name, None)
            except FofbError as error:
                outcomes.append(f"{name.upper()}: reload refused, the gains stay: {error}")
                self._failures[name] = outcomes[-1], time.time()
                self._loads_at_failure[name] = plane.running.loads
        outcome = "; ".join(outcomes)
        self.last_outcome = f"{self.schedule.describe(time.time())} {outcome}"
        await self._save()
        if self._failures:
            raise FofbError(outcome)
        return outcome

    async def clear_if_loaded(self, name: Plane) -> None:
        """A load since the refusal means that an operator has dealt with it."""
        loaded = self._planes[name].running.loads > self._loads_at_failure.get(name, 0)
        if loaded and name in self._failures:
            del self._failures[name]
            await self._save()

    async def keep_schedule(self, run: Callable[[], Awaitable[None]]) -> None:
        """Looks at the wall clock each second, as a long sleep would miss a step in it."""
        if not self._scheduled:
            return
        done = await self._store.recall("last_shift", float) or time.time()
        saved = None
        while True:
            if done > time.time() + CLOCK_SLACK_S:  # the clock was ahead, and has been put right
                done = time.time()
            if due := self.schedule.due(done, time.time()):
                done = due
                await run()
            if saved != done:
                with suppress(StoreError):
                    await self._store.put("last_shift", repr(done))
                    saved = done
            await asyncio.sleep(1)

    async def _save(self) -> None:
        text = json.dumps({"outcome": self.last_outcome, "failures": self._failures})
        self._annunciator.alarm("reload", "; ".join(why for why, _ in self._failures.values()))
        with suppress(StoreError):
            await self._store.put("reload", text)

    def _take_up(self, text: str) -> None:
        record = json.loads(text)
        self.last_outcome = str(record["outcome"])
        self._failures = {
            plane: (why, float(when))
            for plane, (why, when) in record["failures"].items()
            if plane in self._planes
        }
