"""Cleans the names that files give to devices and arrays, and reads what those names say."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..config import PLANES, Plane

LONGEST_NAME = 200
# The fields and attributes that may state units, best first. In a struct of the MATLAB Middle
# Layer, `Units` is only "Hardware" or "Physics", and `UnitsString` has the units themselves.
UNITS_KEYS = ("UnitsString", "units", "unit", "Units", "Unit")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")  # and the bidi overrides
_MARKS = {
    "x": re.compile(r"(?i)(?:(?<![a-z])(?:hcm|ch|cx|kh|hstr|hcor|bpm[hx]|[hx])(?![a-z])|\d[hx]$)"),
    "y": re.compile(r"(?i)(?:(?<![a-z])(?:vcm|cv|cy|kv|vstr|vcor|bpm[vyz]|[vy])(?![a-z])|\d[vy]$)"),
}
_BPM_MARK = re.compile(r"(?i)(?<=bpm)[hvxyz](?![a-z])|[\W_][hvxy]$|(?<=\d)[hvxy]$")
_HEADINGS = {
    "x": re.compile(r"(?i)horizontal|\b[hx][ -]plane|\bplane\W+[hx]\b|^\W*[hx]\W*$"),
    "y": re.compile(r"(?i)vertical|\b[vy][ -]plane|\bplane\W+[vy]\b|^\W*[vy]\W*$"),
}


def printable(text: str) -> str:
    """Return the text with an escape in place of each character that a terminal would act on."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def as_text(value: object) -> str:
    """Make a name, a unit or a label from a file fit to be shown."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return printable(text.strip()[:LONGEST_NAME])


def as_names(values: Iterable[object]) -> NDArray[np.str_]:
    return np.array([as_text(value) for value in values], str)


def plane_marks(names: Iterable[str]) -> NDArray[np.str_]:
    """Return the plane that each device's name plainly says, as `HCM3` and `PU01V` do, or ""."""
    return np.array([_only_plane(_MARKS, name) or "" for name in names], str)


def plane_of_heading(text: str) -> Plane | None:
    """Return the plane that a title, a comment or a description names, if it names just one."""
    return _only_plane(_HEADINGS, text)


def without_plane(bpm_names: Iterable[str]) -> NDArray[np.str_]:
    """Remove the plane from BPMs' names, so that `BPMx(1,2)` and `BPMy(1,2)` become one name."""
    return np.array([_BPM_MARK.sub("", name) for name in bpm_names], str)


def _only_plane(patterns: dict[str, re.Pattern[str]], text: str) -> Plane | None:
    found = [plane for plane in PLANES if patterns[plane].search(text)]
    return found[0] if len(found) == 1 else None


def same_path(one: str, other: str) -> bool:
    """Compare two paths, which may have dots, as in MATLAB, or slashes, as in HDF5."""
    return _dotted(one) == _dotted(other)


def leads_to(outer: str, inner: str) -> bool:
    """Say whether the path `inner` is `outer`, or lies inside it."""
    outer, inner = _dotted(outer), _dotted(inner)
    return inner.startswith(outer) and inner[len(outer) :][:1] in ("", ".", "{", "(")


def _dotted(path: str) -> str:
    return path.strip("/").replace("/", ".")


def top_name(path: str) -> str:
    """Return the variable at which a path such as `setup.orm` or `blocks{2}` starts."""
    return re.split(r"[./{(]", path.lstrip("/"))[0]


def some(names: Iterable[str], most: int = 4) -> str:
    """List the first few names for a message, and count the rest."""
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
