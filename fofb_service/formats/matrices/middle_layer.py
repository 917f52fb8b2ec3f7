"""Reads the structs of the MATLAB Middle Layer (MML), from any version of .mat file.

A response has the fields `Data`, `Monitor` and `Actuator`, and a dispersion is a response whose
actuator is the RF. An orbit has no actuator, and names its BPMs' family beside its `Data`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...config.source import LOWEST_RF_HZ
from ..names import LONGEST_NAME, as_names, as_text, leads_to, top_name
from ..units import size_in, size_in_hz
from .collector import Collector
from .matrix import Matrix

Field = Callable[..., NDArray[Any] | None]
"""A function that looks up a nested field in one element of an MML struct."""


class Structs:
    """This class gathers a file's MML structs, and gives their matrices to `found`."""

    def __init__(self, found: Collector) -> None:
        self._found = found
        self._top: dict[str, list[Field]] = {}
        self._nested: dict[str, list[Field]] = {}

    def offer(self, path: str, blocks: list[Field]) -> None:
        """Note a struct that has `Data`. Inside another variable, it must also name a family."""
        variable = self._found.variable or path
        if not blocks or not (leads_to(path, variable) or leads_to(variable, path)):
            return
        if path == top_name(path):
            self._top[path] = blocks
        elif _text(blocks[0]("Monitor", "FamilyName")) or _is_orbit(blocks[0]):
            self._nested[path] = blocks

    def hide(self, path: str) -> bool:
        """Say whether an array is a field of one of the structs, and was not asked for."""
        structs = (*self._top, *self._nested)
        return self._found.variable is None and any(leads_to(each, path) for each in structs)

    def add_matrices(self) -> None:
        """Add the structs' matrices. A nested struct must be asked for, or be all there is."""
        self._add(self._top)
        if self._found.variable or not self._found.has_a_matrix():
            self._add(self._nested)

    def _add(self, structs: dict[str, list[Field]]) -> None:
        """Add the diagonal blocks of each 2 x 2 struct, or the only block of a 1 x 1.

        The blocks are `x` and `y` or, where that would be ambiguous, `Rmat.x` and `Rmat.y`.
        """
        found = self._found
        ambiguous = found.variable or len(structs) > 1 or found.has("x") or found.has("y")
        for name, blocks in structs.items():
            prefix = f"{name}." if ambiguous else ""
            keys = [f"{prefix}x", f"{prefix}y"] if len(blocks) == 2 else [name]
            for key, field in zip(keys, blocks, strict=True):
                self._add_block(key, field)

    def _add_block(self, key: str, field: Field) -> None:
        data = field("Data")
        if data is None or data.ndim != 2 or data.dtype.kind not in "fiu":
            return
        if self._found.fits(*data.shape) and (matrix := _block(field, data)):
            self._found.matrices[key] = matrix


def _block(field: Field, data: NDArray[Any]) -> Matrix | None:
    """Return one element of a struct as a matrix, or None for a plane that was not measured."""
    units = _text(field("UnitsString")) or None
    if _is_orbit(field):
        data = data.reshape(-1, 1) if 1 in data.shape else data
        return Matrix.of(data, units, is_orbit=True, **_devices(field, "bpm", len(data)))
    known: dict[str, Any] = {}
    if _text(field("Actuator", "FamilyName")).upper() == "RF" and 1 in data.shape:
        data, known = data.reshape(-1, 1), _of_dispersion(field)
    elif not np.nan_to_num(data).any():
        return None
    known |= _devices(partial(field, "Monitor"), "bpm", data.shape[0])
    known |= _devices(partial(field, "Actuator"), "corrector", data.shape[1])
    return Matrix.of(data, units, **known)


def _is_orbit(field: Field) -> bool:
    """Say whether a struct holds one family's readings of position, with nothing varied."""
    family, units = _text(field("FamilyName")), _text(field("UnitsString"))
    is_position = size_in("m", units) if units else "BPM" in family.upper()
    return bool(family and is_position) and field("Actuator", "FamilyName") is None


def _devices(field: Field, device: str, count: int) -> dict[str, Any]:
    """Return the names and the status of a family's devices, as the fields of a `Matrix`."""
    known: dict[str, Any] = {}
    status, places = field("Status"), field("DeviceList")
    if status is not None and status.size == count:
        known[f"{device}_off"] = status.ravel() == 0
    if places is not None and places.shape == (count, 2):
        family = _text(field("FamilyName"))
        known[f"{device}_names"] = as_names(f"{family}({a:g},{b:g})" for a, b in places)
    return known


def _of_dispersion(field: Field) -> dict[str, Any]:
    """Return what a dispersion's struct says about the ring, as the fields of a `Matrix`.

    In physics units, `measdisp` multiplies the response to the RF by -MCF x the frequency.
    """
    frequency = _first(field("Actuator", "Data"))
    hz = frequency and frequency * (size_in_hz(_text(field("Actuator", "UnitsString"))) or 1)
    return {
        "column_kinds": np.array(["rf"]),
        "momentum_compaction": _first(field("MCF")),
        "rf_hz": hz if hz and hz >= LOWEST_RF_HZ else None,
    }


def _first(value: NDArray[Any] | None) -> float | None:
    """Return the first number of a field, or None if it is 0. The RF has one for each cavity."""
    if value is None or not value.size or value.dtype.kind not in "fiu":
        return None
    return float(np.nan_to_num(value.flat[0], posinf=0, neginf=0)) or None


def _text(value: NDArray[Any] | None) -> str:
    return "" if value is None else as_text("".join(map(str, value.ravel()[:LONGEST_NAME])))


def diagonal(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """Return the places of x and y in a struct of this shape; none if MML makes no such shape."""
    return {(1, 1): [(0, 0)], (2, 2): [(0, 0), (1, 1)]}.get(shape, [])  # type: ignore[arg-type]
