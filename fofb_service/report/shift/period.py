"""The time that a report covers: how it is typed, shown and divided."""

import math
import os
import re
import time
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from pathlib import Path
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from ...arrays import Floats
from ...errors import FofbError
from .spans import Spans

POINTS = 2880  # of a trend: one for each default average of a shift, or quarter-hour of a month
UNITS_S = {"d": 86_400, "h": 3600, "min": 60, "s": 1}
EARLIEST = datetime(1991, 1, 1, tzinfo=UTC).timestamp()  # the appliance keeps nothing older


@dataclass(frozen=True)
class Period:
    start: float
    end: float
    """The period's end. Both it and `start` are in Unix seconds."""
    zone: tzinfo

    @classmethod
    def parse(cls, start: str, end: str, zone_name: str | None) -> Self:
        """Parse a period, which ends now at the latest.

        Without `zone_name` the zone is this host's.
        """
        zone, now = ZoneInfo(zone_name) if zone_name else _host_zone(), time.time()
        first, last = _instant(start, zone, now), _instant(end, zone, now)
        if first < EARLIEST:
            raise FofbError(f"--from {start} is before 1991, so no archive has it")
        if min(last, now) - first < 1:
            raise FofbError(f"--from {start} is not before {'now' if first < last else '--to'}")
        return cls(first, min(last, now), zone)

    @property
    def seconds(self) -> float:
        return self.end - self.start

    @property
    def span(self) -> Spans:
        return Spans([(self.start, self.end)])

    @property
    def bin_s(self) -> int:
        """The width of the archiver's bins, or 0 for a period so short that it needs none."""
        return math.ceil(self.seconds / POINTS) if self.seconds > POINTS else 0

    @cached_property
    def instants(self) -> Floats:
        """The times at which trends are read: the ends of the bins, which count from 1970."""
        step = self.bin_s or self.seconds / POINTS
        return step * np.arange(self.start // step + 1, math.ceil(self.end / step), dtype=float)

    def clock(self, instant: float) -> str:
        """Format a time with the zone's name, as an hour repeats when summer time ends."""
        return datetime.fromtimestamp(instant, self.zone).strftime("%Y-%m-%d %H:%M:%S %Z")


def duration(seconds: float) -> str:
    """Format a duration in its two largest units, as in `2 h 5 min`."""
    left, parts = round(seconds), list[str]()
    for unit, size in UNITS_S.items():
        count, left = divmod(left, size)
        if count or parts:
            parts.append(f"{count} {unit}" if count else "")
    return " ".join(parts[:2]).strip() or ("under 1 s" if seconds else "0 s")


def _instant(text: str, zone: tzinfo, now: float) -> float:
    if text == "now":
        return now
    if ago := re.fullmatch(rf"(\d+(?:\.\d+)?) ?({'|'.join(UNITS_S)})", text):
        return now - float(ago[1]) * UNITS_S[ago[2]]
    try:
        typed = datetime.fromisoformat(text)
        first, second = (typed.replace(tzinfo=typed.tzinfo or zone, fold=fold) for fold in (0, 1))
        shift_s = second.timestamp() - first.timestamp()
    except (ValueError, OverflowError):
        raise FofbError(
            f"{text!r} is not a time such as 2026-03-01T07:00, 2026-03-01T07:00+01:00, now, "
            "or 8h for eight hours ago"
        ) from None
    if shift_s:
        raise FofbError(
            f"the clocks {'repeat' if shift_s > 0 else 'skip'} {text}: "
            f"write {first.isoformat()} or {second.isoformat()}"
        )
    return first.timestamp()


def _host_zone() -> tzinfo:
    name = os.environ.get("TZ", "/etc/localtime").lstrip(":")
    try:
        if not name.startswith("/"):
            return ZoneInfo(name or "UTC")
        with Path(name).open("rb") as file:
            return ZoneInfo.from_file(file)
    except FileNotFoundError:
        return UTC
    except (KeyError, ValueError, OSError):
        raise FofbError(f"this host's time zone, {name}, is unknown: set reload.timezone") from None
