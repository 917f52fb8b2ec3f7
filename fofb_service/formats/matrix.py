"""One array as a file holds it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices, Mask
from ..config import MAX_DEVICES
from ..errors import FofbError

ABSURD = 1e12  # as an element, in any units


@dataclass(frozen=True, eq=False)
class Matrix:
    """BPMs by correctors, in the file's units. A name is empty where the file has none."""

    values: Floats
    units: str | None
    bpm_names: NDArray[np.str_]
    corrector_names: NDArray[np.str_]
    bpm_off: Mask
    """Marked bad by the file."""
    corrector_off: Mask

    @classmethod
    def of(cls, values: NDArray[Any], units: str | None = None, **known: NDArray[Any]) -> Self:
        rows, columns = values.shape
        fields: dict[str, Any] = {
            "bpm_names": np.full(rows, ""),
            "corrector_names": np.full(columns, ""),
            "bpm_off": np.zeros(rows, bool),
            "corrector_off": np.zeros(columns, bool),
        }
        with np.errstate(invalid="ignore"):  # a signalling NaN is a NaN like any other
            values = np.array(values, dtype=float, order="C")
        return cls(values, units, **(fields | known))

    def take(self, rows: Indices, columns: Indices) -> Self:
        return replace(
            self,
            values=self.values[np.ix_(rows, columns)],
            bpm_names=self.bpm_names[rows],
            corrector_names=self.corrector_names[columns],
            bpm_off=self.bpm_off[rows],
            corrector_off=self.corrector_off[columns],
        )

    @property
    def dead_bpms(self) -> Mask:
        """Marked bad, or a row with nothing but zeros and NaN."""
        return self.bpm_off | ~np.nan_to_num(self.values).any(axis=1)

    @property
    def dead_correctors(self) -> Mask:
        """Marked bad, or a column that moves no live BPM."""
        return self.corrector_off | ~self.values[~self.dead_bpms].any(axis=0)


def is_matrix(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    """Whether an array in a file could be a response matrix. Raises if it is too large."""
    if len(shape) != 2 or min(shape) < 1 or dtype.kind not in "fiu":
        return False
    check_size(*shape)
    return True


def check_size(rows: int, columns: int) -> None:
    if max(rows, columns) > MAX_DEVICES:
        raise FofbError(
            f"{rows} x {columns} is too large: the limit is {MAX_DEVICES} BPMs or correctors"
        )


def describe_bad(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"absurd ({value:g})"
