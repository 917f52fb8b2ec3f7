"""What a panel is made of, whichever program draws it. Sizes are in pixels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

Box = tuple[int, int, int, int]
"""x, y, width and height."""
Colour = tuple[int, int, int]

ROW = 24


@dataclass(frozen=True)
class Control:
    kind: Literal["label", "heading", "readback", "entry", "choice", "button"]
    box: Box
    pv: str = ""
    text: str = ""
    value: int = 1
    """What a button writes."""

    @property
    def pvs(self) -> list[str]:
        return [self.pv] if self.pv else []

    @property
    def wraps(self) -> bool:
        """Whether it has room for several lines of text."""
        return self.box[3] > ROW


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

    @property
    def pvs(self) -> list[str]:
        return [self.x_pv, *(trace.pv for trace in self.traces)]


Widget = Control | Plot


def _row(y: int, *cells: tuple[int, str], x: int) -> Iterator[Control]:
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


def rows_from(y: int, rows: list[list[tuple[int, str]]], x: int = 8) -> list[Widget]:
    """An empty row leaves a little space."""
    widgets: list[Widget] = []
    for cells in rows:
        widgets += _row(y, *cells, x=x)
        y += ROW if cells else 8
    return widgets
