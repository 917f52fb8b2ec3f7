"""The response matrix struct of the MATLAB Middle Layer (MML), in either version of .mat file."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .collector import Collector
from .matrix import Matrix, check_size

Field = Callable[..., NDArray[Any] | None]
"""Looks up a nested field of one element of an MML struct."""


def _mml_plane(field: Field) -> Matrix | None:
    data = field("Data")
    if data is None or data.ndim != 2 or data.dtype.kind not in "fiu":
        return None
    check_size(*data.shape)
    if not np.nan_to_num(data).any():  # a plane that was not measured
        return None
    known: dict[str, NDArray[Any]] = {}
    for device, group, count in zip(
        ("bpm", "corrector"), ("Monitor", "Actuator"), data.shape, strict=True
    ):
        status, places = field(group, "Status"), field(group, "DeviceList")
        if status is not None and status.size == count:
            known[f"{device}_off"] = status.ravel() == 0
        if places is not None and places.shape == (count, 2):
            family = _text(field(group, "FamilyName"))
            known[f"{device}_names"] = np.array([f"{family}({a:g},{b:g})" for a, b in places])
    return Matrix.of(data, _text(field("UnitsString")) or None, **known)


def _text(value: NDArray[Any] | None) -> str:
    return "" if value is None else "".join(map(str, value.ravel())).strip()


def add_planes(found: Collector, structs: dict[str, list[Field]]) -> None:
    """Adds the diagonal blocks of each 2 x 2 MML struct, or the only block of a 1 x 1.

    The blocks are `x` and `y` or, where that would be ambiguous, `Rmat.x` and `Rmat.y`.
    """
    ambiguous = found.variable or len(structs) > 1 or {"x", "y"} & set(found.matrices)
    for name, blocks in structs.items():
        prefix = f"{name}." if ambiguous else ""
        keys = [f"{prefix}x", f"{prefix}y"] if len(blocks) == 2 else [name]
        for key, field in zip(keys, blocks, strict=True):
            if matrix := _mml_plane(field):
                found.matrices[key] = matrix


def diagonal(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    return {(1, 1): [(0, 0)], (2, 2): [(0, 0), (1, 1)]}.get(shape, [])  # type: ignore[arg-type]
