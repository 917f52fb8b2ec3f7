"""Puts figures and tables into HTML. All text is escaped, and the pictures are embedded."""

import base64
import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from matplotlib.figure import Figure

COLOURS = ("#4d4d4d", "#d55e00", "#0072b2", "#009e73")  # told apart by the colour-blind too

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; background: white }
img { max-width: 100% } figure { margin: 2rem 0 } figcaption { color: #444 }
table { border-collapse: collapse } td, th { padding: .15rem 1.5rem .15rem 0; text-align: left }
th { font-weight: normal; color: #555 } h2 { border-bottom: 1px solid #bbb; margin-top: 3rem }
tr { vertical-align: baseline } td { overflow-wrap: break-word } .bad { color: #b03000 }
table:not(.list) th { min-width: 6rem }
caption { text-align: left; font-weight: bold } .list { margin: 1.5rem 0; font-size: 90% }
.list td { border-top: 1px solid #ddd } .list td:not(:last-child) { white-space: nowrap }
"""


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: bytes


@dataclass(frozen=True)
class Link:
    text: str
    address: str
    """The link's target, which is relative to the page and already quoted as a URL."""


Cell = str | Sequence[str | Link]
"""A table's cell is a text, or several lines of texts and links."""


@dataclass(frozen=True)
class PageTable:
    title: str
    headings: list[str]
    rows: Sequence[Sequence[Cell]]
    """The cells of each row. Only the last column's text is wrapped."""
    bad: Collection[int] = ()
    """The rows that are bad news."""


@dataclass(frozen=True)
class Section:
    title: str
    facts: dict[str, str]
    pictures: list[Picture]
    after: Sequence[PageTable | str] = ()
    """The tables and paragraphs that follow the pictures."""


def panels(columns: int, rows: int = 1, **options: Any) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(10, 3.7 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def label(axes: Any, y: str, x: str = "Frequency (Hz)", title: str = "", **legend: Any) -> None:
    axes.set(xlabel=x, ylabel=y, title=title)
    axes.margins(x=0)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", **legend)
    if axes.lines:
        axes.grid(alpha=0.3)


def picture(figure: Figure, title: str, caption: str) -> Picture:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110, metadata={"Software": None})
    return Picture(title, caption, png.getvalue())


def render_page(title: str, introduction: str, sections: list[Section]) -> str:
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style>",
        f"<h1>{escape(title)}</h1><p>{escape(introduction)}</p>",
    ]
    for section in sections:
        rows = (f"<tr><th>{escape(k)}<td>{escape(v)}" for k, v in section.facts.items())
        parts.append(f"<h2>{escape(section.title)}</h2><table>{''.join(rows)}</table>")
        parts += [
            f'<figure><img alt="{escape(each.title)}" '
            f'src="data:image/png;base64,{base64.b64encode(each.png).decode()}">'
            f"<figcaption><b>{escape(each.title)}.</b> {escape(each.caption)}</figcaption></figure>"
            for each in section.pictures
        ]
        parts += [
            _table(each) if isinstance(each, PageTable) else f"<p>{escape(each)}</p>"
            for each in section.after
        ]
    return "\n".join([*parts, "</html>\n"])


def _table(table: PageTable) -> str:
    lines = [f'<table class="list"><caption>{escape(table.title)}</caption>']
    lines.append("<tr>" + "".join(f"<th>{escape(heading)}" for heading in table.headings))
    for number, row in enumerate(table.rows):
        opening = '<tr class="bad">' if number in table.bad else "<tr>"
        lines.append(opening + "".join(f"<td>{_cell(cell)}" for cell in row))
    return "\n".join([*lines, "</table>"])


def _cell(cell: Cell) -> str:
    return "<br>".join(
        f'<a href="{escape(line.address)}">{escape(line.text)}</a>'
        if isinstance(line, Link)
        else escape(line)
        for line in ([cell] if isinstance(cell, str) else cell)
    )
