"""The PyDM panel's plots. PyDM's own cannot leave out points by another PV, or show a gap."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph  # type: ignore[import-untyped]
from pydm.widgets.channel import PyDMChannel
from qtpy import QtCore, QtGui, QtWidgets

from fofb_service.arrays import Floats

from ..table import Severity
from .ranges import Range
from .widgets import STALE, STRIP_MINUTES, Plot, Trace

REDRAW_MS = 250
STRIP_STEP_S = 1.0


class Followed(QtCore.QObject):  # type: ignore[misc]
    """A PV's latest value, for the widgets that depend on more than one."""

    changed = QtCore.Signal()

    def __init__(self, address: str, parent: Any) -> None:
        super().__init__(parent)
        self.value: Any = None
        self._connected, self._severity = False, int(Severity.INVALID)
        self._channel = PyDMChannel(address, self._on_connection, self._on_value, self._on_severity)
        self._channel.connect()

    @property
    def valid(self) -> bool:
        return self._connected and self._severity < Severity.INVALID and self.value is not None

    def _on_connection(self, connected: bool) -> None:
        self._connected = connected
        self.changed.emit()

    def _on_value(self, value: Any) -> None:
        self.value = value
        self.changed.emit()

    def _on_severity(self, severity: int) -> None:
        self._severity = severity
        self.changed.emit()


