"""The shift report's pictures. All share one time axis, on which no line crosses a gap."""

from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...config import Plane
from ...config.service import MonitorConfig
from ..page import COLOURS, Picture, picture
from .coverage import Coverage
from .shift import PlaneShift, Shift
from .spans import Spans
from .trends import Trend

GAP: dict[str, Any] = {"facecolor": "white", "edgecolor": "#777777", "hatch": "////"}
STATE_STYLES: dict[str, dict[str, Any]] = {
    "Closed": {"color": "#009e73"},
    "Open": {"color": "#f0e442"},
    "Held": {"color": "#56b4e9"},
    "Tripped": {"color": "#d55e00"},
    "Offline": {"color": "#4d4d4d"},
    "Unknown": GAP,
}
NO_BEAM: dict[str, Any] = {"color": "#d0d0d0"}
EXCITED: dict[str, Any] = {"color": "#e6bcd3"}
NOT_CLOSED: dict[str, Any] = {"color": "#fbf6c0"}
# For ticks that are years, months, days, hours, minutes or seconds apart.
TICKS = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"],
    "zero_formats": ["%Y", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"],
    "show_offset": False,
}
LEFT, RIGHT = 0.08, 0.8  # of a picture's width, so that the time axes line up down the page


def band_names(monitor: MonitorConfig) -> dict[str, str]:
    low, high = (min(hz, monitor.cutoff_hz) for hz in monitor.bands_hz)
    top = monitor.cutoff_hz
    return {
        "all": f"up to {top:g} Hz",
        "low": f"up to {low:g} Hz",
        "mid": f"{low:g} to {high:g} Hz",
        "high": f"{high:g} to {top:g} Hz",
    }


def timeline(shift: Shift) -> Picture:
    coverage = shift.coverage
    figure, (axes,) = _rows(coverage, [1.6])
    rows = {
        name.upper(): {state: (plane.states[state], STATE_STYLES[state]) for state in STATE_STYLES}
        for name, plane in shift.planes.items()
    }
    rows["Left out"] = {
        "No beam": (coverage.no_beam, NO_BEAM),
        "Excited": (coverage.excited, EXCITED),
        "Unknown": (coverage.missing, GAP),
    }
    legend: dict[str, Any] = {}
    for row, parts in enumerate(rows.values()):
        for name, (spans, style) in parts.items():
            if spans:  # its edge keeps the shortest in sight
                axes.broken_barh(_bars(spans), (row - 0.25, 0.6), linewidth=0.8, **style)
                legend[name] = Patch(**style)
    for row, plane in enumerate(shift.planes.values()):
        if times := [load.time for load in plane.loads]:
            (legend["Load"],) = axes.plot(_days(times), [row - 0.35] * len(times), "kv")
    axes.set(yticks=range(len(rows)), yticklabels=list(rows), ylim=(len(rows) - 0.5, -0.6))
    _legend(axes, legend)
    return picture(figure, "The loops' states", "Brief states are drawn wider than they were.")


def plane_picture(shift: Shift, name: Plane) -> Picture:
    plane, coverage = shift.planes[name], shift.coverage
    figure, (bands, orbit, spectra) = _rows(coverage, [2.2, 1.5, 2.8])
    curves = {words: plane.motion[band] for band, words in band_names(shift.config.monitor).items()}
    _legend(bands, _draw_trends(bands, coverage, plane, curves, "Motion (µm)"))
    _draw_trends(orbit, coverage, plane, {"": plane.orbit_error}, "Orbit's error (µm)")
    _draw_spectra(spectra, shift, plane)
    return picture(
        figure,
        f"The beam in {name.upper()}",
        "The mean integrated motion of the controlled BPMs, their RMS distance from the reference, "
        "and their RMS spectrum. A blank is a time that is left out, or that had no valid spectra.",
    )


def beamlines_picture(shift: Shift) -> Picture:
    figure, rows = _rows(shift.coverage, [2.1] * len(shift.planes))
    for axes, (name, plane) in zip(rows, shift.planes.items(), strict=True):
        nearness = {
            key: each.fraction.worst / each.limit_percent
            for key, each in plane.beamlines.items()
            if each.fraction
        }
        nearest = sorted(sorted(nearness, key=nearness.__getitem__)[-len(COLOURS) :])
        curves = {key: plane.beamlines[key].fraction for key in nearest}
        legend = _draw_trends(
            axes, shift.coverage, plane, curves, f"{name.upper()} (% of the beam)"
        )
        limits = {plane.beamlines[key].limit_percent for key in nearest}
        for key, colour in zip(nearest, COLOURS, strict=False):
            limit = plane.beamlines[key].limit_percent
            axes.axhline(limit, color=colour if len(limits) > 1 else "k", linestyle="--")
            legend["Limit"] = Line2D([], [], color="k", linestyle="--")
        axes.set_ylim(top=max([axes.get_ylim()[1], *(1.1 * limit for limit in limits)]))
        _legend(axes, legend)
    return picture(
        figure,
        "The beamlines that came nearest to their limits",
        "The motion at the source, as a share of the beam's size or divergence, whichever is more.",
    )


