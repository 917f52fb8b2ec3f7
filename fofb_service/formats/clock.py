"""Reads times that are written as text: a time of day with or without a date, or `0.25 ms`."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..arrays import Floats
from ..errors import FofbError
from .units import size_in

_DAY_S = 86_400
_MONTH = r"(?:\d\d?|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)"
_DATE = re.compile(rf"(?i)(?<![\w.])\d{{1,4}}([-/.]) ?{_MONTH}\1 ?\d{{1,4}}")
_CLOCK = re.compile(
    r"(?i)(?<![\d:])(?P<hours>\d{1,2}):(?P<minutes>\d\d):(?P<seconds>\d\d(?:[.,]\d+)?)(?![\d:])"
    r"(?:\s*(?P<half>[ap])\.?m\b)?"
    r"(?:\s*(?:utc|gmt)?(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_DURATION = re.compile(r"(?:^|\s)([+-]?\d*[.,]?\d+(?:[eE][+-]?\d+)?)\s*([^\W\d]+)$")


def is_time(text: str) -> bool:
    """Say whether a cell holds a time of day, a date, or a number with a unit of time."""
    return bool(_CLOCK.search(text) or _DATE.fullmatch(text)) or _duration(text) is not None


def seconds_of(labels: Sequence[str]) -> Floats | None:
    """Return each label's time in seconds after the first, or None if the first has no time.

    A date is never interpreted, so 01/02/2026 needs no guess: each change of date adds a day. That
    is exact across midnight, and makes a gap of any other change.
    """
    read = _time_of_day if _CLOCK.search(labels[0]) else _duration
    if read(labels[0]) is None:
        return None
    if None in (found := list(map(read, labels))):
        at = found.index(None)
        raise FofbError(f"sample {at + 1} has {labels[at]!r} where the others have a time")
    seconds = np.array(found, float)
    if read is _time_of_day:
        dates = np.array([match[0] if (match := _DATE.search(each)) else "" for each in labels])
        is_new_day = dates[1:] != dates[:-1] if dates[0] else np.diff(seconds) < -_DAY_S / 2
        seconds += _DAY_S * np.r_[0, np.cumsum(is_new_day)]
    return np.asarray(seconds - seconds[0])


def _time_of_day(text: str) -> float | None:
    """Return the seconds since midnight, less the offset from UTC if the text gives one."""
    if not (match := _CLOCK.search(text)):
        return None
    hours, minutes = int(match["hours"]), int(match["minutes"])
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "p")
    if match["sign"]:
        hours -= int(match["sign"] + match["zone_hours"])
        minutes -= int(match["sign"] + (match["zone_minutes"] or "0"))
    return 3600 * hours + 60 * minutes + float(match["seconds"].replace(",", "."))


def _duration(text: str) -> float | None:
    match = _DURATION.search(text)
    if match and (unit_s := _unit_s(match[2])):
        return float(match[1].replace(",", ".")) * unit_s
    return None


@lru_cache(maxsize=16)
def _unit_s(unit: str) -> float | None:
    return size_in("s", unit)
