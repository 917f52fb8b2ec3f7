"""Defines `Matrix`, which is one array as a file holds it."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Indices, Mask
from ..names import as_text


@dataclass(frozen=True, eq=False)
class Matrix:
    """An array of BPMs x correctors, in the file's units. A name is empty if the file has none."""

    values: Floats
    units: str | None
    bpm_names: NDArray[np.str_]
    corrector_names: NDArray[np.str_]
    bpm_off: Mask
    """True for each BPM that the file marks as bad."""
    corrector_off: Mask
    row_kinds: NDArray[np.str_]
    """Each row's plane, `x` or `y`, where the file labels it. A row that is no BPM is `label`."""
    column_kinds: NDArray[np.str_]
    """Each column's plane. A column that is no corrector is `rf` or `label`."""
    row_blocks: Indices
    """Each row's block, counted from 0. In text, blank lines and comments separate the blocks."""
    _: KW_ONLY
    rf_units: str | None = None
    """The units of the RF column, where the file states them."""
    momentum_compaction: float | None = None
    """The ring's momentum compaction. A dispersion's file may state it, and also `rf_hz`."""
    rf_hz: float | None = None
    is_orbit: bool = False
    """Whether the file says that these are BPMs' readings, and no response to anything."""
    aside: bool = False
    """Whether the matrix is taken only when asked for by name, as raw readings beside a result
    are."""

    @classmethod
    def of(cls, values: NDArray[Any], units: str | None = None, **known: Any) -> Self:
        """Make a matrix with the `known` fields. One that is left out, or None, is blank."""
        rows, columns = values.shape
        fields: dict[str, Any] = {
            "bpm_names": np.full(rows, ""),
            "corrector_names": np.full(columns, ""),
            "bpm_off": np.zeros(rows, bool),
            "corrector_off": np.zeros(columns, bool),
            "row_kinds": np.full(rows, ""),
            "column_kinds": np.full(columns, ""),
            "row_blocks": np.zeros(rows, np.intp),
        }
        fields |= {key: value for key, value in known.items() if value is not None}
        with np.errstate(invalid="ignore"):  # a signalling NaN is a NaN like any other
            values = np.array(values, dtype=float, order="C")
        return cls(values, units, **fields)

    def take(self, rows: Indices, columns: Indices) -> Self:
        return replace(
            self,
            values=self.values[np.ix_(rows, columns)],
            bpm_names=self.bpm_names[rows],
            corrector_names=self.corrector_names[columns],
            bpm_off=self.bpm_off[rows],
            corrector_off=self.corrector_off[columns],
            row_kinds=self.row_kinds[rows],
            column_kinds=self.column_kinds[columns],
            row_blocks=self.row_blocks[rows],
        )

    def transposed(self) -> "Matrix":
        """Return the transpose without any label columns, for a file whose rows are correctors."""
        kept = self.take(np.arange(len(self.values)), np.flatnonzero(self.column_kinds != "label"))
        return Matrix.of(
            kept.values.T,
            self.units,
            bpm_names=kept.corrector_names,
            corrector_names=kept.bpm_names,
            bpm_off=kept.corrector_off,
            corrector_off=kept.bpm_off,
            rf_units=self.rf_units,
            is_orbit=self.is_orbit,
            aside=self.aside,
        )

    @property
    def corrector_columns(self) -> Indices:
        return np.flatnonzero(~np.isin(self.column_kinds, ["rf", "label"]))

    @property
    def dead_bpms(self) -> Mask:
        """True for each BPM that is marked as bad, or whose row has only zeros and NaN."""
        return self.bpm_off | ~np.nan_to_num(self.values).any(axis=1)

    @property
    def dead_correctors(self) -> Mask:
        """True for each corrector that is marked as bad, or is all zeros or NaN at live BPMs."""
        live = self.values[~self.dead_bpms]
        return np.asarray(self.corrector_off | ~live.any(axis=0) | np.isnan(live).all(axis=0))


def plane_kinds(labels: Iterable[object]) -> NDArray[np.str_]:
    """Turn a file's labels, such as H and V, into planes. Any other label becomes `label`."""
    planes = {"x": "x", "h": "x", "y": "y", "v": "y"}
    return np.array([planes.get(as_text(each).lower(), "label") for each in labels])
