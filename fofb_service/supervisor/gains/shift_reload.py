"""The shift-start reload of both planes: its schedule, its last outcome and its alarm."""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import asdict, dataclass, field, replace

from ...config import Plane
from ...config.service import ReloadConfig
from ...errors import FofbError
from ...store import AsyncStore, Kept
from ..annunciator import Annunciator
from ..plane import PlaneSupervisor
from .schedule import Schedule

CLOCK_SLACK_S = 300  # after a smaller step back of the clock, a shift's reload is not repeated


@dataclass(frozen=True)
class _Record:
    outcome: str = "none yet"
    failures: dict[Plane, tuple[str, float]] = field(default_factory=dict)
    """Why each plane's last reload was refused, and when."""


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
        self._record = store.keep("reload", _Record(), self._parse, lambda r: json.dumps(asdict(r)))
        self._last_shift: Kept[float | None] = store.keep("last_shift", None, float, repr)
        self._loads_at_failure: dict[Plane, int] = {}

    @property
    def last_outcome(self) -> str:
        return self._record.value.outcome

    async def reload(self, who: str, patient: bool = False) -> str:
        """Each plane succeeds or fails by itself. The loop's state never changes."""
        outcomes, failures = [], {}
        for name, plane in self._planes.items():
            try:
                with plane.context.commands.named("RELOAD"):
                    outcomes.append(f"{name.upper()}: {await plane.candidate.reload(who, patient)}")
            except FofbError as error:
                outcomes.append(f"{name.upper()}: reload refused, the gains stay: {error}")
                failures[name] = outcomes[-1], time.time()
                self._loads_at_failure[name] = plane.running.loads
        outcome = "; ".join(outcomes)
        self._set(_Record(f"{self.schedule.describe(time.time())} {outcome}", failures))
        await self._store.catch_up()
        if failures:
            raise FofbError(outcome)
        return outcome

    def clear_if_loaded(self) -> None:
        """A load since the refusal means that an operator has dealt with it."""
        if not (record := self._record.value).failures:
            return
        failures = {
            name: failure
            for name, failure in record.failures.items()
            if self._planes[name].running.loads <= self._loads_at_failure.get(name, 0)
        }
        self._set(replace(record, failures=failures))

    async def keep_schedule(self, run: Callable[[], Awaitable[None]]) -> None:
        """Looks at the wall clock each second, as a long sleep would miss a step in it."""
        while self._scheduled:
            done = self._last_shift.value
            if not done or done > time.time() + CLOCK_SLACK_S:  # or the clock has been put back
                self._last_shift.value = time.time()
            elif due := self.schedule.due(done, time.time()):
                await run()
                self._last_shift.value = due
            await asyncio.sleep(1)

    def _set(self, record: _Record) -> None:
        self._record.value = record
        self._annunciator.alarm("reload", "; ".join(why for why, _ in record.failures.values()))

    def _parse(self, text: str) -> _Record:
        record = json.loads(text)
        failures = {
            plane: (str(why), float(when))
            for plane, (why, when) in record["failures"].items()
            if plane in self._planes
        }
        return _Record(str(record["outcome"]), failures)
