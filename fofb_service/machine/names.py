"""Pairs the devices of two matrices by their names."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices
from ..errors import FofbError
from ..formats import Matrix
from ..formats.names import some, without_plane

log = logging.getLogger(__name__)


def order_like(
    names: NDArray[np.str_], known: NDArray[np.str_], kind: str, file: str
) -> tuple[Indices, str | None]:
    """Return the order that puts `names` as in `known`, and any warning. Raise if only some match.

    Where either has no names, or no name is in both, only their positions can pair the devices.
    """
    as_they_are = np.arange(len(names))
    if len(names) != len(known) or not (all(names) and all(known)) or (names == known).all():
        return as_they_are, None
    if not np.isin(names, known).any():
        warning = (
            f"the {kind}s have other names ({names[0]} for {known[0]}), and are paired in order"
        )
        return as_they_are, warning
    places = {name: i for i, name in enumerate(names)}
    if len(places) == len(names) and set(places) == set(known):
        order = np.array([places[name] for name in known])
        return order, f"the {kind}s are in another order, and are paired by name"
    raise FofbError(f"{file} does not have the ring's {kind}s: {describe_renaming(names, known)}")


def describe_renaming(names: NDArray[np.str_], known: NDArray[np.str_]) -> str | None:
    """Say how two lists of one length differ. Return None if they agree, or one lacks names."""
    if not (all(names) and all(known)) or (names == known).all():
        return None
    missing, extra = known[~np.isin(known, names)], names[~np.isin(names, known)]
    if len(missing) and len(extra):
        return f"it lacks {some(missing)}, and has {some(extra)}"
    at = int(np.argmax(names != known))
    return f"number {at + 1} is {names[at]}, where it was {known[at]}"


def order_of_y(x_names: NDArray[np.str_], y_names: NDArray[np.str_]) -> Indices | None:
    """Return the order that puts y's BPMs as x's, if they are the same ones in another order."""
    x, y = without_plane(x_names), without_plane(y_names)
    if len(x) != len(y) or len(set(x)) < len(x) or set(x) != set(y) or (x == y).all():
        return None
    return order_like(y, x, "BPM", "")[0]


def describe_shift(x_names: NDArray[np.str_], y_names: NDArray[np.str_]) -> str | None:
    """Say how the planes list different BPMs, if that puts any BPM in two different rows."""
    x, y = without_plane(x_names), without_plane(y_names)
    if not (_are_distinct(x) and _are_distinct(y)) or set(x) == set(y):
        return None
    y_rows = {name: row for row, name in enumerate(y)}
    moved = [row for row, name in enumerate(x) if y_rows.get(name, row) != row]
    if not moved:
        return None
    lacks = [
        f"{plane} lacks {some(missing)}"
        for plane, missing in (("x", y[~np.isin(y, x)]), ("y", x[~np.isin(x, y)]))
        if len(missing)
    ]
    first = x[moved[0]]
    return (
        f"{' and '.join(lacks)}, so {first} is row {moved[0] + 1} of x but row "
        f"{y_rows[first] + 1} of y"
    )


def with_bpms_of(response: Matrix, fast: Matrix, key: str) -> Matrix:
    """Return the fast array's matrix with one row for each BPM of `response`, paired by name.

    A BPM that it lacks is marked as bad, and keeps its row, so that no other BPM's id changes.
    Without names in common, the rows are paired in order.
    """
    known, names = without_plane(response.bpm_names), without_plane(fast.bpm_names)
    columns, missing = np.arange(fast.values.shape[1]), ~np.isin(known, names)
    if not (_are_distinct(known) and _are_distinct(names)) or missing.all():
        if len(known) != len(names):
            raise FofbError(
                f"{key}: response has {len(known)} BPMs, but fast_response {len(names)}, and no "
                f"names pair them: set {key}.fast_response.rows to the BPMs of response, or give "
                "the shorter matrix a row of NaN for each BPM that it lacks"
            )
        return fast.take(order_like(fast.bpm_names, response.bpm_names, "BPM", key)[0], columns)
    if missing.any():
        lacking = some(response.bpm_names[missing])
        log.warning("%s.fast_response lacks %s, which the loop will leave out", key, lacking)
    rows = {name: row for row, name in enumerate(names)}
    paired = fast.take(np.array([rows.get(name, 0) for name in known]), columns)
    values = np.where(missing[:, None], np.nan, paired.values)
    return replace(paired, values=values, bpm_off=paired.bpm_off | missing)


def _are_distinct(names: NDArray[np.str_]) -> bool:
    """Say whether every device has a name of its own."""
    return all(names) and len(set(names)) == len(names)
