"""Tells which columns of numbers in a table are no correctors."""

import re

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats

_LABEL = re.compile(
    r"(?i)(bpm[ _]?)?(s|z|s[ _]?pos|pos|position|location|sector|sect?|cell|device|dev|element|"
    r"index|idx|id|no|nr|num|number|row|n|bpms?|status)([ _]?(no|number|id|m))?\.?\s*([\[(].*)?"
)
_RF = re.compile(r"(?i)(.*[\W_])?(d?f?rf|rf[ _]?freq\w*|frequency|dispersion)([\W_].*)?")
_FEWEST_ROWS = 6  # in which a column could not rise all the way, or be whole, by chance


def is_label_name(name: str) -> bool:
    return _LABEL.fullmatch(name) is not None


def is_rf_name(name: str) -> bool:
    return _RF.fullmatch(name) is not None


def column_kinds(values: Floats, names: list[str]) -> NDArray[np.str_]:
    """`label` for positions and for sector or device numbers, and otherwise nothing.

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