def _draw_trends(
    axes: Any, coverage: Coverage, plane: PlaneShift, curves: dict[str, Trend | None], y: str
) -> dict[str, Any]:
    """Draw the trends, and return the legend's entries."""
    instants, legend = coverage.period.instants, dict[str, Any]()
    breaks = np.array([end for _, end in coverage.counted])  # even where no instant falls in them
    places = np.searchsorted(instants, breaks)
    days = _days(np.insert(instants, places, breaks))
    for (name, trend), colour in zip(curves.items(), COLOURS, strict=False):
        if trend:
            values = np.insert(trend.values, places, np.nan)
            (legend[name],) = axes.plot(days, values, color=colour, linewidth=1)
            axes.plot(_days(trend.worst_time), trend.worst, "o", color=colour, markersize=3)
    if legend:
        legend["Worst"] = Line2D([], [], color="k", marker="o", markersize=3, linestyle="")
    else:
        _say_empty(axes)
    axes.set(ylabel=y, ylim=(0, 1.08 * axes.dataLim.y1 if legend and axes.dataLim.y1 else 1))
    axes.grid(alpha=0.3)
    not_closed = coverage.period.span - plane.states["Closed"] - plane.states["Unknown"]
    for name, spans, style in [
        ("Loop not closed", not_closed, NOT_CLOSED),
        ("No beam", coverage.no_beam, NO_BEAM),
        ("Excited", coverage.excited, EXCITED),
        ("Gap", coverage.missing, GAP),
    ]:
        if spans:
            _shade(axes, spans, style)
            legend[name] = Patch(**style)
    return legend


def _draw_spectra(axes: Any, shift: Shift, plane: PlaneShift) -> None:
    coverage, spectra = shift.coverage, plane.spectra
    instants = coverage.period.instants
    axes.set_ylabel("Frequency (Hz)")
    _shade(axes, coverage.missing, GAP)
    if spectra is None:
        return _say_empty(axes)
    rows = np.searchsorted(spectra.times, instants) - 1
    starts = np.array([-np.inf, *(gap.end for gap in coverage.gaps)])
    oldest = np.maximum(instants - shift.patience_s, starts[np.searchsorted(starts, instants) - 1])
    taken = spectra.times[rows]
    fresh = (rows >= 0) & (taken >= oldest) & ~coverage.left_out.hold(taken)
    shown = fresh & coverage.counted.hold(instants)
    asd = np.where(shown[:, None] & (spectra.asd[rows] > 0), spectra.asd[rows], np.nan)
    if np.isnan(asd).all():
        return _say_empty(axes)
    low, high = np.nanpercentile(asd, [1, 99.9])
    edges = _days(np.append(2 * instants[0] - instants[1], instants))
    norm = LogNorm(low, max(high, 10 * low))
    mesh = axes.pcolormesh(edges, spectra.edges_hz, asd.T, norm=norm, cmap="magma", zorder=0)
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    for line in plane.new_lines.lines if plane.new_lines else []:
        axes.annotate(
            "new",
            (_days(line.first_seen), line.hz or np.mean(line.between_hz)),
            (-45, 0),
            textcoords="offset points",
            va="center",
            bbox={"boxstyle": "round,pad=0.15", "color": "white"},
            arrowprops={"arrowstyle": "-|>", "color": "white"},
        )
    axes.figure.colorbar(mesh, axes.inset_axes((1.02, 0, 0.025, 1)), label="ASD (µm/√Hz)")
    return None


def _rows(coverage: Coverage, inches: list[float]) -> tuple[Figure, list[Any]]:
    """Return a figure with axes of these heights, one above the other."""
    period, height = coverage.period, sum(inches) + 0.45
    figure = Figure(figsize=(10, height))
    figure.subplots_adjust(LEFT, 0.35 / height, RIGHT, 1 - 0.1 / height, hspace=0.08)
    grid = figure.subplots(len(inches), sharex=True, squeeze=False, height_ratios=inches)
    rows: list[Any] = list(grid.flat)
    dates: Any = matplotlib.dates  # which has no types
    locator = dates.AutoDateLocator(period.zone, minticks=3, maxticks=8)
    rows[-1].xaxis.set_major_locator(locator)
    rows[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, period.zone, **TICKS))
    rows[-1].set_xlim(_days([period.start, period.end]))
    return figure, rows


def _days(instants: ArrayLike) -> Floats:
    """Convert Unix seconds to Matplotlib's dates, which are days since 1970."""
    return np.asarray(np.asarray(instants) / 86_400)


def _bars(spans: Spans) -> list[tuple[Floats, Floats]]:
    return [(_days(start), _days(end - start)) for start, end in spans]


def _shade(axes: Any, spans: Spans, style: dict[str, Any]) -> None:
    whole_height = axes.get_xaxis_transform()
    axes.broken_barh(_bars(spans), (0, 1), transform=whole_height, linewidth=0.5, **style)


def _legend(axes: Any, entries: dict[str, Any]) -> None:
    if entries:
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
        axes.legend(entries.values(), list(entries), fontsize="small", frameon=False, **place)


def _say_empty(axes: Any) -> None:
    box = {"color": "white"}
    axes.text(0.5, 0.5, "Nothing to show", transform=axes.transAxes, ha="center", bbox=box)
    axes.set_yticks([])
