"""Where everything goes, in pixels. PV names leave out the prefix and, in a tab, the plane."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from ..table import GROUPS

Box = tuple[int, int, int, int]
"""x, y, width and height."""
Colour = tuple[int, int, int]

WIDTH, HEIGHT = 1440, 930
TABS: Box = 8, 124, 1424, 800
ROW = 26
BLUE, ORANGE, GREY = (0, 114, 178), (213, 94, 0), (150, 150, 150)
CONFIRMATIONS = {"REF:CAPTURE": "Replace the reference orbit with the present one?"}
PVS = {pv.name: pv for group in GROUPS for pv in group.pvs}


@dataclass(frozen=True)
class Control:
    kind: Literal["label", "heading", "readback", "entry", "choice", "button"]
    box: Box
    pv: str = ""
    text: str = ""
    value: int = 1
    """What a button writes."""


@dataclass(frozen=True)
class Trace:
    name: str
    pv: str
    colour: Colour


@dataclass(frozen=True)
class Plot:
    box: Box
    title: str
    x_title: str
    y_title: str
    x_pv: str
    traces: list[Trace]
    log_x: bool = True
    log_y: bool = True


Widget = Control | Plot


def full_name(prefix: str, plane: str, pv: str) -> str:
    shared = any(row.name == pv for group in GROUPS if not group.per_plane for row in group.pvs)
    return prefix + pv if shared else f"{prefix}{plane.upper()}:{pv}"


def _row(y: int, *cells: tuple[int, str], x: int = 8) -> Iterator[Control]:
    """A cell is a width and: text, #heading, <readback, =entry, ?choice, !PV VALUE text."""
    kinds = {"<": "readback", "=": "entry", "?": "choice"}
    for width, cell in cells:
        box = x, y, width - 6, ROW - 3
        if cell[0] in kinds:
            yield Control(kinds[cell[0]], box, cell[1:])  # type: ignore[arg-type]
        elif cell[0] == "!":
            pv, value, text = cell[1:].split(" ", 2)
            yield Control("button", box, pv, text, int(value))
        else:
            yield Control("heading" if cell[0] == "#" else "label", box, text=cell.lstrip("#"))
        x += width


def _rows(y: int, rows: list[list[tuple[int, str]]]) -> list[Widget]:
    """An empty row leaves a little space."""
    widgets: list[Widget] = []
    for cells in rows:
        widgets += _row(y, *cells)
        y += ROW if cells else 8
    return widgets


# fmt: off
HEADER = _rows(10, [
    [(330, "#Fast orbit feedback"), (60, "Permit"), (70, "<PERMIT"), (130, "Frames received"),
     (120, "<STREAM:FRAMES"), (40, "lost"), (100, "<STREAM:LOST"), (80, "Heartbeat"),
     (90, "<HEARTBEAT")],
    [(100, "Message"), (1330, "<MESSAGE")],
    [(100, "Alarms"), (1330, "<ALARMS")],
    [(100, "Shift reload"), (110, "!RELOAD 1 Reload now"), (40, "next"), (200, "<RELOAD:NEXT"),
     (40, "last"), (940, "<RELOAD:LAST")],
])

_COLUMN = _rows(8, [
    [(140, "#Loop"), (140, "<STATE"), (60, "Ramp"), (80, "<RAMP")],
    [(140, "!LOOP 1 Close"), (140, "!LOOP 0 Open"), (140, "!RESET 1 Reset trip")],
    [(420, "<ALARM:TRIP")],
    [],
    [(140, "#Settings"), (140, "Wanted"), (140, "Running")],
    [(140, "Bandwidth"), (140, "=BW"), (140, "<BW_RBV")],
    [(140, "Slow bandwidth"), (140, "=BW:SLOW"), (140, "<BW:SLOW_RBV")],
    [(140, "Regularisation μ"), (140, "=MU"), (140, "<MU_RBV")],
    [(140, "Compensator"), (140, "?COMPENSATOR"), (140, "<COMPENSATOR_RBV")],
    [(140, "BPMs off"), (140, "=BPM:OFF")],
    [(140, "Correctors off"), (140, "=COR:OFF")],
    [(140, "Reference orbit"), (140, "!REF:CAPTURE 1 Capture")],
    [(140, "Gain set"), (140, "<GAINS"), (140, "<GAINS_RBV")],
    [(140, "!COMPUTE 1 Compute"), (140, "!LOAD 1 Load"), (140, "!ROLLBACK 1 Roll back")],
    [],
    [(140, "#Candidate"), (140, "<GATE")],
    [(420, "<GATE:REASON")],
    [(140, "Peak of S"), (140, "<PEAK"), (140, "<PEAK:FREQ")],
    [(140, "Low-frequency peak"), (140, "<PEAK:LOW")],
    [(140, "Δmax"), (140, "<DELTAMAX")],
    [(140, "Condition number"), (140, "<COND")],
    [(140, "Effort: slow, fast"), (140, "<EFFORT:SLOW"), (140, "<EFFORT:FAST")],
    [],
    [(140, "#Beam"), (140, "!SPECTRA:SAVE 1 Save traces")],
    [(140, "Mean IBM"), (140, "<IBM:MEAN")],
    [(140, "IBM / beam size"), (140, "<IBM:FRACTION")],
    [(140, "Worst BPM"), (50, "<IBM:WORST:BPM"), (130, "<IBM:WORST:NAME"), (100, "<IBM:WORST")],
    [(140, "Plotted BPM"), (50, "=BPM"), (130, "<BPM:NAME"), (50, "mode"), (50, "=MODE")],
    [(140, "RMS: slow, fast"), (140, "<RMS:SLOW"), (140, "<RMS:FAST")],
    [(140, "Headroom"), (140, "<HEADROOM:SLOW"), (140, "<HEADROOM:FAST")],
])


def _cell(column: int, row: int) -> Box:
    return 440 + 490 * column, 6 + 252 * row, 484, 246


_HZ = "Frequency (Hz)"
TAB: list[Widget] = [
    *_COLUMN,
    Plot(_cell(0, 0), "ASD of the plotted BPM", _HZ, "µm/√Hz", "FREQ",
         [Trace("saved", "ASD:SAVED", GREY), Trace("now", "ASD", BLUE)]),
    Plot(_cell(1, 0), "IBM of the plotted BPM", _HZ, "µm", "FREQ",
         [Trace("saved", "IBM:SAVED", GREY), Trace("now", "IBM", BLUE)]),
    Plot(_cell(0, 1), "ASD of the plotted mode", _HZ, "µm/√Hz", "FREQ",
         [Trace("now", "ASD:MODE", BLUE)]),
    Plot(_cell(1, 1), "IBM round the ring", "BPM", "µm", "BPM:NUMBERS",
         [Trace("saved", "IBM:BPMS:SAVED", GREY), Trace("now", "IBM:BPMS", BLUE)], False, False),
    Plot(_cell(0, 2), "ASD of the correctors", _HZ, "mA/√Hz", "FREQ",
         [Trace("slow", "ASD:SLOW", ORANGE), Trace("fast", "ASD:FAST", BLUE)]),
    Plot(_cell(1, 2), "The candidate's largest S", _HZ, "dB", "FREQ:CURVE",
         [Trace("S", "CURVE:S", BLUE)], log_y=False),
]
# fmt: on
TAB_TITLES = {"x": "Horizontal (X)", "y": "Vertical (Y)"}
