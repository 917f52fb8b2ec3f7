"""The pictures of a trip's page. They number the devices, and leave users' names to the text."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...arrays import Floats
from ...postmortem import PostMortem, Signals
from ...postmortem.oscillation import Oscillation
from ..page import COLOURS, label, panels

GREY, ORANGE, BLUE, GREEN = COLOURS
PALE = "#c8c8c8"
ABOVE: dict[str, Any] = {"ncols": 5, "loc": "lower left", "bbox_to_anchor": (0, 1)}
"""The place of a legend that hides no data."""
NEIGHBOURS = 2
"""The number of devices on each side of the named one that are drawn beside it."""
BAND_POINTS = 1500
"""A band is thinned to about a picture's width in pixels, as filling it is slow."""
NEAR_LIMIT = 0.5
"""A limit is drawn only if the data reach this share of it. Otherwise it would flatten them."""
LEAST_SPAN = 0.01
"""The least height of an axis, in µm or mA, so that a still trace is drawn as a line."""


def orbit_label(record: PostMortem) -> str:
    return "Reading − REF (µm)" if record.circumstances else "Reading (µm)"


def overview(record: PostMortem) -> Figure:
    """Draw the orbit and the currents against time: the whole record, and a close view."""
    rows = [(record.orbit, "BPM", orbit_label(record))]
    if len(record.currents.devices):
        rows.append((record.currents, "corrector", "The loop's current (mA)"))
    figure, axes = panels(2, len(rows), sharex="col")
    figure.set_figheight(3.0 * len(rows))
    for row, (signals, kind, words) in enumerate(rows):
        column = record.foremost(signals)
        assert column is not None
        others = signals.values[:, np.setdiff1d(signals.used, [column])]
        for each, view in zip(axes[2 * row :], [slice(None), record.close_view], strict=False):
            time_ms = record.time_ms[view]
            if others.size:
                _band(each, time_ms, others[view], "the others' range")
            name = f"{kind} {signals.devices[column] + 1}"
            each.plot(time_ms, signals.values[view, column], color=ORANGE, lw=0.9, label=name)
            _mark_limits(each, *_limits(record, signals, column))
            _mark_stop(each, record)
            label(each, words, _time_label(record) * (row == len(rows) - 1))
            each.get_legend().remove()
            each.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes[2 * row].legend(fontsize="small", borderaxespad=0, frameon=False, **ABOVE)
    titles = "The whole record", "Its end" if record.frame is None else "Close to the stop"
    for each, title in zip(axes, titles, strict=False):
        each.set_title(title, pad=20)
    return figure


