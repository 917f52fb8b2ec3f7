"""Reads elegant's response matrices from SDDS."""

from typing import IO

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
    for parameter in file.parameters:
        if parameter.name == "CorrectionMatrixType" and parameter.data[0] != "Response":
            raise FofbError(
                f"its CorrectionMatrixType is {parameter.data[0]}, but the response is needed"
            )
    texts = [column for column in file.columns if column.type == "string"]
    correctors = [column for column in numeric_columns(file) if not is_label_name(column.name)]
    units = sorted({column.nm.get("units") or "" for column in correctors})
    if len(units) > 1:
        raise FofbError(f"its columns have different units ({', '.join(map(repr, units))})")
    name = plane_of_heading(file.description.text if file.description else "") or "matrix"

    matrices = {}
    for page in range(file.n_pages if correctors else 0):
        values = np.column_stack([column.data[page] for column in correctors])
        check_size(*values.shape)
        if values.size:
            matrices[name if file.n_pages == 1 else f"page{page + 1}"] = Matrix.of(
                values,
                as_text(units[0]) or None,
                bpm_names=as_names(texts[0].data[page] if texts else [""] * len(values)),
                corrector_names=as_names(column.name for column in correctors),
            )
    return matrices
