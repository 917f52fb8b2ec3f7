"""Records as caproto channels.

caproto's own write path is not used at all. It shares alarms, lets severities flap, rounds what
it converts, and lets anyone change a record's fields. Here a client's write goes straight to
`Records.put`, and a channel only mirrors its record.
"""

from contextvars import ContextVar
from typing import Any

import caproto
import numpy as np
from caproto import AccessRights, ChannelType

from fofb_service.errors import FofbError

from .access import Client
from .fields import record_fields
from .records import Cause, Event, Record, Records
from .table import Kind, Severity, Value

PEER: ContextVar[str] = ContextVar("peer", default="")
"""The address of the client being served, which caproto does not pass to `check_access`."""
EPICS_EPOCH_S = 631_152_000


class _Mirror:
    """Read-only to clients, and changed without waiting."""

    _data: dict[str, Any]
    alarm: Any
    publish: Any

    def check_access(self, hostname: str, username: str) -> Any:
        return AccessRights.READ

    def show(self, value: Value, record: Record, events: Event) -> None:
        seconds, nanoseconds = divmod(record.time_ns, 10**9)
        self._data["value"] = value
        self._data["timestamp"] = caproto.TimeStamp(seconds - EPICS_EPOCH_S, nanoseconds)
        self.alarm._data["status"] = caproto.AlarmStatus(record.cause)
        self.alarm._data["severity"] = caproto.AlarmSeverity(record.severity)
        # Every queue behind `publish` is unbounded, so it finishes without suspending.
        try:
            self.publish(int(events)).send(None)
        except StopIteration:
            return
        raise RuntimeError("caproto suspended while publishing")


class _Served(_Mirror):
    """A PV's value, with its fields."""

    records: Records
    record: Record
    fields_by_name: dict[str, Any]

    def check_access(self, hostname: str, username: str) -> Any:
        allowed = self.records.may_write(self.record, Client(username, hostname, PEER.get()))
        return AccessRights.READ | AccessRights.WRITE if allowed else AccessRights.READ

    async def auth_write(
        self, hostname: str, username: str, data: Any, data_type: Any, metadata: Any, **more: Any
    ) -> None:
        if data_type in (ChannelType.PUT_ACKS, ChannelType.PUT_ACKT):
            return  # alarms are acknowledged in the alarm server, not here
        client = Client(username or "", hostname or "", more["user_address"][0])
        try:
            await self.records.put(self.record, self._decode(data, data_type), client)
        except FofbError as error:  # the protocol's error text is short, and Latin-1
            raise FofbError(str(error).encode("ascii", "replace").decode()[:300]) from None

    def _decode(self, data: Any, data_type: Any) -> Value:
        native = caproto.native_type(data_type)
        if native == ChannelType.STRING:
            texts = [item.decode(errors="replace") for item in data]
            return texts[0] if len(texts) == 1 else texts
        if native == ChannelType.CHAR:
            if self.record.spec.pv.kind in (Kind.TEXT, Kind.STRING):
                return bytes(data).split(b"\0")[0].decode(errors="replace")
            data = np.frombuffer(bytes(data), np.uint8)
        return data[0] if len(data) == 1 else np.array(data)

    def get_field(self, field: str | None) -> Any:
        if field in (None, "", "VAL"):
            return self
        if field not in self.fields_by_name:
            self.fields_by_name[field] = _field_channel(self.records, self.record, field)
        return self.fields_by_name[field]


_BASES = {
    Kind.DOUBLE: caproto.ChannelDouble,
    Kind.FLOAT: caproto.ChannelFloat,
    Kind.LONG: caproto.ChannelInteger,
    Kind.ENUM: caproto.ChannelEnum,
    Kind.STRING: caproto.ChannelString,
    Kind.TEXT: caproto.ChannelByte,
}
_VALUES = {kind: type(f"{kind.name}Pv", (_Served, base), {}) for kind, base in _BASES.items()}
_FIELDS = {kind: type(f"{kind.name}Field", (_Mirror, base), {}) for kind, base in _BASES.items()}
_MENUS = {
    "SCAN": ["Passive", "Event", "I/O Intr"],
    "HSV": [severity.name for severity in Severity],
    "HHSV": [severity.name for severity in Severity],
    "SEVR": [severity.name for severity in Severity],
}


def make_channel(records: Records, record: Record) -> Any:
    spec, pv = record.spec, record.spec.pv

    def on_the_wire() -> Value:
        if pv.kind is Kind.TEXT:
            return np.frombuffer(record.value.encode().ljust(spec.length, b"\0"), np.uint8)
        return record.value

    options: dict[str, Any] = {"enum_strings": pv.choices} if pv.choices else {}
    if pv.kind is Kind.TEXT:
        options = {"strip_null_terminator": False}
    if pv.kind in (Kind.DOUBLE, Kind.FLOAT, Kind.LONG):
        low, high = pv.limits or (0, 0)
        options = {"units": pv.units}
        for kind in ("disp", "ctrl"):
            options |= {f"lower_{kind}_limit": low, f"upper_{kind}_limit": high}
        if pv.kind is not Kind.LONG:  # as in EPICS Base, an alarm limit that is not set is NaN
            options["precision"] = pv.precision
            for kind, limit in zip(("warning", "alarm"), spec.alarm_limits, strict=True):
                options |= {f"lower_{kind}_limit": np.nan, f"upper_{kind}_limit": limit or np.nan}
    channel = _VALUES[pv.kind](
        value=on_the_wire(),
        max_length=max(spec.length, 1),
        reported_record_type=spec.record_type,
        # Each subscription keeps this many past updates, even for a healthy client.
        max_subscription_backlog=2 if pv.length else 20,
        **options,
    )
    channel.string_encoding = "utf-8"
    channel.records, channel.record, channel.fields_by_name = records, record, {}
    record.listeners.append(lambda events: channel.show(on_the_wire(), record, events))
    channel.show(on_the_wire(), record, Event(0))
    return channel


def _field_channel(records: Records, record: Record, field: str) -> Any:
    """Raises KeyError for a field that the record does not have."""
    spec = record.spec
    if field in ("SEVR", "STAT"):
        return _alarm_field(record, field)
    values = record_fields(spec)
    values |= {"NAME": records.config.prefix + spec.name, "RTYP": spec.record_type}
    if spec.length:
        values["NORD"] = spec.length
    value = values[field]
    if field in _MENUS:
        return _FIELDS[Kind.ENUM](value=value, enum_strings=_MENUS[field])
    if isinstance(value, str):
        return _FIELDS[Kind.STRING](value=value, long_string_max_length=61)
    return _FIELDS[Kind.LONG if isinstance(value, int) else Kind.DOUBLE](value=value)


def _alarm_field(record: Record, field: str) -> Any:
    def label() -> str:
        return record.severity.name if field == "SEVR" else Cause(record.cause).name

    def follow(events: Event) -> None:
        if Event.ALARM in events:
            channel.show(label(), record, events)

    if field == "SEVR":
        channel = _FIELDS[Kind.ENUM](value=label(), enum_strings=_MENUS[field])
    else:  # its menu has more states than a Channel Access enum
        channel = _FIELDS[Kind.STRING](value=label())
    record.listeners.append(follow)
    return channel