class LivePlot(pyqtgraph.PlotWidget):  # type: ignore[misc]
    """A plot that is drawn only while it is visible. `drawn` has each trace's points, by name."""

    def __init__(
        self, parent: Any, plot: Plot, follow: Callable[[str], Followed], ranges: dict[str, Range]
    ) -> None:
        super().__init__(parent, background="white", enableMenu=False)
        self._plot, self._ranges, self._outdated = plot, ranges, True
        self._pvs = {name: follow(name) for name in plot.names}
        self._strip: deque[list[float]] = deque(maxlen=round(60 * STRIP_MINUTES / STRIP_STEP_S))
        self.drawn: dict[str, tuple[Floats, Floats]] = {}
        self._set_title_and_axes()
        self._items = [self._item(trace) for trace in plot.traces]
        self.stale = QtWidgets.QLabel(STALE, parent, objectName="stale")
        self.stale.setAlignment(QtCore.Qt.AlignCenter)
        self.stale.setGeometry(*plot.stale_box)
        for followed in self._pvs.values():
            followed.changed.connect(self._mark_outdated)
        QtCore.QTimer(self, timeout=self._redraw).start(REDRAW_MS)
        if plot.x_pv is None:
            QtCore.QTimer(self, timeout=self._sample).start(round(1e3 * STRIP_STEP_S))

    def _set_title_and_axes(self) -> None:
        plot, item = self._plot, self.getPlotItem()
        # The key is in the title, where it hides no data.
        signs = {"line": "&mdash;", "bars": "&#9646;", "marks": "&times;"}
        key = [
            f'<b style="color: rgb{t.colour}">{signs[t.style]} {t.name}</b>' for t in plot.traces
        ]
        item.setTitle("&nbsp; ".join([plot.title, *key * (len(key) > 1)]), color="k", size="10pt")
        for name, title in [("bottom", plot.x_title), ("left", plot.y_title)]:
            axis = item.getAxis(name)
            axis.enableAutoSIPrefix(False)
            axis.setPen("#444")
            axis.setTextPen("k")
            axis.setLabel(title, **{"font-size": "12px"})
            axis.setTickFont(QtGui.QFont(self.font().family(), 8))
            axis.logTickStrings = _log_labels
            axis.setGrid(40)
        if plot.x_pv and plot.x_pv.endswith(":NUMBERS"):
            item.getAxis("bottom").tickStrings = _whole_labels
        item.setLogMode(plot.log_x, plot.log_y)
        if plot.x_pv is None:
            item.addLine(y=0, pen="#444")  # which the axis then always includes

    def _item(self, trace: Trace) -> Any:
        if trace.style == "bars":
            item = pyqtgraph.BarGraphItem(
                x=[], height=[], width=1, brush=trace.colour, pen=(0,) * 4
            )
        elif trace.style == "marks":
            symbol = {"symbol": "x", "symbolSize": 8, "symbolPen": None}
            item = pyqtgraph.PlotDataItem(pen=None, symbolBrush=trace.colour, **symbol)
        else:
            item = pyqtgraph.PlotDataItem(pen=trace.colour)
        self.addItem(item)
        return item

    def _pv(self, pv: str) -> Followed:
        return self._pvs[self._plot.name_of(pv)]

    def _mark_outdated(self) -> None:
        self._outdated = True

    def _sample(self) -> None:
        pvs = [self._pv(trace.pv) for trace in self._plot.traces]
        self._strip.append([time.monotonic(), *(pv.value if pv.valid else np.nan for pv in pvs)])
        self._mark_outdated()

    def _points(self, index: int) -> tuple[Floats, Floats]:
        """Return a trace's x and y, with NaN for each point that is not to be drawn."""
        plot, trace = self._plot, self._plot.traces[index]
        if plot.x_pv is None:
            samples = np.array(self._strip).reshape(-1, 1 + len(plot.traces))
            return (samples[:, 0] - time.monotonic()) / 60, samples[:, 1 + index]
        arrays = [self._pv(pv).value for pv in (plot.x_pv, trace.pv, *dict(trace.where))]
        hidden = plot.hides(trace) and not self._pv(trace.pv).valid
        # An IOC may restart with another ring, and its PVs then come one by one.
        if hidden or any(each is None or np.shape(each) != np.shape(arrays[0]) for each in arrays):
            return np.zeros(0), np.zeros(0)
        x, y, *flags = np.array(arrays, float).reshape(len(arrays), -1)
        shown = ((x > 0) | (not plot.log_x)) & ((y > 0) | (not plot.log_y))
        for values, (_, wanted) in zip(flags, trace.where, strict=True):
            shown &= values == wanted
        return x, np.where(shown, y * (trace.style != "marks"), np.nan)

    def _redraw(self) -> None:
        if not (self._outdated and self.isVisible()):
            return
        plot, was_empty = self._plot, self._is_empty if self.drawn else None
        self._outdated = False
        for index, (trace, item) in enumerate(zip(plot.traces, self._items, strict=True)):
            x, y = self._points(index)
            finite = np.isfinite(y)
            self.drawn[trace.name] = x[finite], y[finite]
            if trace.style == "bars":
                item.setOpts(x=x[finite], height=y[finite])
            elif plot.x_pv is None and finite.any():
                item.setData(x, y, connect="finite")  # with a gap wherever the PV was INVALID
            else:
                item.setData(x[finite], y[finite])
        self.stale.setVisible(not self._pv(plot.traces[-1].pv).valid)
        if self._is_empty != was_empty:  # or an operator's zoom would be undone at each update
            self._reset_axes()

    @property
    def _is_empty(self) -> bool:
        return not any(len(x) for x, _ in self.drawn.values())

    def _reset_axes(self) -> None:
        plot = self._plot
        if self._is_empty:
            x_pv, y_pv = plot.x_pv or "", plot.traces[-1].pv
            self.setXRange(*(np.log10(self._ranges[x_pv]) if plot.log_x else (0, 1)))
            self.setYRange(*(np.log10(self._ranges[y_pv]) if plot.log_y else (-1, 1)))
        else:
            self.enableAutoRange()
        if plot.x_pv is None:
            self.setXRange(-STRIP_MINUTES, 0)


def _whole_labels(values: list[float], scale: float, spacing: float | None) -> list[str]:
    """Label only the ticks that are a device's number."""
    return [f"{value:.0f}" if value >= 1 and value == round(value) else "" for value in values]


def _log_labels(exponents: list[float], scale: float, spacing: float | None) -> list[str]:
    """Label only 1, 2 and 5 of each decade, as labels for the rest would overlap."""
    labels = [f"{10**exponent * scale:.4g}" for exponent in exponents]
    return [text if f"{float(text):.1e}"[:3] in ("1.0", "2.0", "5.0") else "" for text in labels]
