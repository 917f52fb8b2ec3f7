"""Converts a value to any DBR type as EPICS Base does, and puts caproto's metadata before it.

caproto's conversions ignore the precision, and refuse much that Base allows.
"""

import ctypes
import enum
import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from caproto import DBR_TYPES, ChannelType, TimeStamp

from fofb_service.errors import FofbError

from ..table import AlarmLimits

Elements = np.typing.NDArray[Any]
"""A value as a one-dimensional array: numbers, an enum's index, or strings as bytes."""

EPICS_EPOCH_S = 631_152_000
STRING_BYTES = 40
NO_ALARM_LIMITS = AlarmLimits()


class Plain(enum.IntEnum):
    """The first seven DBR types. Each later seven add a kind of metadata."""

    STRING = 0
    SHORT = 1
    FLOAT = 2
    ENUM = 3
    CHAR = 4
    LONG = 5
    DOUBLE = 6


_ACKNOWLEDGEMENTS = ChannelType.PUT_ACKT, ChannelType.PUT_ACKS
_LAYOUTS = {each: DBR_TYPES[each] for each in (*range(7, 35), ChannelType.STSACK_STRING)}
_LAYOUTS[ChannelType.CTRL_STRING] = DBR_TYPES[ChannelType.STS_STRING]  # caproto gives it a time
_DTYPES = [np.dtype(code) for code in ("S40", ">i2", ">f4", ">u2", "u1", ">i4", ">f8")]
_REAL = Plain.FLOAT, Plain.DOUBLE
_NUMBER = re.compile(rb"\s*[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|nan)", re.IGNORECASE)
_INTEGER = re.compile(rb"\s*[-+]?\d+")


@dataclass(frozen=True)
class Properties:
    """The properties are the facts about a channel that never change."""

    native: Plain
    record_type: str = ""
    units: str = ""
    precision: int = 0
    limits: tuple[float, float] = (0, 0)
    alarm_limits: AlarmLimits = NO_ALARM_LIMITS
    choices: tuple[str, ...] = ()


class Sample(NamedTuple):
    elements: Elements
    status: int
    severity: int
    time_ns: int


def encode(properties: Properties, sample: Sample, data_type: int) -> bytes:
    """Encode a sample as this DBR type. Raises ValueError if the value has no such form."""
    elements = sample.elements
    if data_type == ChannelType.CLASS_NAME:
        return np.array([properties.record_type], _DTYPES[Plain.STRING]).tobytes()
    if data_type in _ACKNOWLEDGEMENTS:
        raise ValueError("an acknowledgement cannot be read")
    plain = _plain(data_type)
    if plain is Plain.STRING:
        elements = np.array(_as_strings(properties, elements), _DTYPES[plain])
    elif properties.native is Plain.STRING:
        elements = _cast(np.array([_parse(text, plain) for text in elements], float), plain)
    else:
        elements = _cast(elements, plain)
    return _metadata(properties, sample, data_type) + elements.tobytes()


def size_of(data_type: int, elements: int) -> int:
    return _offset(data_type) + elements * _DTYPES[_plain(data_type)].itemsize


def decode(request: Any) -> list[str] | Elements:
    """Return what a client has written, without any metadata that it sent along."""
    data_type, count, body = request.data_type, request.data_count, bytes(request.buffers[1])
    if data_type == ChannelType.CTRL_STRING or data_type >= ChannelType.PUT_ACKT:
        raise FofbError(f"{data_type.name} cannot be written")  # caproto misreads the first
    plain = _plain(data_type)
    if plain is Plain.STRING and count == 1:  # a single string is sent only as far as its end
        return [text_of(body)]
    if len(body) < count * _DTYPES[plain].itemsize:
        raise FofbError(f"the request is too short for its {count} values")
    elements = np.frombuffer(body, _DTYPES[plain], count)
    return [text_of(text) for text in elements] if plain is Plain.STRING else elements


def text_of(terminated: bytes) -> str:
    return terminated.partition(b"\0")[0].decode(errors="replace")


def _plain(data_type: int) -> Plain:
    if data_type in _ACKNOWLEDGEMENTS:
        return Plain.ENUM
    return Plain(data_type % 7) if data_type < ChannelType.PUT_ACKT else Plain.STRING


