"""Pairs the devices of two matrices by their names."""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices
from ..errors import FofbError
from ..formats.names import some, without_plane


def order_like(
    names: NDArray[np.str_], known: NDArray[np.str_], kind: str, file: str
) -> tuple[Indices, str | None]:
    """The order that puts `names` as in `known`, and any warning. Raises if some do not match.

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
    """How two lists of one length differ, or None if they do not, or if either lacks names."""
    if not (all(names) and all(known)) or (names == known).all():
        return None
    missing, extra = known[~np.isin(known, names)], names[~np.isin(names, known)]
    if len(missing) and len(extra):
        return f"it lacks {some(missing)}, and has {some(extra)}"
    at = int(np.argmax(names != known))
    return f"number {at + 1} is {names[at]}, where it was {known[at]}"


def order_of_y(x_names: NDArray[np.str_], y_names: NDArray[np.str_]) -> Indices | None:
    """The order that puts y's BPMs as x's, if they are the same ones in another order."""
    x, y = without_plane(x_names), without_plane(y_names)
    if len(x) != len(y) or len(set(x)) < len(x) or set(x) != set(y) or (x == y).all():
        return None
    return order_like(y, x, "BPM", "")[0]
