"""Serves the IOC's records over pvAccess, as normative types. It needs the optional p4p."""

import asyncio
import math
from typing import Any

from fofb_service.errors import FofbError
from fofb_service.supervisor import Client

from .records import Cause, Event, Record, Records
from .table import Kind, Value
from .values import printable

try:
    from p4p.nt import NTEnum, NTScalar
    from p4p.server import Server
    from p4p.server.asyncio import SharedPV
except ImportError as error:
    raise FofbError('--pva needs p4p: install the package with its "pva" extra') from error

_CODES = {Kind.DOUBLE: "d", Kind.FLOAT: "f", Kind.LONG: "i"}
_ALARM_LIMITS = {"lowAlarm": 2, "lowWarning": 1, "highWarning": 1, "highAlarm": 2}  # severities
# As in EPICS Base, a limit that is not set is NaN. So an integer's limits are doubles too.
_LIMITS = [(f"{name}Limit", "d") for name in _ALARM_LIMITS]
_SEVERITIES = [(f"{name}Severity", "i") for name in _ALARM_LIMITS]
_VALUE_ALARM = (
    "valueAlarm",
    ("S", None, [("active", "?"), *_LIMITS, *_SEVERITIES, ("hysteresis", "d")]),
)
_RECORD_STATUS = 3  # of alarm_t


class _PvaRecord:
    """This class serves one record over pvAccess, and handles its puts."""

    def __init__(self, records: Records, record: Record, is_proc: bool = False) -> None:
        self._records, self._record, self._is_proc = records, record, is_proc
        spec, pv = record.spec, record.spec.pv
        fixed: dict[str, object] = {"display.description": pv.description}
        if pv.choices:
            self._type = NTEnum.buildType(display=True)
            fixed["value.choices"] = list(pv.choices)
        elif pv.kind in _CODES:
            code = "a" * bool(spec.length) + _CODES[pv.kind]
            self._type = NTScalar.buildType(
                code, display=True, control=True, form=True, extra=[_VALUE_ALARM]
            )
            low, high = pv.limits or (0, 0)
            fixed |= {"display.units": pv.units, "display.precision": pv.precision}
            for part in ("display", "control"):
                fixed |= {f"{part}.limitLow": low, f"{part}.limitHigh": high}
            fixed |= {f"valueAlarm.{name}Limit": math.nan for name in _ALARM_LIMITS}
            for (name, severity), limit in zip(
                _ALARM_LIMITS.items(), spec.alarm_limits, strict=True
            ):
                if limit is not None:
                    fixed["valueAlarm.active"] = True
                    fixed[f"valueAlarm.{name}Limit"] = limit
                    fixed[f"valueAlarm.{name}Severity"] = severity
        else:  # pvAccess strings have no limit, so long text is a plain string here
            self._type = NTScalar.buildType("s", display=True)
        self.shared = SharedPV(handler=self, initial=self._update(fixed))
        record.listeners.append(self._post)

    def _post(self, events: Event) -> None:
        if Event.VALUE in events:
            self.shared.post(self._update({}))

    def _update(self, fields: dict[str, object]) -> Any:
        record, choices = self._record, self._record.spec.pv.choices
        seconds, nanoseconds = divmod(record.time_ns, 10**9)
        alarmed = record.cause is not Cause.NO_ALARM
        shown = {"value.index": choices.index(record.value)} if choices else {"value": record.value}
        value = self._type()
        for name, content in {
            **fields,
            **shown,
            "alarm.severity": int(record.severity),
            "alarm.status": _RECORD_STATUS * alarmed,
            "alarm.message": record.cause.name * alarmed,
            "timeStamp.secondsPastEpoch": seconds,
            "timeStamp.nanoseconds": nanoseconds,
        }.items():
            value[name] = content
        return value

    async def put(self, _: Any, operation: Any) -> None:
        address = operation.peer().rpartition(":")[0].strip("[]")
        try:
            client = Client(printable(operation.account()), "", address)
            await self._records.put(self._record, self._written(operation), client)
        except UnicodeDecodeError:
            operation.done(error="text must be UTF-8")
        except FofbError as error:
            operation.done(error=str(error))
        else:
            operation.done()

    def _written(self, operation: Any) -> Value:
        field = "value.index" if self._record.spec.pv.choices else "value"
        request = operation.value()
        if not request.changed(field):
            raise FofbError("only the value can be written")
        if self._is_proc:
            return 1
        return request[field] if request[field] is not None else []


async def serve_pv_access(records: Records) -> None:
    """Serve until cancelled, where the EPICS_PVAS variables say."""
    served = {}
    for name, record in records.by_name.items():
        name = records.config.prefix + name
        served[name] = _PvaRecord(records, record).shared
        if record.spec.pv.is_command:
            served[f"{name}.PROC"] = _PvaRecord(records, record, is_proc=True).shared
    with Server(providers=[served]):
        await asyncio.Event().wait()
