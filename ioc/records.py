"""The PVs' values, alarms and timestamps, and the one path that every write takes.

Nothing here knows a protocol: Channel Access and pvAccess both listen to these records.
"""

import asyncio
import enum
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import groupby

import numpy as np

from fofb_service.errors import FofbError
from fofb_service.supervisor import Client, Operation, Operations

from . import access
from .health import CLOCK_STEP_S
from .table import Scope, Severity, Spec, Value, specs
from .table.kinds import REFRESH_S
from .values import blank, checked, former, published, summary

log = logging.getLogger(__name__)

PAUSE_S = 0.001  # within a burst of work: long enough to answer the reads that came meanwhile
AUDITED_CHARACTERS = 50_000  # of a written value: room for the longest waveform
TICK_NS = 1000  # the least step between two timestamps of one PV


class Event(enum.IntFlag):
    """This set of flags says which monitors an update is for. The values are Channel Access's."""

    VALUE = 1
    ARCHIVE = 2
    ALARM = 4


class Cause(enum.IntEnum):
    """This enum lists the EPICS alarm statuses that a record can have."""

    NO_ALARM = 0
    HIHI = 3
    HIGH = 4
    LOLO = 5
    LOW = 6
    STATE = 7
    UDF = 17


class Record:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.value = self._archived = blank(spec)
        self.severity, self.cause = Severity.INVALID, Cause.UDF
        self.time_ns = self._source_time_ns() - TICK_NS  # a result may be older than the IOC
        self.listeners: list[Callable[[Event], None]] = []
        self.last_write: tuple[float, Value] = 0, None
        """The time at which the last write to succeed arrived, by `time.monotonic`, and its
        value."""
        self._shaped: tuple[Value, Value] = None, None  # as last read, and as published
        self._has_failed = self._owes_the_archive = False
        self._archive_due = 0.0

    def refresh(self) -> None:
        """Read the source, and tell the listeners if anything has changed."""
        spec, (value, alarm) = self.spec, self._read()
        is_array = isinstance(value, np.ndarray)
        same = np.array_equal(value, self.value) if is_array else value == self.value
        if same and alarm == (self.severity, self.cause):
            return
        events = Event.VALUE
        if not same:
            deadband = spec.pv.deadband
            self._owes_the_archive = not deadband or abs(value - self._archived) > deadband
            if self._owes_the_archive and self._archive_has_room():
                events |= Event.ARCHIVE
        if alarm != (self.severity, self.cause):
            events = Event.VALUE | Event.ARCHIVE | Event.ALARM
        self.value, (self.severity, self.cause) = value, alarm
        self._post(events)

    def catch_up(self) -> None:
        """Post again with a true time if the clock was set back, or a change that was held back."""
        if self._is_in_the_future():
            self._post(Event.VALUE | Event.ARCHIVE)
        elif self._owes_the_archive and self._archive_has_room():
            self._notify(Event.ARCHIVE)

    def _archive_has_room(self) -> bool:
        """Return whether the archive may be told of a change now, and count that as its turn.

        A number gets one turn in each period. It may be half a period early, for jitter.
        """
        if not (self.spec.archive_s and self.spec.pv.kind.is_number):
            return True
        period_s, now = self.spec.archive_s, time.monotonic()
        if now < self._archive_due - period_s / 2:
            return False
        self._archive_due = max(self._archive_due, now) + period_s
        return True

    def _read(self) -> tuple[Value, tuple[Severity, Cause]]:
        spec = self.spec
        try:
            if spec.group.stamp:
                spec.group.stamp(spec.scope)  # data without a time are stale
            if (value := spec.pv.read(spec.scope)) is not None:
                return self._published(value), self._judge(value)
        except FofbError:
            pass
        except Exception:  # one PV's fault must not end the service
            if not self._has_failed:
                log.exception("reading %s failed", spec.name)
            self._has_failed = True
        return self.value, (Severity.INVALID, Cause.UDF)

    def _published(self, value: Value) -> Value:
        """Return the value as it is published, reusing the last result for an unchanged scalar."""
        if not isinstance(value, (int, float, str)):
            return published(self.spec, value)
        if value != self._shaped[0]:
            self._shaped = value, published(self.spec, value)
        return self._shaped[1]

    def _post(self, events: Event) -> None:
        # The archiver drops a sample unless its time is later than the last one's.
        earliest_ns = 0 if self._is_in_the_future() else self.time_ns + TICK_NS
        self.time_ns = max(self._source_time_ns(), earliest_ns)
        self._notify(events)

    def _notify(self, events: Event) -> None:
        if Event.ARCHIVE in events:
            self._archived, self._owes_the_archive = self.value, False
        for listener in self.listeners:
            listener(events)

    def _source_time_ns(self) -> int:
        with suppress(FofbError):
            if stamp := self.spec.group.stamp:
                return round(stamp(self.spec.scope) * 1e6) * 1000
        return time.time_ns()

    def _is_in_the_future(self) -> bool:
        """Return whether the timestamp is well ahead of both our clock and the source's."""
        time_ns = self.time_ns - CLOCK_STEP_S * 10**9
        return time_ns > time.time_ns() and time_ns > self._source_time_ns()

    def _judge(self, value: Value) -> tuple[Severity, Cause]:
        spec = self.spec
        if spec.pv.severity and (severity := spec.pv.severity(spec.scope)):
            return severity, Cause.STATE
        lolo, low, high, hihi = spec.alarm_limits
        if hihi is not None and value >= hihi:
            return Severity.MAJOR, Cause.HIHI
        if lolo is not None and value <= lolo:
            return Severity.MAJOR, Cause.LOLO
        if high is not None and value >= high:
            return Severity.MINOR, Cause.HIGH
        if low is not None and value <= low:
            return Severity.MINOR, Cause.LOW
        return Severity.NO_ALARM, Cause.NO_ALARM


