"""Runs the first example of docs/how-to/use-python.md, and gives each line that it prints."""

import contextlib
import io
import re
from collections.abc import Iterator

from . import ROOT, Figure

PAGES = ["how-to/use-python.md"]


def figures(quick: bool) -> Iterator[Figure]:
    page = (ROOT / "docs" / PAGES[0]).read_text(encoding="utf-8")
    example = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(example, {})
    for line in printed.getvalue().splitlines():
        yield Figure("{}", line)
