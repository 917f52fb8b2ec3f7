"""The response struct of the MATLAB Middle Layer (MML), in either version of .mat file."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...config.source import LOWEST_RF_HZ
from ..limits import check_size
from ..names import LONGEST_NAME, as_names, as_text
from ..units import size_in_hz
from .collector import Collector
from .matrix import Matrix

Field = Callable[..., NDArray[Any] | None]
"""Looks up a nested field of one element of an MML struct."""


def _mml_plane(field: Field) -> Matrix | None:
    data = field("Data")
    if data is None or data.ndim != 2 or data.dtype.kind not in "fiu":
        return None
    check_size(*data.shape)
    known: dict[str, Any] = {}
    if _text(field("Actuator", "FamilyName")).upper() == "RF" and 1 in data.shape:
        data, known = data.reshape(-1, 1), _of_dispersion(field)
    elif not np.nan_to_num(data).any():  # a plane that was not measured
        return None
    for device, group, count in zip(
        ("bpm", "corrector"), ("Monitor", "Actuator"), data.shape, strict=True
    ):
        status, places = field(group, "Status"), field(group, "DeviceList")
        if status is not None and status.size == count:
            known[f"{device}_off"] = status.ravel() == 0
        if places is not None and places.shape == (count, 2):
            family = _text(field(group, "FamilyName"))
            known[f"{device}_names"] = as_names(f"{family}({a:g},{b:g})" for a, b in places)
    return Matrix.of(data, _text(field("UnitsString")) or None, **known)


def _of_dispersion(field: Field) -> dict[str, Any]:
    """In physics units, `measdisp` multiplies the response to the RF by -MCF x the frequency."""
    frequency = _first(field("Actuator", "Data"))
    hz = frequency and frequency * (size_in_hz(_text(field("Actuator", "UnitsString"))) or 1)
    return {
        "column_kinds": np.array(["rf"]),
        "momentum_compaction": _first(field("MCF")),
        "rf_hz": hz if hz and hz >= LOWEST_RF_HZ else None,
    }


def _first(value: NDArray[Any] | None) -> float | None:
    """None unless it is a number other than 0. The RF has one for each cavity."""
    if value is None or not value.size or value.dtype.kind not in "fiu":
        return None
    return float(np.nan_to_num(value.flat[0], posinf=0, neginf=0)) or None


def _text(value: NDArray[Any] | None) -> str:
    return "" if value is None else as_text("".join(map(str, value.ravel()[:LONGEST_NAME])))


def add_planes(found: Collector, structs: dict[str, list[Field]]) -> None:
    """Adds the diagonal blocks of each 2 x 2 MML struct, or the only block of a 1 x 1.

    The blocks are `x` and `y` or, where that would be ambiguous, `Rmat.x` and `Rmat.y`.
    """
    ambiguous = found.variable or len(structs) > 1 or found.has("x") or found.has("y")
    for name, blocks in structs.items():
        prefix = f"{name}." if ambiguous else ""
        keys = [f"{prefix}x", f"{prefix}y"] if len(blocks) == 2 else [name]
        for key, field in zip(keys, blocks, strict=True):
            if matrix := _mml_plane(field):
                found.matrices[key] = matrix


def diagonal(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    return {(1, 1): [(0, 0)], (2, 2): [(0, 0), (1, 1)]}.get(shape, [])  # type: ignore[arg-type]