class Records:
    def __init__(self, scope: Scope) -> None:
        self.scope, self.config = scope, scope.monitoring.config
        self.by_name = {spec.name: Record(spec) for spec in specs(scope, bool(scope.service))}
        service = scope.service
        self._operations = service.operations if service else Operations(scope.annunciator)
        scope.health.records = len(self.by_name)
        self._polled = [r for r in self.by_name.values() if not r.spec.group.version]
        self._groups = [
            list(records)
            for _, records in groupby(
                (r for r in self.by_name.values() if r.spec.group.version),
                lambda r: (r.spec.group, r.spec.scope.name),
            )
        ]
        self._versions: dict[int, object] = {}
        self.refresh()

    def refresh(self) -> None:
        while self._refresh_a_group():
            pass
        self._refresh_the_rest()

    def _refresh_the_rest(self) -> None:
        for record in self._polled:
            record.refresh()

    def _refresh_a_group(self) -> bool:
        """Refresh the first group whose version has changed, and return whether there was one.

        Taking the first means that no group is ahead of one before it.
        """
        for index, records in enumerate(self._groups):
            spec = records[0].spec
            assert spec.group.version
            try:
                version = spec.group.version(spec.scope)
            except FofbError:  # the store has not been read yet, so look again each second
                version = self.scope.health.heartbeat
            if index not in self._versions or self._versions[index] != version:
                self._versions[index] = version
                for record in records:
                    record.refresh()
                return True
        return False

    async def run(self) -> None:
        beat_due = time.monotonic() + 1
        while True:
            await asyncio.sleep(REFRESH_S)
            for _ in self._groups:  # and no more, as on a busy host new spectra keep overtaking it
                if not self._refresh_a_group():
                    self._refresh_the_rest()
                    break
                await asyncio.sleep(PAUSE_S)
            else:
                self.refresh()
            if (late_s := time.monotonic() - beat_due) >= 0:
                beat_due += 1 + int(late_s)
                self.scope.health.beat()
                for record in self.by_name.values():
                    record.catch_up()

    def may_write(self, record: Record, client: Client) -> bool:
        return self._denial(record.spec, client) is None

    def _denial(self, spec: Spec, client: Client) -> str | None:
        if spec.pv.write is None:
            return "it is read-only"
        return access.refusal(self.config.access, client, spec.pv.name)

    async def put(self, record: Record, written: Value, client: Client) -> None:
        """Check, act, report and audit, as one `Operation`. Raises FofbError unless it is done.

        By the time it returns or raises, every PV shows the outcome.
        """
        spec = record.spec
        operation = Operation(spec.pv.name, client, spec.scope.name)
        outcome = await self._operations.perform(
            operation,
            partial(self._write, record, written),
            str(np.asarray(written).tolist())[:AUDITED_CHARACTERS],
            spec.pv.busy_after_s if spec.group.control and not spec.pv.routine else math.inf,
        )
        self.refresh()
        if not outcome.ok:
            raise FofbError(outcome.words)

    async def _write(self, record: Record, written: Value, operation: Operation) -> str:
        """Return the outcome in words. The operation's remark then gives a setting's old value."""
        spec = record.spec
        if denial := self._denial(spec, operation.client):
            raise FofbError(denial)
        value = checked(spec, written)
        record.refresh()
        arrived, earlier = time.monotonic(), record.last_write
        old = None if record.severity is Severity.INVALID else record.value
        # A command shows in BUSY at once. Any other write shows only if it lasts until a refresh.
        if spec.pv.is_command and spec.group.control and spec.scope.name:
            self.by_name[f"{spec.scope.name.upper()}:BUSY"].refresh()
        assert spec.pv.write
        words = await spec.pv.write(spec.scope, value, operation)
        if spec.pv.routine or spec.pv.is_command:
            return words or ""
        if record.last_write is not earlier and record.last_write[0] < arrived:
            old = record.last_write[1]  # this write waited behind that one
        record.last_write = arrived, value
        operation.remark = f" (was {'unknown' if old is None else former(old, value)})"
        return f"set to {summary(value)}" if words is None else words
