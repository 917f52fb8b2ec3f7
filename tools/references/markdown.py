"""These functions make the blocks of plain Markdown from which the pages are built."""

import re
import textwrap
from collections.abc import Iterable, Sequence

WIDTH = 100
_UNBREAKABLE = re.compile(r"`[^`]*`|\[[^\]]*\]\([^)]*\)| (?=[-+>#]|\d+[.)])")
"""A line never breaks inside code or a link, nor before a word that Markdown would take for the
start of a list, a quotation or a heading."""


class UndescribedError(Exception):
    """Something that a page must describe has no description in the code."""


def one_line(text: str) -> str:
    return " ".join(text.split())


def wrapped(text: str, marker: str = "") -> str:
    """Return a paragraph, or a list item that starts with `marker`, wrapped to the page's width."""
    joined = _UNBREAKABLE.sub(lambda found: found[0].replace(" ", "\0"), one_line(text))
    lines = textwrap.fill(
        joined,
        WIDTH,
        initial_indent=marker,
        subsequent_indent=" " * len(marker),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return lines.replace("\0", " ")


def bullets(items: Iterable[str]) -> str:
    return "\n".join(wrapped(item, "- ") for item in items)


def prose(text: str) -> str:
    """Return a docstring's paragraphs and lists, wrapped to the page's width."""
    blocks = (block.strip() for block in re.split(r"\n\s*\n", text))
    return "\n\n".join(
        bullets(re.split(r"\n\s*- ", block[2:])) if block.startswith("- ") else wrapped(block)
        for block in blocks
    )


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(one_line(cell).replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([line(headings), "|---" * len(headings) + "|", *map(line, rows)])


def fenced(language: str, code: str) -> str:
    return f"```{language}\n{code}\n```"


def link_to_heading(heading: str) -> str:
    """Return a link to a heading on the same page."""
    anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
    return f"[{heading}](#{anchor})"