def neighbours(record: PostMortem, signals: Signals, column: int) -> Figure:
    """Draw one device and those beside it in the ring, each about its own level, on one scale."""
    kind, unit = ("BPM", "µm") if signals is record.orbit else ("Corrector", "mA")
    peers = np.union1d(signals.used, [column])
    around = np.flatnonzero(peers == column)[0] + np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
    columns = peers if len(peers) <= len(around) else peers[around % len(peers)]
    view = record.close_view
    # What the stop itself does to the beam would often dwarf the fault, so it sets no scale.
    leading = signals.values[view.start : record.last + 1, columns]
    levels = np.median(leading[: len(leading) // 4 + 1], axis=0)
    low, high = (leading - levels).min(), (leading - levels).max()
    margin = max(0.12 * (high - low), LEAST_SPAN)
    figure, axes = panels(1, len(columns), sharex=True, sharey=True)
    figure.set_figheight(0.7 + 0.85 * len(columns))
    for each, shown, level in zip(axes, columns, levels, strict=True):
        colour = ORANGE if shown == column else GREY
        each.plot(record.time_ms[view], signals.values[view, shown] - level, color=colour, lw=0.9)
        _mark_stop(each, record)
        label(each, "", "")
        each.set_ylabel(f"{kind}\n{signals.devices[shown] + 1}", color=colour)
        each.set_ylim(low - margin, high + margin)
    axes[-1].set_xlabel(_time_label(record))
    figure.supylabel(f"Change ({unit})", fontsize="medium")
    return figure


def ring(record: PostMortem) -> Figure:
    """Draw the orbit round the ring before, at and after the stop, and the currents' share."""
    orbit, steered = record.orbit, steered_um(record)
    figure, axes = panels(1, 1 if steered is None else 2, sharex=True)
    figure.set_figheight(3.2 if steered is None else 5.2)
    numbers = orbit.devices[orbit.used] + 1
    curves = [
        ("after", record.after(orbit), BLUE),
        ("before", record.before(orbit), GREY),
        (
            "at the end" if record.frame is None else "at the stop",
            orbit.values[record.last],
            ORANGE,
        ),
    ]
    for name, values, colour in curves:
        if values is not None:
            axes[0].plot(numbers, values[orbit.used], ".-", color=colour, lw=0.8, ms=4, label=name)
    _mark_limits(axes[0], *_limits(record, orbit, 0))
    if steered is not None:
        axes[1].plot(numbers, steered[numbers - 1], ".-", color=GREEN, lw=0.8, ms=4)
        label(axes[1], "The currents' effect (µm)", "")
    stop = record.stop
    for each in axes:
        if stop.cause.device_kind == "BPM" and (column := orbit.column(stop.device)) is not None:
            number = orbit.devices[column] + 1
            each.axvline(number, color=PALE, lw=7, zorder=0, label=stop.numbered_device)
    label(axes[0], orbit_label(record), "", frameon=False, **ABOVE)
    axes[-1].set_xlabel("BPM")
    axes[-1].set_xlim(numbers[0] - 1, numbers[-1] + 1)
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def steered_um(record: PostMortem) -> Floats | None:
    """Return how far the currents' change from `before` to the stop moved every BPM, by the matrix.

    It is None unless the file has the matrix, and every corrector that the loop used.
    """
    known, currents = record.circumstances, record.currents
    if not known or record.response is None:
        return None
    if not np.isin(known.slow + known.fast, currents.devices + 1).all():
        return None
    change_ma = currents.values[max(record.last - 1, 0)] - record.before(currents)
    return np.asarray(record.response[:, currents.devices] @ change_ma)


def oscillation(record: PostMortem, found: Oscillation, shares: Floats | None) -> Figure:
    """Draw an oscillation's amplitude against time, its shape, and its `shares` of the modes."""
    figure, axes = panels(2 if shares is None else 3)
    figure.set_figheight(3.2)
    amplitude = found.amplitude_um
    quiet = np.flatnonzero(amplitude < 0.02 * amplitude.max())
    rise = len(amplitude) - (quiet[-1] if len(quiet) else 0)
    view = slice(-min(2 * rise, len(amplitude)), None)
    axes[0].semilogy(record.time_ms[: record.last + 1][view], amplitude[view], color=ORANGE)
    axes[0].set_ylim(amplitude.max() / 1000, 2 * amplitude.max())
    label(axes[0], "Amplitude (µm)", _time_label(record), f"At {found.hz:.3g} Hz")
    numbers = record.orbit.devices[record.orbit.used] + 1
    axes[1].plot(numbers, found.pattern, ".-", color=ORANGE, lw=0.8, ms=4)
    label(axes[1], "Share of the largest", "BPM", "Its shape")
    if shares is not None:
        modes = np.arange(1, len(shares) + 1)
        axes[2].vlines(modes, 0, 100 * shares, color=BLUE, lw=2)
        label(axes[2], "Share of its power (%)", "Mode", "Its modes")
        axes[2].set(xlim=(-0.02 * len(modes), 1.02 * len(modes) + 1), ylim=(0, None))
    figure.get_layout_engine().set(wspace=0.06)  # type: ignore[union-attr, call-arg]
    for each in axes[1:]:
        each.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def _time_label(record: PostMortem) -> str:
    return f"Time from the {'end' if record.frame is None else 'stop'} (ms)"


def _band(axes: Any, time_ms: Floats, values: Floats, name: str) -> None:
    starts = np.arange(0, len(time_ms), max(len(time_ms) // BAND_POINTS, 1))
    low = np.minimum.reduceat(values.min(axis=1), starts)
    high = np.maximum.reduceat(values.max(axis=1), starts)
    axes.fill_between(time_ms[starts], low, high, color=PALE, lw=0.5, label=name)


def _limits(record: PostMortem, signals: Signals, column: int) -> tuple[list[float], str]:
    """Return the two values at which this device trips the loop, if known, and their key."""
    if not (known := record.circumstances):
        return [], ""
    if signals is record.orbit:
        return [-known.trip_nm / 1e3, known.trip_nm / 1e3], "trip_um"
    device = signals.devices[column]
    limit, setpoint = known.corrector_limit_ua[device], known.setpoints_ua[device]
    return [(-limit - setpoint) / 1e3, (limit - setpoint) / 1e3], "its limit"


def _mark_limits(axes: Any, limits: list[float], name: str) -> None:
    reach = np.abs(axes.get_ylim()).max()
    for limit in limits:
        if reach >= NEAR_LIMIT * abs(limit):
            axes.axhline(limit, color=GREY, lw=0.8, ls=":", label=name)
            name = ""


def _mark_stop(axes: Any, record: PostMortem) -> None:
    if record.frame is not None:
        axes.axvline(0, color="black", lw=0.8, ls="--")
