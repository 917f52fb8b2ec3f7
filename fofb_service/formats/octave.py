"""Reads the text format that Octave's `save` writes by default.

Each variable starts with the comments `# name:` and `# type:`. Further comments give its size, and
its values follow. The members of a struct or a cell follow it as variables of their own.
"""

import math
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import FofbError
from ..files import decoded
from .limits import MAX_CELLS, MAX_NESTING, MAX_TEXT_VALUES
from .names import as_text
from .opening import OCTAVE_VARIABLE, read_whole

_REAL_MATRIX = re.compile(r"(float |u?int\d+ )?matrix")
_COMMENT = re.compile(r"(?m)^[#%].*")


def read_variables(stream: IO[bytes]) -> dict[str, NDArray[Any]] | None:
    """Return each real matrix by its path, such as `R`, `setup.orm` or `blocks{2}`.

    A file of just one matrix in rows is an ordinary table of text. For that, the result is None
    and the stream is back at its start.
    """
    text = decoded(read_whole(stream))
    _, *parts = OCTAVE_VARIABLE.split(re.sub(r"\r\n?", "\n", text), MAX_CELLS)
    if len(parts) == 3 and _count(parts[2], "rows") is not None:
        stream.seek(0)
        return None
    sections = zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    arrays: dict[str, NDArray[Any]] = {}
    room = MAX_TEXT_VALUES
    for name, kind, body in sections:
        for path, values in _matrices(as_text(name), kind, body, sections):
            if path in arrays:
                raise FofbError(f"it has two variables called {path}")
            arrays[path] = _array(path, values, room)
            room -= arrays[path].size
    return arrays


def _matrices(
    path: str, kind: str, body: str, rest: Iterator[tuple[str, str, str]], depth: int = 0
) -> Iterator[tuple[str, str]]:
    """Yield the path and the text of each real matrix in a variable. Members come from `rest`."""
    if depth > MAX_NESTING:
        raise FofbError(f"it is nested too deeply: the limit is {MAX_NESTING} levels")
    kind, members = kind.strip().removeprefix("global "), 0
    if _REAL_MATRIX.fullmatch(kind):
        yield path, body
    elif kind == "cell":
        members = math.prod(_shape_and_values(body)[0])
    elif kind.endswith("struct"):
        members = _count(body, "length") or 0
    for number, (name, *member) in zip(range(1, members + 1), rest, strict=False):
        inner = f"{path}{{{number}}}" if kind == "cell" else f"{path}.{as_text(name)}"
        yield from _matrices(inner, member[0], member[1], rest, depth + 1)


def _count(body: str, key: str) -> int | None:
    match = re.search(rf"(?m)^[#%] {key}: *(\d+)", body)
    return int(match[1]) if match else None


def _shape_and_values(body: str) -> tuple[tuple[int, ...], str]:
    """Split a variable's text into its shape and its values.

    The shape is in the comments `rows` and `columns`, or else on the line after `ndims`.
    """
    values = _COMMENT.sub("", body).lstrip()
    if _count(body, "ndims") is None:
        return (_count(body, "rows") or 0, _count(body, "columns") or 0), values
    dimensions, _, values = values.partition("\n")
    return tuple(map(int, dimensions.split())), values


def _array(path: str, body: str, room: int) -> NDArray[Any]:
    shape, text = _shape_and_values(body)
    if (count := math.prod(shape)) > room:
        raise FofbError(f"it is too large for text, where the limit is {MAX_TEXT_VALUES:,} values")
    if len(words := text.replace("NA", "NaN").split(maxsplit=count)) != count:
        declared = " x ".join(map(str, shape))
        raise FofbError(f"{path} is declared as {declared}, but has another number of values")
    is_in_rows = _count(body, "ndims") is None
    return np.array(words, float).reshape(shape, order="C" if is_in_rows else "F")
