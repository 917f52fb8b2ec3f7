"""The PVs of the stream, and the frequency axes."""

import time

from fofb_service.analysis import curve_frequencies

from .kinds import Group, Kind, Pv
from .scope import Scope

DOUBLE = Kind.DOUBLE


def _counter(name: str, description: str, archive_s: float | None) -> Pv:
    """Return a counter's PV. It is a double, as a 32-bit count of frames would wrap within days."""
    return Pv(
        f"STREAM:{name.upper()}",
        DOUBLE,
        description,
        lambda s: getattr(s.monitoring.monitor.client.continuity, name),
        archive_s=archive_s,
    )


def _rate(scope: Scope) -> float | None:
    monitor = scope.monitoring.monitor
    return None if monitor.fault else monitor.rate_hz


# fmt: off
AXES = Group("Frequency axes", version=lambda s: s.monitoring.monitor.rate_hz, pvs=[
    Pv("FREQ", DOUBLE, "Frequency axis of the spectra", lambda s: s.monitoring.monitor.frequency,
       length="bins", units="Hz", precision=2,
       note="The frequencies follow the measured rate in `STREAM:RATE`."),
    Pv("FREQ:LOG", DOUBLE, "Frequency axis of log-binned spectra", lambda s: s.log_bins.frequency,
       length="log_bins", units="Hz", precision=2, archive_s=60,
       note="Its bins are spaced logarithmically, so that a spectrum is small enough to archive."),
    Pv("FREQ:CURVE", DOUBLE, "Frequency axis of the design's curves",
       lambda s: curve_frequencies(s.monitoring.config.sample_rate_hz),
       length="curve", units="Hz", precision=2),
])

STREAM = Group("The FA archiver's stream", version=lambda s: int(4 * time.monotonic()), pvs=[
    _counter("frames", "Frames received since the IOC started", None),
    _counter("lost", "Frames missed since the IOC started", 1),
    _counter("gaps", "Number of breaks in the stream", 1),
    _counter("repeats", "Times the frame counter did not advance", 1),
    Pv("STREAM:RATE", DOUBLE, "Frames received in a second", _rate,
       units="Hz", precision=1, archive_s=60,
       note="This is the FA archiver's own estimate, after `stream.decimation`. The IOC holds the "
            "value steady while that estimate wanders."),
], introduction=(
    "The stream is the FA archiver's feed of readings. A frame is one sample of every device."
))
# fmt: on

GROUPS = (AXES, STREAM)
