"""The widgets of a panel, whichever program draws it. Sizes are in pixels."""

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

from ..table import GROUPS, Pv

Box = tuple[int, int, int, int]
"""A widget's x, y, width and height."""
Colour = tuple[int, int, int]
Row = list[tuple[int, str]]

ROW = 24
PVS = {pv.name: pv for group in GROUPS for pv in group.pvs}
_PER_PLANE_PVS = {pv.name for group in GROUPS if group.per_plane for pv in group.pvs}

STATE_COLOURS: dict[str, Colour] = {
    "Offline": (214, 160, 226),
    "Open": (190, 208, 230),
    "Closed": (120, 214, 130),
    "Tripped": (255, 110, 96),
    "Held": (255, 204, 80),
}
STALE, STALE_COLOUR = "Stale, or no data", (238, 214, 246)
STRIP_MINUTES = 5

QUESTIONS = {
    ("LOOP", 0): ("ASK:OPEN", "Open the {} loop, and drop its currents?"),
    ("LOOP", 1): ("ASK:CLOSE", "Close the {} loop, and move the beam to the reference?"),
    ("BPM:UNMASK", 1): ("ASK:UNMASK", "Take back the masked BPMs in {}?"),
    ("COR:RELEASE", 1): ("ASK:RELEASE", "Ramp the left-out correctors in {} to zero?"),
    ("REF:CAPTURE", 1): ("ASK:CAPTURE", "Take the present orbit as the {} reference?"),
    ("REF:UNDO", 1): ("ASK:UNDO", "Undo the last capture in {}?"),
    ("LOAD", 1): ("ASK:LOAD", "Put the candidate's gains on the {} loop?"),
    ("RESTORE", 1): ("ASK:RESTORE", "Replace the gains of {} with the stored set of that id?"),
    ("ROLLBACK", 1): ("ASK:ROLLBACK", "Roll {} back to the gain set before?"),
    ("RELOAD", 1): ("ASK:RELOAD", "Reload the gains of {} from the matrix files?"),
    ("MEASURE:RESPONSE", 1): ("ASK:MEASURE", "Shake the beam in {}?"),
    ("MEASURE:SENSITIVITY", 1): ("ASK:MEASURE", "Shake the beam in {}?"),
}
"""The questions that controls ask, by the control's PV and value. Each entry gives the PV with the
question, and words for when that PV is INVALID."""
NEVER_DISABLED = {("LOOP", 0), ("HOLD", 1), ("MEASURE:STOP", 1), ("SPECTRA:SAVE", 1)}


@dataclass(frozen=True)
class Widget:
    """A part of the panel.

    Its PVs are named as in the table, without the prefix, the plane or the beamline.
    """

    box: Box
    _: KW_ONLY
    planes: tuple[str, ...] = ()
    """The planes that the widget belongs to. Only a widget of the whole service has several."""
    beamline: str | None = None
    hidden_for: tuple[str, ...] = ()
    """The values of TRIP:CAUSE that hide it. Only controls can be hidden."""

    def name_of(self, pv: str) -> str:
        """Return a PV's name in this widget's plane or beamline, without the prefix."""
        plane = self.planes[0].upper() if pv in _PER_PLANE_PVS else None
        return PVS[pv].name_in(plane, self.beamline)


@dataclass(frozen=True)
class Control(Widget):
    kind: Literal["label", "heading", "readback", "state", "entry", "choice", "button"]
    pv: str = ""
    text: str = ""
    value: int = 1
    """The value that a button writes. An entry keeps the default."""

    @property
    def row(self) -> Pv:
        return PVS[self.pv]

    @property
    def wraps(self) -> bool:
        """True if the widget has room for several lines of text."""
        return self.kind == "readback" and self.box[3] > ROW

    @property
    def question(self) -> tuple[str, str] | None:
        """The name of the PV that has it, and the words to fall back on."""
        if self.kind not in ("button", "entry") or (self.pv, self.value) not in QUESTIONS:
            return None
        pv, words = QUESTIONS[self.pv, self.value]
        return self.name_of(pv), words.format(" and ".join(self.planes).upper())

    @property
    def disabled_by(self) -> list[str]:
        """The BUSY PVs. A command would queue, and then act on what nobody has seen."""
        commands = self.kind == "button" or self.question is not None
        waits = commands and (self.pv, self.value) not in NEVER_DISABLED
        return [PVS["BUSY"].name_in(plane.upper()) for plane in self.planes if waits]

    @property
    def names(self) -> list[str]:
        asks = [self.question[0]] if self.question else []
        own = [self.name_of(self.pv), *asks, *self.disabled_by] if self.pv else []
        return [*own, self.name_of("TRIP:CAUSE")] if self.hidden_for else own


@dataclass(frozen=True)
class Trace:
    name: str
    pv: str
    colour: Colour
    style: Literal["line", "bars", "marks"] = "line"
    """The way in which the trace is drawn. Marks lie on the axis, whatever the value."""
    where: tuple[tuple[str, int], ...] = ()
    """The trace is drawn only where each of these PVs of flags has this value."""


@dataclass(frozen=True)
class Plot(Widget):
    """A plot, which is marked stale while its last trace is INVALID.

    Any other such trace is hidden.
    """

    title: str
    x_title: str
    y_title: str
    x_pv: str | None
    """The PV that gives the x axis, or None for a strip chart."""
    traces: list[Trace]
    log_x: bool = True
    log_y: bool = True
    keeps_stale: bool = True
    """True if the last trace stays while it is INVALID. Otherwise it is hidden too, as it would be
    zeros or an earlier event's."""

    def hides(self, trace: Trace) -> bool:
        """Return whether the trace is hidden while its PV is INVALID."""
        return trace.pv != self.traces[-1].pv or not self.keeps_stale

    @property
    def names(self) -> list[str]:
        pvs = [pv for trace in self.traces for pv in (trace.pv, *dict(trace.where))]
        return [self.name_of(pv) for pv in (*pvs, self.x_pv) if pv]

    @property
    def stale_box(self) -> Box:
        x, y, width, height = self.box
        return x + width // 2 - 55, y + height // 2 - 20, 150, ROW


Widgets = list[Control | Plot]


def placed(widgets: Iterable[Control | Plot], *planes: str, beamline: str | None = None) -> Widgets:
    return [replace(widget, planes=planes, beamline=beamline) for widget in widgets]


def _row(y: int, cells: Row, x: int) -> Iterator[Control]:
    """Yield the controls of one row, from left to right.

    Each cell is a width and a string. The string is a plain label, `#heading`, `<PV` for a
    readback, `@PV` for a state, `=PV` for an entry, `?PV` for a choice, or `!PV VALUE text` for a
    button.
    """
    kinds = {"<": "readback", "@": "state", "=": "entry", "?": "choice"}
    for width, cell in cells:
        box = x, y, width - 6, ROW - 3
        if cell[0] in kinds:
            yield Control(box, kinds[cell[0]], cell[1:])  # type: ignore[arg-type]
        elif cell[0] == "!":
            pv, value, text = cell[1:].split(" ", 2)
            yield Control(box, "button", pv, text, int(value))
        else:
            yield Control(box, "heading" if cell[0] == "#" else "label", text=cell.lstrip("#"))
        x += width


def rows_from(y: int, rows: list[Row], x: int = 8) -> Widgets:
    """Lay out rows of controls downwards from `y`. An empty row leaves a little space."""
    widgets: Widgets = []
    for cells in rows:
        widgets += _row(y, cells, x)
        y += ROW if cells else 8
    return widgets
