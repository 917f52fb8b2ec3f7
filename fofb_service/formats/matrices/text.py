"""Reads a matrix from a table of text, with its units, its planes and its columns of labels."""

import re
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats
from ...config import MAX_DEVICES, PLANES
from ...errors import FofbError
from ..limits import TOO_MANY_DEVICES
from ..names import as_text, plane_of_heading
from ..text import TextTable, read_table
from ..text_rows import Layout
from ..units import find_rf_units, find_units, is_response, metres_per_momentum, um_per_hz
from .matrix import Matrix

_LAYOUT = Layout(MAX_DEVICES, MAX_DEVICES, f"it is too large: {TOO_MANY_DEVICES}")
_LABEL = re.compile(
    r"(?i)(bpm[ _]?)?(s|z|s[ _]?pos|pos|position|location|sector|sect?|cell|device|dev|element|"
    r"index|idx|id|no|nr|num|number|row|n|bpms?|status)([ _]?(no|number|id|m))?\.?\s*([\[(].*)?"
)
_RF = re.compile(r"(?i)(.*[\W_])?(d?f?rf|rf[ _]?freq\w*|frequency|dispersion)([\W_].*)?")
_FEWEST_ROWS = 6  # in which a column could not rise all the way, or be whole, by chance


def read_text(stream: IO[bytes]) -> Matrix:
    table = read_table(stream, _LAYOUT)
    rows, columns = table.values.shape
    kinds = _column_kinds(table.values, table.column_names.tolist()).tolist()
    rf_units = next(filter(None, map(find_rf_units, table.remarks)), None)
    if rf_units and columns > 1:
        kinds[-1] = "rf"
    blocks = np.searchsorted(list(table.headings), np.arange(rows), side="right") - 1
    planes = np.array([plane_of_heading(text) or "" for text in table.headings.values()])
    # A heading holds until the next one that names a plane.
    planes = planes[np.maximum.accumulate(np.where(planes != "", np.arange(len(planes)), 0))]
    return Matrix.of(
        table.values,
        _units(table, is_vector=min(rows, columns - kinds.count("label")) == 1),
        bpm_names=table.row_names,
        corrector_names=table.column_names,
        row_kinds=planes[blocks] if set(planes) == set(PLANES) else np.full(rows, ""),
        column_kinds=np.array(kinds),
        row_blocks=blocks,
        rf_units=rf_units,
    )


def _units(table: TextTable, is_vector: bool) -> str | None:
    """Return the units that a remark states, or else those of the row under the header."""
    known = _is_of_a_vector if is_vector else is_response
    headed = [find_units(text, known) for text in table.headings.values()]
    differing = {*filter(known, filter(None, headed)), *filter(is_response, table.column_units)}
    if len(differing) > 1:
        listed = " and ".join(sorted(differing))
        raise FofbError(f"its parts have different units ({listed}): keep one table, in one unit")
    stated = [find_units(text, known) for text in table.remarks]
    units = next(filter(None, [*stated, *filter(known, table.column_units)]), None)
    return units and as_text(units)


def _is_of_a_vector(text: str) -> bool:
    """Say whether a single row or column, which may be a dispersion, could have these units."""
    return bool(is_response(text) or um_per_hz(text) or metres_per_momentum(text))


def is_label_name(name: str) -> bool:
    return _LABEL.fullmatch(name) is not None


def is_rf_name(name: str) -> bool:
    return _RF.fullmatch(name) is not None


def _column_kinds(values: Floats, names: list[str]) -> NDArray[np.str_]:
    """Return `label` for each column of positions or of sector or device numbers, and else "".

    Their names tell them anywhere. At the table's left their values tell them too, since an orbit
    swings to and fro, and is never all whole numbers.
    """
    labels = np.array([is_label_name(name) for name in names])
    if len(values) >= _FEWEST_ROWS:
        with np.errstate(invalid="ignore"):
            positive = (values >= 0).all(axis=0) & values.any(axis=0)
            rising = (np.diff(values, axis=0) > 0).all(axis=0)
            whole = (values == np.rint(values)).all(axis=0)
        leading = np.logical_and.accumulate(labels | (positive & (rising | whole)))
        rest = ~leading
        if rest.sum() >= 2 and not (rising | whole)[rest].all():
            labels |= leading
    return np.where(labels & ~labels.all(), "label", "")
