"""Pairs the devices of two matrices by their names."""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices
from ..errors import FofbError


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
        return f"it lacks {_some(missing)}, and has {_some(extra)}"
    at = int(np.argmax(names != known))
    return f"number {at + 1} is {names[at]}, where it was {known[at]}"


def _some(names: NDArray[np.str_]) -> str:
    return ", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)
