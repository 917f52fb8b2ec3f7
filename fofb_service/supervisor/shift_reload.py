"""The shift-start reload of both planes: its schedule, its last outcome and its alarm."""

import asyncio
import json
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace

from ..config import Plane
from ..config.service import ReloadConfig
from ..errors import FofbError
from ..store import AsyncStore, Kept
from .annunciator import Annunciator
from .operation import Client, Operation, Outcome, Verdict
from .operations import Operations
from .plane import PlaneSupervisor
from .schedule import Schedule

CLOCK_SLACK_S = 300
"""A shift's reload is not repeated if the clock steps back by less than this many seconds."""
_VERDICT_PREFIXES = {
    Verdict.DONE: "",
    Verdict.REFUSED: "reload refused, the gains stay: ",
    Verdict.FAILED: "reload failed: ",
    Verdict.UNDECIDED: "reload undecided: ",
}


@dataclass(frozen=True)
class _Record:
    outcome: str = "none yet"
    failures: dict[Plane, tuple[str, float]] = field(default_factory=dict)
    """The reason and the time of each plane's last reload, for those that were not done."""


class ShiftReload:
    def __init__(
        self,
        config: ReloadConfig,
        planes: Mapping[Plane, PlaneSupervisor],
        store: AsyncStore,
        operations: Operations,
        annunciator: Annunciator,
    ) -> None:
        self._planes, self._operations, self._annunciator = planes, operations, annunciator
        self._scheduled, self.schedule = bool(config.times), Schedule(config)
        self._record = store.keep("reload", _Record(), self._parse, lambda r: json.dumps(asdict(r)))
        self._last_shift: Kept[float | None] = store.keep("last_shift", None, float, repr)
        self._loads_at_failure: dict[Plane, int] = {}

    @property
    def last_outcome(self) -> str:
        return self._record.value.outcome

    def observe(self) -> None:
        """Keep the alarm up to date. A load since a refusal means that it has been seen to."""
        if not self._record.known:
            return
        record = self._record.value
        failures = {
            name: failure
            for name, failure in record.failures.items()
            if self._planes[name].running.loads <= self._loads_at_failure.get(name, 0)
        }
        self._record.value = replace(record, failures=failures)
        self._annunciator.alarm("reload", "; ".join(why for why, _ in failures.values()))

    async def reload(self, operation: Operation) -> str:
        """Reload each plane in an operation of its own. The loop's state never changes."""
        outcomes, endings = {}, {}
        for name, plane in self._planes.items():
            part = Operation(operation.name, operation.client, name, operation.patient)
            endings[name] = self._operations.start(part, plane.candidate.reload)
            outcomes[name] = await part.first_outcome
            self._loads_at_failure[name] = plane.running.loads
        words = self._note(outcomes)
        for name, first in outcomes.items():
            if first.verdict is Verdict.UNDECIDED:
                operation.declare_undecided(words)
                outcomes[name] = await endings[name]
                words = self._note(outcomes)
        if changed := [name for name in outcomes if outcomes[name].verdict is not Verdict.REFUSED]:
            operation.note_effect(f"{' and '.join(changed).upper()} had been reloaded")
        if not all(outcome.ok for outcome in outcomes.values()):
            raise FofbError(words)
        return words

    async def keep_schedule(self) -> None:
        """Run the reload at each shift's start.

        The wall clock is read each second, because a long sleep would miss a step in it.
        """
        while self._scheduled:
            if self._last_shift.known:
                await self._reload_if_due()
            await asyncio.sleep(1)

    async def _reload_if_due(self) -> None:
        done = self._last_shift.value
        if not done or done > time.time() + CLOCK_SLACK_S:  # or the clock has been put back
            self._last_shift.value = time.time()
        elif due := self.schedule.due(done, time.time()):
            operation = Operation("RELOAD", Client("schedule"), patient=True)
            await self._operations.perform(operation, self.reload)
            self._last_shift.value = due

    def _note(self, outcomes: Mapping[Plane, Outcome]) -> str:
        """Keep the planes' outcomes as the last reload's, and return them in words."""
        now, texts = time.time(), {}
        for name, outcome in outcomes.items():
            texts[name] = f"{name.upper()}: {_VERDICT_PREFIXES[outcome.verdict]}{outcome.words}"
        failures = {name: (texts[name], now) for name in outcomes if not outcomes[name].ok}
        words = "; ".join(texts.values())
        self._record.value = _Record(f"{self.schedule.describe(now)} {words}", failures)
        self.observe()
        return words

    def _parse(self, text: str) -> _Record:
        record = json.loads(text)
        failures = {
            plane: (str(why), float(when))
            for plane, (why, when) in record["failures"].items()
            if plane in self._planes
        }
        return _Record(str(record["outcome"]), failures)
