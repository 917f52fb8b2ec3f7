"""Reads elegant's response matrices from SDDS."""

from typing import IO, Any

import numpy as np

from ...errors import FofbError
from ..limits import check_size
from ..names import as_names, as_text, plane_of_heading
from ..sdds import numeric_columns, read_sdds
from .matrix import Matrix
from .text import is_label_name


def read_elegant(stream: IO[bytes]) -> dict[str, Matrix]:
    """Return a matrix for each page. A single page is `x` or `y` if the description says which."""
    file = read_sdds(stream)
    _check_is_response(file)
    correctors = [column for column in numeric_columns(file) if not is_label_name(column.name)]
    units = _common_units(correctors)
    description = file.description.text if file.description else None
    name = plane_of_heading(description or "") or "matrix"
    if not correctors:
        return {}
    names = next((column for column in file.columns if column.type == "string"), None)
    matrices = {}
    for page in range(file.n_pages):
        values = np.column_stack([column.data[page] for column in correctors])
        check_size(*values.shape)
        if values.size:
            matrices[name if file.n_pages == 1 else f"page{page + 1}"] = Matrix.of(
                values,
                units,
                bpm_names=None if names is None else as_names(names.data[page]),
                corrector_names=as_names(column.name for column in correctors),
            )
    return matrices


def _check_is_response(file: Any) -> None:
    for parameter in file.parameters:
        if parameter.name == "CorrectionMatrixType" and parameter.data[0] != "Response":
            raise FofbError(
                f"its CorrectionMatrixType is {parameter.data[0]}, but the response is needed"
            )


def _common_units(columns: list[Any]) -> str | None:
    """Return the units that all the columns state, if any. Raise if they differ."""
    units = sorted({column.nm.get("units") or "" for column in columns})
    if len(units) > 1:
        raise FofbError(f"its columns have different units ({', '.join(map(repr, units))})")
    return as_text("".join(units)) or None
