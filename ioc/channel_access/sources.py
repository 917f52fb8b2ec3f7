"""Defines what a channel can be connected to: a record's value, or one of its fields."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..fields import record_fields
from ..records import Event, Record, Records
from ..table import Kind, Severity, Value
from .dbr import STRING_BYTES, Elements, Plain, Properties, Sample

_NATIVE = {
    Kind.DOUBLE: Plain.DOUBLE,
    Kind.FLOAT: Plain.FLOAT,
    Kind.LONG: Plain.LONG,
    Kind.ENUM: Plain.ENUM,
    Kind.STRING: Plain.STRING,
    Kind.TEXT: Plain.CHAR,
}
_SEVERITIES = tuple(severity.name for severity in Severity)
_MENUS = {"SCAN": ("Passive", "Event", "I/O Intr")} | dict.fromkeys(
    ("LLSV", "LSV", "HSV", "HHSV", "SEVR"), _SEVERITIES
)
_CHARACTERS = {"NAME": 61, "DESC": 41}  # the sizes of Base's fields that are longer than a string


class Field:
    """The value of one field, and the monitors that follow it."""

    def __init__(
        self,
        record: Record,
        field: str,
        properties: Properties,
        length: int,
        read: Callable[[], Value],
    ) -> None:
        self.record, self.field, self.properties, self.length = record, field, properties, length
        self._read = read
        self.monitors: dict[Callable[[Sample, Event], None], None] = {}
        """The monitors' callbacks, in a dict that serves as an ordered set."""
        if field in ("VAL", "SEVR", "STAT"):
            record.listeners.append(self._post)

    def sample(self) -> Sample:
        record = self.record
        return Sample(self._elements(self._read()), record.cause, record.severity, record.time_ns)

    def as_characters(self) -> "Field":
        """Return this field as characters, as `$` asks. Raises KeyError unless it is text."""
        if self.properties.native is Plain.CHAR:
            return self
        if self.properties.native is not Plain.STRING:
            raise KeyError(self.field)
        properties = replace(self.properties, native=Plain.CHAR)
        length = _CHARACTERS.get(self.field, STRING_BYTES)
        return Field(self.record, self.field, properties, length, self._read)

    def _elements(self, value: Value) -> Elements:
        match self.properties.native:
            case Plain.CHAR:  # a waveform has its full length, and a string ends at its zero
                length = self.record.spec.length if self.field == "VAL" else 0
                return np.frombuffer(f"{value}\0".encode().ljust(length, b"\0"), np.int8)
            case Plain.STRING:
                return np.array([value.encode()])
            case Plain.ENUM:
                return np.array([self.properties.choices.index(value)])
        elements: Elements = np.atleast_1d(value)
        return elements

    def _post(self, events: Event) -> None:
        if self.monitors and (self.field == "VAL" or Event.ALARM in events):
            sample = self.sample()
            for monitor in self.monitors:
                monitor(sample, events)


class Sources:
    """This class finds the `Field` behind each name, and makes it when it is first asked for."""

    def __init__(self, records: Records) -> None:
        self._prefix = records.config.prefix
        self._records = {self._prefix + name: each for name, each in records.by_name.items()}
        self._made: dict[tuple[str, str, bool], Field] = {}

    def find(self, name: str, field: str, as_characters: bool) -> Field:
        """Return a record's field. Raises KeyError if there is no such record or field."""
        key = name, field, as_characters
        if key not in self._made:
            if as_characters:
                self._made[key] = self.find(name, field, False).as_characters()
            elif field == "VAL":
                self._made[key] = _value(self._records[name])
            else:
                self._made[key] = _field(self._records[name], name, field)
        return self._made[key]


def _value(record: Record) -> Field:
    spec, pv = record.spec, record.spec.pv
    properties = Properties(
        _NATIVE[pv.kind],
        spec.record_type,
        pv.units,
        pv.precision,
        pv.limits or (0, 0),
        spec.alarm_limits,
        pv.choices,
    )
    return Field(record, "VAL", properties, max(spec.length, 1), lambda: record.value)


def _field(record: Record, name: str, field: str) -> Field:
    spec = record.spec
    fixed = record_fields(spec) | {"NAME": name, "RTYP": spec.record_type}
    if spec.length:
        fixed["NORD"] = spec.length
    if spec.pv.is_command:
        fixed["PROC"] = 0

    def read() -> Value:
        if field == "STAT":  # a string, as its menu has more states than an enum can
            return record.cause.name
        return record.severity.name if field == "SEVR" else fixed[field]

    value = read()
    if field in _MENUS:
        properties = Properties(Plain.ENUM, spec.record_type, choices=_MENUS[field])
    elif isinstance(value, float):
        properties = Properties(Plain.DOUBLE, spec.record_type, spec.pv.units, spec.pv.precision)
    else:
        native = Plain.STRING if isinstance(value, str) else Plain.LONG
        properties = Properties(native, spec.record_type)
    return Field(record, field, properties, 1, read)
