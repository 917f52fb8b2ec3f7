"""Parses a channel's name: RECORD[.[FIELD][$][[RANGE]][{FILTERS}]].

caproto's parser lacks `dec` and JSON5, and fails on a deadband with a mode.
"""

import json
import math
import re
from dataclasses import dataclass, replace
from typing import Any

MAX_NAME = 500

_NAME = re.compile(r"([^.]*)(?:\.(\w*)(\$?)(?:\[([^]]*)\])?(\{.*\})?)?", re.ASCII | re.DOTALL)
_BARE_KEY = re.compile(r"(?<=[{,])\s*(\w+)\s*:")


@dataclass(frozen=True)
class Filters:
    """This class holds the channel filters of EPICS Base that need nothing from a database."""

    array: tuple[int, int, int] = (0, 1, -1)
    """The first element, the step and the last element. Negative ones count from the end."""
    deadband: float | None = None
    relative: bool = False
    """Whether the deadband is in per cent of the last value that was sent."""
    every: int = 1
    """A monitor gets one update in this many."""
    stamp_now: bool = False

    def part_of(self, length: int) -> slice:
        first, step, last = self.array
        first, last = (max(i + length, 0) if i < 0 else i for i in (first, last))
        return slice(first, last + 1, max(step, 1)) if length > 1 else slice(None)


@dataclass(frozen=True)
class Name:
    record: str
    field: str
    as_characters: bool
    filters: Filters


def parse_name(text: str) -> Name:
    """Split a channel's name into its parts. Raises ValueError if it is malformed."""
    if len(text) > MAX_NAME or not (match := _NAME.fullmatch(text)):
        raise ValueError("not a channel's name")
    record, field, dollar, span, options = match.groups()
    filters = Filters() if span is None else Filters(_range(span))
    if options:  # of JSON5, the bare keys and the single quotes
        for name, values in json.loads(_BARE_KEY.sub(r'"\1":', options).replace("'", '"')).items():
            filters = _with_filter(filters, name, values)
    return Name(record, field or "VAL", bool(dollar), filters)


def _range(text: str) -> tuple[int, int, int]:
    match text.split(":"):
        case [only]:
            return _integer(only), 1, _integer(only)
        case [first, last]:
            return _integer(first or 0), 1, _integer(last or -1)
        case [first, step, last]:
            return _integer(first or 0), _integer(step or 1), _integer(last or -1)
    raise ValueError("a range has at most three parts")


def _with_filter(filters: Filters, name: str, values: Any) -> Filters:
    if not isinstance(values, dict):
        raise ValueError("a filter's options are a table")
    if name == "arr" and values.keys() <= {"s", "i", "e"}:
        first, step, last = (({"s": 0, "i": 1, "e": -1} | values)[key] for key in "sie")
        return replace(filters, array=(_integer(first), _integer(step), _integer(last)))
    if name == "dbnd" and values.keys() in ({"abs"}, {"rel"}):
        ((mode, size),) = values.items()
        return replace(filters, deadband=_number(size), relative=mode == "rel")
    if name == "dbnd" and values.keys() <= {"m", "d"} and values.get("m", "abs") in ("abs", "rel"):
        size = _number(values.get("d", 0))
        return replace(filters, deadband=size, relative=values.get("m") == "rel")
    if name == "dec" and values.keys() == {"n"} and _integer(values["n"]) > 0:
        return replace(filters, every=_integer(values["n"]))
    if name == "ts" and not values:
        return replace(filters, stamp_now=True)
    raise ValueError(f"no filter {name} with these options")


def _number(value: object) -> float:
    if not math.isfinite(number := float(str(value))):
        raise ValueError(f"{value} is not finite")
    return number


def _integer(value: object) -> int:
    if abs(number := _number(value)) >= 2**31:
        raise ValueError(f"{value} is too large")
    return int(number)
