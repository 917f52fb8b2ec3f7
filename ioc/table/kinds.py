"""The types from which the rows of the PV table are made."""

import enum
import math
from collections.abc import Awaitable, Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

from fofb_service.dsp.advice import StopCause
from fofb_service.supervisor import Operation

from .scope import Scope

Value = Any
"""A float, an int, a str (also for an enum's label) or a one-dimensional array."""
Length = Literal["bpms", "correctors", "bins", "log_bins", "curve", "tones", "sources", "trace"]
TEXT_BYTES = 1024
REFRESH_S = 0.1  # how often the rows are read


class Kind(enum.Enum):
    """The values are EPICS field types."""

    DOUBLE = "DOUBLE"
    FLOAT = "FLOAT"
    LONG = "LONG"
    ENUM = "ENUM"
    STRING = "STRING"
    TEXT = "CHAR"
    """A long string: UTF-8 in a waveform, padded with zeros."""

    @property
    def is_number(self) -> bool:
        return self in (Kind.DOUBLE, Kind.FLOAT, Kind.LONG)


class Severity(enum.IntEnum):
    NO_ALARM = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3


class AlarmLimits(NamedTuple):
    """The alarm limits of a PV.

    As in EPICS Base, a value that equals a limit is in alarm. The outer two are MAJOR.
    """

    lolo: float | None = None
    low: float | None = None
    high: float | None = None
    hihi: float | None = None


@dataclass(frozen=True)
class Pv:
    name: str
    kind: Kind
    description: str
    """The record's DESC, of at most 40 characters."""
    read: Callable[[Scope], Value]
    """The function that gives the PV's value. None, or a FofbError, makes the PV INVALID with its
    last value."""
    _: KW_ONLY
    write: Callable[[Scope, Value, Operation], Awaitable[str | None]] | None = None
    """The function that handles a write. It takes a checked value and the write's operation, and
    may return the outcome in words."""
    length: Length | None = None
    text_bytes: int = TEXT_BYTES
    units: str = ""
    """The PV's units, in at most 7 ASCII characters."""
    precision: int = 0
    limits: tuple[float, float] | None = None
    """The lowest and highest values, which are enforced on each element that is written."""
    choices: tuple[str, ...] = ()
    alarm_limits: Callable[[Scope], tuple[float | None, float | None]] | None = None
    """A function that gives the values at which the PV goes MINOR and MAJOR."""
    alarms_below: bool = False
    """True if the PV's `alarm_limits` are lower limits."""
    severity: Callable[[Scope], Severity] | None = None
    guidance: str = ""
    """The advice on what to do about the PV's alarm. Only PVs with guidance are in the alarm
    tree."""
    stops: tuple[StopCause, ...] = ()
    """The stops of the loop that its alarm announces. Each adds its own advice to the guidance."""
    applies: Callable[[Scope], bool] = lambda _: True
    """A function that returns False where the configuration leaves the PV INVALID for good, so that
    the alarm tree omits it."""
    archive_s: float | None = None
    """The archiver's sampling period, if it is archived. See `Spec.archive_s`."""
    deadband: float = 0.0
    """The change that an archiver's monitor waits for (ADEL)."""
    routine: bool = False
    """True if a program writes the PV many times a second, so that only refusals are announced and
    audited."""
    busy_after_s: float = 0.0
    """The time that a write must last before the plane's BUSY shows it."""
    is_command: bool = False
    """True if any write to the PV's `.PROC` field does what writing 1 does."""
    note: str = ""
    """Whole sentences that follow the description in the PV reference. They are Markdown."""

    def name_in(self, plane: str | None, beamline: str | None = None) -> str:
        """Return the PV's name in a plane or a beamline, without the prefix."""
        name = self.name.replace(":NAME:", f":{beamline}:") if beamline else self.name
        return f"{plane}:{name}" if plane else name


