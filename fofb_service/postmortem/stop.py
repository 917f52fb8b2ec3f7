"""Defines `Stop`, which says what stopped one plane's loop, and when."""

import re
from dataclasses import dataclass
from typing import Self

from ..config import PLANES, Plane
from ..dsp import Trip
from ..dsp.advice import StopCause
from ..dsp.stops import STOP_CAUSES, stop_cause
from ..errors import FofbError
from ..machine import RingPlane

MISSED = " (the stream has no frames from the trip itself)"
"""The ending of a post-mortem's `cause` when the stream missed the trip."""
_FIRST_FORMAT = re.compile(r"(?s)([XY]): (tripped: (.*) \(sample (\d{1,10})\))")
_DEVICE = r"(?P<number>[1-9]\d{0,4})(?: \[(?P<name>.*)\])?"
_FIELDS = {"bpm": f"BPM {_DEVICE}", "corrector": f"corrector {_DEVICE}"}


@dataclass(frozen=True)
class Stop:
    plane: Plane
    cause: StopCause
    words: str
    """The description of what happened, as the audit trail has it."""
    time: float
    """The Unix time of the stop."""
    device: int | None = None
    """The zero-based BPM or corrector, if the cause names one."""
    device_name: str = ""
    """The name that the matrix file gives that device, if any."""

    @classmethod
    def of_trip(cls, plane: Plane, trip: Trip, machine: RingPlane, time: float) -> Self:
        cause, words = trip.cause.row, trip.describe(machine)
        if cause.device_kind is None:
            return cls(plane, cause, words, time)
        names = machine.bpm_names if cause.device_kind == "BPM" else machine.corrector_names
        name = str(names[trip.device]) if trip.device < len(names) else ""
        return cls(plane, cause, words, time, trip.device, name)

    @classmethod
    def of_first_format(cls, text: str, time: float) -> tuple[Self, int]:
        """Recover a trip, and the DSP's count of samples, from a version 1 file's `cause`."""
        if not (whole := _FIRST_FORMAT.fullmatch(text.removesuffix(MISSED))):
            raise FofbError("its `cause` does not describe a trip")
        plane, words, sample = PLANES["XY".index(whole[1])], whole[2], int(whole[4])
        for cause in STOP_CAUSES.values():
            if found := re.fullmatch(_pattern(cause.words), whole[3]):
                device = int(found["number"]) - 1 if cause.device_kind else None
                name = found.groupdict().get("name") or ""
                return cls(plane, cause, words, time, device, name), sample
        return cls(plane, stop_cause("UNKNOWN"), words, time), sample

    def is_same_as(self, other: "Stop") -> bool:
        """Return whether two records are of the same stop.

        Each IOC dates a standing trip anew, so trips are compared by their words, which have the
        DSP's count of samples.
        """
        is_trip = self.words.startswith("tripped:")
        return self.words == other.words and (is_trip or self.time == other.time)

    @property
    def numbered_device(self) -> str:
        """Return the device as in `BPM 44`, or nothing."""
        return "" if self.device is None else f"{self.cause.device_kind} {self.device + 1}"

    @property
    def named_device(self) -> str:
        """Return the device as in `BPM 44 [SR07-BPM2]`, or nothing."""
        return self.numbered_device + f" [{self.device_name}]" * bool(self.device_name)

    @property
    def advice(self) -> str:
        return self.cause.advice(self.numbered_device)

    @property
    def alarm(self) -> str:
        """Return the alarm's text, which says what happened and what to do next."""
        check = self.cause.first_check(self.numbered_device)
        return f"{self.words}. {check} TRIP:ADVICE has the way back"


def _pattern(words: str) -> str:
    """Turn a cause's words into a regular expression, whose groups are the device's."""
    parts = re.split(r"\{(\w+)\}", words)
    return "".join(
        _FIELDS.get(part, r"\S+(?: um| A)?") if index % 2 else re.escape(part)
        for index, part in enumerate(parts)
    )
