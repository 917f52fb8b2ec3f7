"""The panel in PyDM. Needs the optional pydm and a Qt binding."""

import os
import signal
import sys
import time
from collections.abc import Sequence
from typing import Any

from fofb_service.errors import FofbError

from ..table import Kind
from . import layout
from .layout import PVS, full_name
from .widgets import Control, Plot, Widget

try:
    import epics.ca
    import epicscorelibs  # noqa: F401  # pyepics then takes its libca, which needs no caRepeater
    from pydm import PyDMApplication, widgets
    from pydm.widgets.display_format import DisplayFormat
    from qtpy import QtCore, QtGui, QtWidgets
except ImportError as error:
    raise FofbError(f'the panel needs the package\'s "panel" extra ({error})') from error

CONNECT_S = 2.0  # after this the panel opens anyway, and connects when the IOC appears

# PyDM sets alarmSeverity to 0 to 3, or to 4 while disconnected.
STYLE = """
QWidget { font-size: 13px }
QLabel[heading="true"] { font-size: 16px; font-weight: bold }
PyDMLabel { background: #f7f7f7; border: 1px solid #ddd; color: black; padding-left: 2px }
PyDMLabel[alarmSeverity="1"] { background: #ffe9a8 }
PyDMLabel[alarmSeverity="2"] { background: #ffb3a7 }
PyDMLabel[alarmSeverity="3"] { background: #eee3f2; color: #999 }
PyDMLabel[alarmSeverity="4"] { background: white; color: #999; border: 1px dashed #999 }
"""


def make_application() -> Any:
    if not any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise FofbError("the panel needs a screen, but DISPLAY is not set")
    return PyDMApplication(command_line_args=sys.argv[:1], use_main_window=False)


def show_panel(prefix: str, planes: Sequence[str]) -> int:
    application = make_application()
    panel = build_panel(prefix, planes)
    panel.show()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Qt's loop would swallow Ctrl-C
    return int(application.exec_())


def build_panel(prefix: str, planes: Sequence[str]) -> Any:
    """Each widget with a PV is named for its kind and that PV, as in `entry Y:MU`."""
    _connect_ahead(prefix, planes)
    panel = QtWidgets.QWidget()
    panel.setFixedSize(layout.WIDTH, layout.HEIGHT)
    _fill(panel, layout.HEADER, prefix, "")
    tabs = QtWidgets.QTabWidget(panel)
    tabs.setGeometry(*layout.TABS)
    for title, plane, items in layout.tabs(planes):
        tabs.addTab(page := QtWidgets.QWidget(), title)
        _fill(page, items, prefix, plane)
    window = QtWidgets.QScrollArea()  # for a small screen
    window.setWidget(panel)
    window.setWindowTitle(f"Fast orbit feedback: {prefix}")
    window.setStyleSheet(STYLE)
    window.resize(layout.WIDTH + 4, layout.HEIGHT + 4)
    return window


def _connect_ahead(prefix: str, planes: Sequence[str]) -> None:
    """If a PV connects just as PyDM 1.29 attaches its widget, the widget can stay dead for good.

    PyDM takes its channels from pyepics' cache, so they are connected here first.
    """
    names = {
        full_name(prefix, plane, pv)
        for _, plane, items in layout.tabs(planes)
        for item in layout.HEADER + items
        for pv in item.pvs
    }
    channels = [epics.ca.create_channel(name) for name in names]
    deadline = time.monotonic() + CONNECT_S
    while not all(map(epics.ca.isConnected, channels)) and time.monotonic() < deadline:
        time.sleep(0.01)


def _fill(parent: Any, items: list[Widget], prefix: str, plane: str) -> None:
    for item in items:
        if isinstance(item, Plot):
            widget = _plot(parent, item, prefix, plane)
            widget.setObjectName(f"plot {full_name('', plane, item.traces[-1].pv)}")
        elif item.pv:
            widget = _control(parent, item, f"ca://{full_name(prefix, plane, item.pv)}")
            widget.setObjectName(f"{item.text or item.kind} {full_name('', plane, item.pv)}")
        else:
            widget = QtWidgets.QLabel(item.text, parent)
            widget.setProperty("heading", item.kind == "heading")
        widget.setGeometry(*item.box)


def _control(parent: Any, control: Control, channel: str) -> Any:
    pv = PVS[control.pv]
    if control.kind == "button":
        widget = widgets.PyDMPushButton(
            parent, label=control.text, pressValue=control.value, init_channel=channel
        )
        if question := layout.CONFIRMATIONS.get(control.pv):
            widget.showConfirmDialog, widget.confirmMessage = True, question
    elif control.kind == "choice":
        widget = widgets.PyDMEnumComboBox(parent, channel)
    else:
        widget = (widgets.PyDMLineEdit if control.kind == "entry" else widgets.PyDMLabel)(
            parent, channel
        )
        widget.showUnits = bool(pv.units)
        if pv.kind is Kind.TEXT:
            widget.displayFormat = DisplayFormat.String
    if control.kind == "readback":
        widget.setTextFormat(QtCore.Qt.PlainText)  # names and messages are never markup
        if control.wraps:
            widget.setWordWrap(True)
            widget.setAlignment(QtCore.Qt.AlignTop)
    widget.alarmSensitiveBorder = False
    widget.setToolTip(pv.description)
    return widget


def _plot(parent: Any, plot: Plot, prefix: str, plane: str) -> Any:
    widget = widgets.PyDMWaveformPlot(parent, background="white")
    for trace in plot.traces:
        widget.addChannel(
            y_channel=f"ca://{full_name(prefix, plane, trace.pv)}",
            x_channel=f"ca://{full_name(prefix, plane, plot.x_pv)}",
            name=trace.name,
            color=QtGui.QColor(*trace.colour),
            yAxisName="y",
        )
    item = widget.getPlotItem()
    # The key is in the title, where it hides no data.
    key = [f'<b style="color: rgb{t.colour}">&mdash; {t.name}</b>' for t in plot.traces]
    item.setTitle(" &nbsp; ".join([plot.title, *key * (len(key) > 1)]), color="k", size="10pt")
    for name, title in [("bottom", plot.x_title), ("y", plot.y_title)]:
        axis = item.getAxis(name)
        axis.enableAutoSIPrefix(False)
        axis.setPen("#444")
        axis.setTextPen("k")
        axis.setLabel(title, **{"font-size": "12px"})
        axis.setTickFont(QtGui.QFont(parent.font().family(), 8))
        axis.logTickStrings = _log_labels
        axis.setGrid(40)
    item.getAxis("bottom").setLogMode(plot.log_x)
    item.getAxis("y").setLogMode(plot.log_y)
    for curve in widget._curves:
        curve.setLogMode(plot.log_x, plot.log_y)
    return widget


def _log_labels(exponents: list[float], scale: float, spacing: float | None) -> list[str]:
    """Only 1, 2 and 5 of each decade, as labels for the rest would overlap."""
    labels = [f"{10**exponent * scale:.4g}" for exponent in exponents]
    return [text if f"{float(text):.1e}"[:3] in ("1.0", "2.0", "5.0") else "" for text in labels]