def _offset(data_type: int) -> int:
    """Return the offset in bytes of the value, which follows the metadata."""
    if data_type == ChannelType.STSACK_STRING:
        return int(_LAYOUTS[data_type].value.offset)
    return ctypes.sizeof(_LAYOUTS[data_type]) if data_type in _LAYOUTS else 0


def _metadata(properties: Properties, sample: Sample, data_type: int) -> bytes:
    if data_type not in _LAYOUTS:
        return b""
    metadata = _LAYOUTS[data_type].from_buffer_copy(_fixed_metadata(properties, data_type))
    metadata.status, metadata.severity = sample.status, sample.severity
    if hasattr(metadata, "stamp"):
        seconds, nanoseconds = divmod(sample.time_ns, 10**9)
        metadata.stamp = TimeStamp(max(seconds - EPICS_EPOCH_S, 0), nanoseconds)
    return bytes(metadata)[: _offset(data_type)]


@cache
def _fixed_metadata(properties: Properties, data_type: int) -> bytes:
    """Return the metadata that never changes, packed for this DBR type.

    As in EPICS Base, an alarm limit that is not set is NaN, or 0 for an integer.
    """
    metadata, (low, high) = _LAYOUTS[data_type](), properties.limits
    lolo, lo, hi, hihi = (math.nan if limit is None else limit for limit in properties.alarm_limits)
    fields = {
        "units": properties.units.encode(),
        "precision": properties.precision,
        "enum_strings": [label.encode() for label in properties.choices],
        "ackt": 1,
    }
    for kind, limits in {
        "disp": (low, high),
        "ctrl": (low, high),
        "warning": (lo, hi),
        "alarm": (lolo, hihi),
    }.items():
        if hasattr(metadata, f"lower_{kind}_limit"):
            lower, upper = _cast(np.array(limits, float), _plain(data_type)).tolist()
            fields |= {f"lower_{kind}_limit": lower, f"upper_{kind}_limit": upper}
    for name, value in fields.items():
        if hasattr(metadata, name):
            setattr(metadata, name, value)
    return bytes(metadata)


def _cast(numbers: Elements, plain: Plain) -> Elements:
    """Cast numbers as C does: towards zero, with a narrow integer keeping the low bits."""
    if plain not in _REAL and numbers.dtype.kind == "f":
        numbers = np.nan_to_num(numbers.astype(float)).clip(-(2**31), 2**31 - 1).astype(np.int32)
    with np.errstate(over="ignore"):
        return numbers.astype(_DTYPES[plain])


def _parse(text: bytes, plain: Plain) -> float:
    """Return the number that the text starts with. Base takes whatever follows for its units."""
    if plain is Plain.ENUM:
        raise ValueError("a string has no states")
    if not text:
        return 0
    if not (match := (_NUMBER if plain in _REAL else _INTEGER).match(text)):
        raise ValueError(f"{text!r} is not a number")
    number = float(match[0])
    if plain not in _REAL and _cast(np.array([number]), plain)[0] != number:
        raise ValueError(f"{text!r} is out of range")
    return number


def _as_strings(properties: Properties, elements: Elements) -> list[bytes]:
    if properties.native is Plain.STRING:
        return [text[: STRING_BYTES - 1] for text in elements]
    if properties.native is Plain.ENUM:
        return [properties.choices[index].encode() for index in elements]
    if properties.native in _REAL:
        numbers, single = _cast(elements, properties.native), properties.native is Plain.FLOAT
        return [_decimal(number, properties.precision, single) for number in numbers.tolist()]
    return [b"%d" % number for number in elements.tolist()]


def _decimal(number: float, precision: int, single: bool) -> bytes:
    """Return the text that Base's cvtDoubleToString gives, or its cvtFloatToString if `single`."""
    if precision > 8 or (abs(number) >= 1e8 if single else abs(number) > 1e16):
        digits = min(precision, 12 if single else 17)
        return b"%*.*e" % (digits + (6 if single else 7), digits, number)
    if abs(number) > 1e7 or math.isnan(number):
        return b"%.*f" % (min(precision, 3), number)
    # Base rounds a half away from zero, and printf to the even digit. Whether a number is a half,
    # it works out in the record's own precision.
    (fraction, whole), scale = math.modf(abs(number)), 10**precision
    real = np.float32 if single else float
    rounded = whole + (int(real(fraction) * real(scale) * real(10)) + 5) // 10 / scale
    return b"%s%.*f" % (b"-" * (number < 0), precision, rounded)
