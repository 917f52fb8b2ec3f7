"""The panel in PyDM. Needs the optional pydm and a Qt binding."""

import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache
from itertools import chain
from typing import Any

from fofb_service.config import Config
from fofb_service.errors import FofbError

from ..channel_access.dbr import text_of
from ..table import Kind
from . import layout
from .ranges import Range, log_ranges
from .widgets import STALE_COLOUR, STATE_COLOURS, Control, Plot, Widgets

try:
    import epics.ca
    import epicscorelibs  # noqa: F401  # pyepics then takes its libca, which needs no caRepeater
    from pydm import PyDMApplication, widgets
    from pydm.widgets.display_format import DisplayFormat
    from qtpy import QtCore, QtWidgets

    from .pydm_plots import Followed, LivePlot
except ImportError as error:
    raise FofbError(f'the panel needs the package\'s "panel" extra ({error})') from error

CONNECT_S = 2.0  # after this the panel opens anyway, and connects when the IOC appears

# PyDM sets alarmSeverity to 0 to 3, or to 4 while disconnected.
STYLE = (
    """
QWidget { font-size: 13px }
QLabel[heading="true"] { font-size: 16px; font-weight: bold }
PyDMLabel { background: #f7f7f7; border: 1px solid #ddd; color: black; padding-left: 2px }
PyDMLabel[alarmSeverity="1"] { background: #ffe9a8 }
PyDMLabel[alarmSeverity="2"] { background: #ffb3a7 }
PyDMLabel[alarmSeverity="3"] { background: #eee3f2; color: #999 }
PyDMLabel[alarmSeverity="4"] { background: white; color: #999; border: 1px dashed #999 }
"""
    + f"QLabel#stale {{ background: rgb{STALE_COLOUR} }}"
)


def make_application() -> Any:
    if not any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise FofbError("the panel needs a screen, but DISPLAY is not set")
    return PyDMApplication(command_line_args=sys.argv[:1], use_main_window=False)


def show_panel(config: Config) -> int:
    application = make_application()
    panel = build_panel(config)
    panel.show()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Qt's loop would swallow Ctrl-C
    return int(application.exec_())


def build_panel(config: Config) -> Any:
    """Build the PyDM panel.

    Each widget with a PV is named for its kind and that PV, as in `entry Y:MU`.
    """
    header, pages = layout.header(config), layout.tabs(config)
    names = {name for item in chain(header, *pages.values()) for name in item.names}
    _connect_ahead({config.prefix + name for name in names})
    panel, prefix = QtWidgets.QWidget(), f"ca://{config.prefix}"
    panel.setFixedSize(layout.WIDTH, layout.HEIGHT)
    follow = cache(lambda name: Followed(prefix + name, panel))
    ranges = log_ranges(config)
    _fill(panel, header, prefix, follow, ranges)
    tabs = QtWidgets.QTabWidget(panel)
    tabs.setGeometry(*layout.TABS)
    for title, items in pages.items():
        tabs.addTab(page := QtWidgets.QWidget(), title)
        _fill(page, items, prefix, follow, ranges)
    window = QtWidgets.QScrollArea()  # for a small screen
    window.setWidget(panel)
    window.setWindowTitle(f"Fast orbit feedback: {config.prefix}")
    window.setStyleSheet(STYLE)
    window.resize(layout.WIDTH + 4, layout.HEIGHT + 4)
    return window


def _connect_ahead(names: set[str]) -> None:
    """Connect the PVs before their widgets are made. If a PV connects just as PyDM 1.29 attaches
    its widget, the widget can stay dead for good.

    PyDM takes its channels from pyepics' cache, so they are connected here first.
    """
    channels = [epics.ca.create_channel(name) for name in names]
    deadline = time.monotonic() + CONNECT_S
    while not all(map(epics.ca.isConnected, channels)) and time.monotonic() < deadline:
        time.sleep(0.01)


class _DisabledWhileBusy:
    """A mixin that disables a writing PyDM widget while any PV in `busy` has a text."""

    busy: Sequence[Followed] = ()

    def check_enable_state(self: Any) -> None:
        super().check_enable_state()  # type: ignore[misc]
        if any(pv.valid and pv.value for pv in self.busy):
            self.setEnabled(False)