@dataclass(frozen=True, eq=False)
class Group:
    title: str
    """The group's heading in the PV reference."""
    pvs: list[Pv]
    _: KW_ONLY
    introduction: str = ""
    """Whole sentences that open the group's section in the PV reference. They are Markdown."""
    per_plane: bool = False
    per_beamline: bool = False
    control: bool = False
    """True if the group is absent from a monitor-only IOC."""
    public: bool = True
    """True if the PV reference lists the group. Otherwise the group serves the panel alone."""
    version: Callable[[Scope], object] | None = None
    """The PVs are read again only when this changes."""
    stamp: Callable[[Scope], float] | None = None
    """The time of the data, where that is not now."""
    period_s: Callable[[Scope], float] | None = None
    """A function that gives the time between changes of `version`, where the archiver should have
    every change."""


@dataclass(frozen=True)
class Spec:
    """A row of the table, placed in a plane and sized for a ring."""

    name: str
    """The PV's name, without the prefix."""
    pv: Pv
    group: Group
    scope: Scope

    @cached_property
    def length(self) -> int:
        """The number of elements of a waveform, or 0 for a scalar."""
        if self.pv.kind is Kind.TEXT:
            return self.pv.text_bytes
        return self.scope.length_of(self.pv.length) if self.pv.length else 0

    @cached_property
    def alarm_limits(self) -> AlarmLimits:
        minor, major = self.pv.alarm_limits(self.scope) if self.pv.alarm_limits else (None, None)
        if self.pv.alarms_below:
            return AlarmLimits(low=minor, lolo=major)
        return AlarmLimits(high=minor, hihi=major)

    @cached_property
    def archive_s(self) -> float | None:
        """The period that the archiver is asked for. It drops what comes faster than that.

        A number is sent to it no faster. Every state and text is sent, and may change each refresh.
        """
        if self.pv.archive_s is None:
            return None
        if not self.pv.kind.is_number:
            return REFRESH_S
        period_s = self.group.period_s(self.scope) if self.group.period_s else math.inf
        return min(self.pv.archive_s, period_s)

    @property
    def record_type(self) -> str:
        if self.length:
            return "waveform"
        types = {
            Kind.LONG: ("longin", "longout"),
            Kind.ENUM: ("mbbi", "mbbo"),
            Kind.STRING: ("stringin", "stringout"),
        }
        return types.get(self.pv.kind, ("ai", "ao"))[self.pv.write is not None]


def command(
    name: str, description: str, run: Callable[[Scope, Operation], Awaitable[str]], note: str = ""
) -> Pv:
    """Return a command PV.

    Writing 1 does the work, and the put completes when it is done. It always reads 0.
    """

    async def write(scope: Scope, value: Value, operation: Operation) -> str | None:
        return await run(scope, operation) if value else ""

    return Pv(
        name,
        Kind.LONG,
        description,
        lambda _: 0,
        write=write,
        limits=(0, 1),
        is_command=True,
        note=note,
    )


def alarm(
    name: str, key: str, description: str, guidance: str, stops: tuple[StopCause, ...] = ()
) -> Pv:
    """Return an alarm PV, which is empty, or else MAJOR with the cause in words."""

    def cause(scope: Scope) -> str:
        return scope.annunciator.alarms.get(f"{scope.name}.{key}" if scope.name else key, "")

    return Pv(
        name,
        Kind.TEXT,
        description,
        cause,
        severity=lambda s: Severity.MAJOR if cause(s) else Severity.NO_ALARM,
        guidance=guidance,
        stops=stops,
        archive_s=1,
    )


def of_the_spectra(title: str, pvs: list[Pv], **more: Any) -> Group:
    """Return a group of PVs that are read at each update of a plane's spectra, with its time."""
    return Group(
        title,
        pvs,
        per_plane=True,
        version=lambda s: (s.view.source.snapshot, s.view.fresh),
        stamp=lambda s: s.spectra.time,
        **more,
    )


def with_readback(setting: Pv, readback: Callable[[Scope], Value]) -> list[Pv]:
    """Return a setting and its readback, which is read from the DSP's side of the window."""
    twin = replace(
        setting,
        name=f"{setting.name}_RBV",
        description=f"{setting.description}, running",
        read=readback,
        write=None,
        archive_s=1,
        note="",
    )
    return [setting, twin]
