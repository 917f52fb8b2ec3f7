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
    Pv("TRIP:CAUSE", STRING, "Cause of the last stop", _fact(lambda stop: stop.cause.name),
       note="It is one of [the causes of a stop](causes.md), or is empty if there has been no "
            "stop."),
    Pv("TRIP:WORDS", TEXT, "What happened, in words", _fact(lambda stop: stop.words)),
    Pv("TRIP:TIME", STRING, "Time of the last stop", _fact(_clock),
       note="It is in ISO 8601, to the millisecond, in the IOC's time zone."),
    Pv("TRIP:DEVICE", LONG, "Number of the stop's BPM or corrector",
       _fact(lambda stop: 0 if stop.device is None else min(stop.device + 1, 2**31 - 1), 0),
       note="It is 0 if the stop names no device."),
    Pv("TRIP:DEVICE:NAME", TEXT, "The stop's BPM or corrector, in words",
       _fact(lambda stop: stop.named_device),
       note="It has the form `BPM 44`. If the matrix file names the device, that name follows in "
            "brackets."),
    Pv("TRIP:ADVICE", TEXT, "What to check, and how to recover", _fact(lambda stop: stop.advice),
       text_bytes=ADVICE_BYTES,
       note="After the first thing to check, it has a line for each likely reason."),
    _trace("TRIP:TRACE:TIME", "Time axis of the stop's traces", "time_ms", "trace", "ms",
           "The stop is at 0, and later times are positive."),
    _trace("TRIP:TRACE:ORBIT", "Trace of one BPM's distance from REF", "orbit_um", "trace", "um",
           "If there are more samples than points, the trace keeps the samples' extremes."),
    Pv("TRIP:TRACE:BPM", LONG, "The BPM in TRIP:TRACE:ORBIT", lambda s: known(_traces(s).bpm) + 1,
       note="It is the BPM that the stop names, or else the one that moved the furthest."),
    _trace("TRIP:TRACE:CURRENT", "Trace of one corrector's loop current",
           "current_ma", "trace", "mA",
           "It is INVALID unless the stream carries the correctors' values."),
    Pv("TRIP:TRACE:COR", LONG, "The corrector in TRIP:TRACE:CURRENT",
       lambda s: known(_traces(s).corrector) + 1,
       note="It is the corrector that the stop names, or else the one whose current moved the "
            "furthest."),
    _trace("TRIP:ORBIT:BEFORE", "Orbit minus REF, before the stop", "before_um", "bpms", "um",
           "It is the mean over the 50 ms before the traces begin."),
    _trace("TRIP:ORBIT:AT", "Orbit minus REF, at the stop", "at_um", "bpms", "um", ""),
    _trace("TRIP:ORBIT:AFTER", "Orbit minus REF, after the stop", "after_um", "bpms", "um",
           "It is the mean over the last 50 ms of the post-mortem."),
], introduction=(
    "A stop is a trip, or an opening of the loop that no operator asked for. These PVs keep their "
    "values until the next stop, even after `RESET`. The traces and the orbits are INVALID unless "
    "a post-mortem file holds the stop. See [how to recover from a "
    "trip](../how-to/recover-from-a-trip.md)."
))
# fmt: on

GROUPS = (TRIP,)
