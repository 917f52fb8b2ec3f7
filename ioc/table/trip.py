"""The PVs of one plane's last stop, whether that was a trip or an opening that nobody asked for."""

from collections.abc import Callable
from datetime import UTC, datetime

from fofb_service.postmortem import Stop, Traces

from .kinds import Group, Kind, Length, Pv, Value
from .scope import Scope, known

FLOAT, LONG, STRING, TEXT = Kind.FLOAT, Kind.LONG, Kind.STRING, Kind.TEXT
ADVICE_BYTES = 2048


def _version(scope: Scope) -> object:
    last = scope.last_stop
    return last and (last.stop, last.traces)


def _fact(read: Callable[[Stop], Value], otherwise: Value = "") -> Callable[[Scope], Value]:
    return lambda scope: read(last.stop) if (last := scope.last_stop) else otherwise


def _traces(scope: Scope) -> Traces:
    return known(known(scope.last_stop).traces)


def _trace(name: str, description: str, field: str, length: Length, units: str, note: str) -> Pv:
    def read(scope: Scope) -> Value:
        return getattr(_traces(scope), field)

    return Pv(name, FLOAT, description, read, length=length, units=units, precision=2, note=note)


def _clock(stop: Stop) -> str:
    return datetime.fromtimestamp(stop.time, UTC).astimezone().isoformat(" ", "milliseconds")


# fmt: off
TRIP = Group("The last stop", per_plane=True, control=True, version=_version, pvs=[
    Pv("TRIP:CAUSE", STRING, "What stopped the loop last", _fact(lambda stop: stop.cause.name),
       note="A name from [the table of causes](causes.md), or empty. It outlasts `RESET`."),
    Pv("TRIP:WORDS", TEXT, "What happened, in words", _fact(lambda stop: stop.words)),
    Pv("TRIP:TIME", STRING, "When, in the IOC's time zone", _fact(_clock),
       note="In ISO 8601, to the millisecond."),
    Pv("TRIP:DEVICE", LONG, "The number of its BPM or corrector",
       _fact(lambda stop: 0 if stop.device is None else min(stop.device + 1, 2**31 - 1), 0),
       note="0 if it names none."),
    Pv("TRIP:DEVICE:NAME", TEXT, "That device in words", _fact(lambda stop: stop.named_device),
       note="As in `BPM 44`, and then any name from the matrix file in brackets."),
    Pv("TRIP:ADVICE", TEXT, "What to check, and the ways back", _fact(lambda stop: stop.advice),
       text_bytes=ADVICE_BYTES, note="2,048 characters, with a line for each likely reason."),
    _trace("TRIP:TRACE:TIME", "The traces' times after the stop", "time_ms", "trace", "ms",
           "The traces and the orbits are INVALID unless a post-mortem holds the stop."),
    _trace("TRIP:TRACE:ORBIT", "One BPM's distance from REF", "orbit_um", "trace", "um",
           "Where there are more samples than points, it keeps their extremes."),
    Pv("TRIP:TRACE:BPM", LONG, "That BPM", lambda s: known(_traces(s).bpm) + 1,
       note="The stop's own, or else the one that moved the furthest."),
    _trace("TRIP:TRACE:CURRENT", "The loop's current in one corrector", "current_ma", "trace", "mA",
           "It needs the correctors in the stream."),
    Pv("TRIP:TRACE:COR", LONG, "That corrector", lambda s: known(_traces(s).corrector) + 1,
       note="It is chosen as the BPM is."),
    _trace("TRIP:ORBIT:BEFORE", "The orbit less REF, before the stop", "before_um", "bpms", "um",
           "The mean of the 50 ms before the traces begin."),
    _trace("TRIP:ORBIT:AT", "The orbit less REF, at the stop", "at_um", "bpms", "um", ""),
    _trace("TRIP:ORBIT:AFTER", "The orbit less REF, after the stop", "after_um", "bpms", "um",
           "The mean of the post-mortem's last 50 ms."),
])
# fmt: on

GROUPS = (TRIP,)