class _ConfirmsWrites:
    """A mixin that makes a PyDM widget ask before it writes.

    `question` holds the PV with the question's words, and the words to use while that PV is
    invalid.
    """

    question: tuple[Followed, str] | None = None

    def confirmed(self: Any, title: str) -> bool:
        if self.question is None:
            return True
        pv, fallback = self.question
        if not (words := text_of(bytes(pv.value)) if pv.valid else fallback):
            return True
        box = QtWidgets.QMessageBox
        dialog = box(box.Question, title, words, box.Yes | box.No, self.window())
        dialog.setTextFormat(QtCore.Qt.PlainText)
        dialog.setDefaultButton(box.No)
        dialog.setAttribute(QtCore.Qt.WA_DeleteOnClose)
        return bool(dialog.exec_() == box.Yes)


class _Entry(_ConfirmsWrites, _DisabledWhileBusy, widgets.PyDMLineEdit):  # type: ignore[misc]
    def send_value(self) -> None:
        typed = self.text()
        if self.confirmed(typed):
            self.setText(typed)  # PyDM put the PV's value back when the dialog took the focus
            super().send_value()
        else:
            self.clearFocus()
            self.set_display()


class _Button(_ConfirmsWrites, _DisabledWhileBusy, widgets.PyDMPushButton):  # type: ignore[misc]
    def confirm_dialog(self, is_release: bool = False) -> bool:
        return self.confirmed(self.text())


class _ScrollArea(QtWidgets.QScrollArea):  # type: ignore[misc]
    def showEvent(self, event: Any) -> None:
        """Update the geometry, as Qt does not notice a text that grew while its tab was hidden."""
        self.widget().updateGeometry()


def _fill(
    parent: Any,
    items: Widgets,
    prefix: str,
    follow: Callable[[str], Followed],
    ranges: dict[str, Range],
) -> None:
    for item in items:
        if isinstance(item, Plot):
            widget = LivePlot(parent, item, follow, ranges)
            widget.setObjectName(f"plot {item.name_of(item.traces[-1].pv)}")
        elif item.pv:
            widget = _control(parent, item, prefix + item.name_of(item.pv), follow)
            widget.setObjectName(f"{item.text or item.kind} {item.name_of(item.pv)}")
            widget = _scrolling(parent, widget) if item.wraps else widget
        else:
            widget = QtWidgets.QLabel(item.text, parent)
            widget.setProperty("heading", item.kind == "heading")
        widget.setGeometry(*item.box)
        if item.hidden_for:
            _hide_for(item.hidden_for, widget, follow(item.name_of("TRIP:CAUSE")))


def _hide_for(causes: Sequence[str], widget: Any, cause: Followed) -> None:
    cause.changed.connect(lambda: widget.setHidden(cause.valid and cause.value in causes))


def _control(parent: Any, control: Control, channel: str, follow: Callable[[str], Followed]) -> Any:
    widget: Any
    if control.kind == "button":
        widget = _Button(parent, label=control.text, pressValue=control.value, init_channel=channel)
        widget.setFocusPolicy(QtCore.Qt.NoFocus)  # a disabled button would pass it to the next
    elif control.kind == "choice":
        widget = widgets.PyDMEnumComboBox(parent, channel)
    else:
        widget = (_Entry if control.kind == "entry" else widgets.PyDMLabel)(parent, channel)
        widget.showUnits = bool(control.row.units)
        if control.row.kind is Kind.TEXT:
            widget.displayFormat = DisplayFormat.String
    if control.kind == "readback":
        widget.setTextFormat(QtCore.Qt.PlainText)  # names and messages are never markup
    if control.kind == "state":
        _colour_by_state(widget, follow(control.name_of(control.pv)), control.row.choices)
    widget.question = control.question and (follow(control.question[0]), control.question[1])
    widget.busy = [follow(name) for name in control.disabled_by]
    for pv in widget.busy:
        pv.changed.connect(widget.check_enable_state)
    widget.alarmSensitiveBorder = False
    widget.setToolTip(control.row.description)
    return widget


def _colour_by_state(label: Any, state: Followed, choices: Sequence[str]) -> None:
    def recolour() -> None:
        colour = f"background: rgb{STATE_COLOURS[choices[state.value]]};" if state.valid else ""
        label.setStyleSheet(f"PyDMLabel {{ {colour} font-size: 16px; font-weight: bold }}")

    label.setAlignment(QtCore.Qt.AlignCenter)
    state.changed.connect(recolour)


def _scrolling(parent: Any, label: Any) -> Any:
    label.setWordWrap(True)
    label.setAlignment(QtCore.Qt.AlignTop)
    label.setTextInteractionFlags(QtCore.Qt.TextSelectableByMouse)
    area = _ScrollArea(parent, widgetResizable=True)
    area.setFrameShape(QtWidgets.QFrame.NoFrame)
    area.setWidget(label)
    return area
