"""The facts that a report knows of a period, and its figures as JSON."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ...config import Config, Plane
from .coverage import Coverage
from .hand_over import HandOver
from .lines import ArchivedSpectra, NewLines
from .loop import Alarm, GainsLoaded, Outage
from .spans import Spans
from .trends import Trend


@dataclass(frozen=True)
class BeamlineTrends:
    limit_percent: float
    fraction: Trend | None
    position: Trend | None
    angle: Trend | None

    @property
    def exceeded(self) -> bool:
        return self.fraction is not None and self.fraction.worst >= self.limit_percent


@dataclass(frozen=True)
class PlaneShift:
    states: dict[str, Spans]
    """The time in each of STATE's states, and the rest of the period as `Unknown`."""
    closed_with_beam: float | None
    """The share of the time with beam, and with the state known, for which the loop was closed."""
    outages: list[Outage]
    loads: list[GainsLoaded]
    motion: dict[str, Trend | None]
    """The trends of the beam's motion in µm, for the bands `low`, `mid` and `high`, and for `all`
    up to the cut-off."""
    orbit_error: Trend | None
    spectra: ArchivedSpectra | None
    new_lines: NewLines | None
    beamlines: dict[str, BeamlineTrends]


@dataclass(frozen=True)
class Shift:
    config: Config
    archiver: str
    coverage: Coverage
    patience_s: float
    """The time for which a spectrum may stand for the beam."""
    planes: dict[Plane, PlaneShift]
    alarms: list[Alarm]
    lacks: dict[str, str]
    """The reason why each PV, or the store, gave nothing."""
    hand_over: HandOver
    unplaced_restarts: Spans
    """The spans within which the archiver restarted, but left a gap too short to be found."""

    @property
    def post_mortems(self) -> list[Path]:
        outages = (outage for plane in self.planes.values() for outage in plane.outages)
        return [file for outage in outages for file in outage.post_mortems if file]

    def figures(self) -> dict[str, Any]:
        """Return the figures for JSON.

        Times are in Unix seconds, and a figure that the archive cannot give is None.
        """
        coverage, period = self.coverage, self.coverage.period
        return {
            "from": period.start,
            "to": period.end,
            "gaps": [gap._asdict() for gap in coverage.gaps],
            "unplaced_restarts": _spans(self.unplaced_restarts),
            "hand_over": asdict(self.hand_over),
            "no_beam": _spans(coverage.no_beam),
            "excited": _spans(coverage.excited),
            "alarms": [asdict(alarm) for alarm in self.alarms],
            "lacks": self.lacks,
            **{name: _plane(plane, period.seconds) for name, plane in self.planes.items()},
        }


def _plane(plane: PlaneShift, seconds: float) -> dict[str, Any]:
    return {
        "shares": {state.lower(): when.seconds / seconds for state, when in plane.states.items()},
        "closed_with_beam": plane.closed_with_beam,
        "outages": [_outage(outage) for outage in plane.outages],
        "loads": [asdict(load) for load in plane.loads],
        "motion_um": {band: _trend(trend) for band, trend in plane.motion.items()},
        "orbit_error_um": _trend(plane.orbit_error),
        "new_lines": plane.new_lines and [asdict(line) for line in plane.new_lines.lines],
        "beamlines": {
            name: {
                "limit_percent": each.limit_percent,
                "share_over": each.fraction and each.fraction.share_from(each.limit_percent),
                "fraction_percent": _trend(each.fraction),
                "position_um": _trend(each.position),
                "angle_urad": _trend(each.angle),
            }
            for name, each in plane.beamlines.items()
        },
    }


def _outage(outage: Outage) -> dict[str, Any]:
    return asdict(outage) | {"post_mortems": [file and str(file) for file in outage.post_mortems]}


def _spans(spans: Spans) -> list[dict[str, float]]:
    return [{"start": start, "end": end} for start, end in spans]


def _trend(trend: Trend | None) -> dict[str, float] | None:
    keys = "mean", "worst", "worst_time", "seconds"
    return {key: getattr(trend, key) for key in keys} if trend else None
