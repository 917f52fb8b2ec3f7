"""elegant's response matrices, in SDDS as text or binary. Needs the optional pysdds."""

import io
import re
from typing import IO

import numpy as np

from ...errors import FofbError
from .matrix import Matrix, check_size
from .table_columns import is_label_name


def read_sdds(stream: IO[bytes]) -> dict[str, Matrix]:
    """A matrix for each page. A single page is `x` or `y` if the description names its plane."""
    try:
        import pysdds
    except ImportError as error:
        raise FofbError(
            'SDDS files need pysdds: install the package with its "sdds" extra'
        ) from error
    file = pysdds.read(io.BufferedReader(io.BytesIO(stream.read())))
    for parameter in file.parameters:
        if parameter.name == "CorrectionMatrixType" and parameter.data[0] != "Response":
            raise FofbError(
                f"its CorrectionMatrixType is {parameter.data[0]}, but the response is needed"
            )
    texts = [column for column in file.columns if column.type == "string"]
    correctors = [
        column
        for column in file.columns
        if column.type not in ("string", "character") and not is_label_name(column.name)
    ]
    units = sorted({column.nm.get("units") or "" for column in correctors})
    if len(units) > 1:
        raise FofbError(f"its columns have different units ({', '.join(map(repr, units))})")
    description = file.description.text if file.description else ""
    planes = set(re.findall("horizontal|vertical", description.lower()))
    name = {"horizontal": "x", "vertical": "y"}[planes.pop()] if len(planes) == 1 else "matrix"

    matrices = {}
    for page in range(file.n_pages if correctors else 0):
        values = np.column_stack([column.data[page] for column in correctors])
        check_size(*values.shape)
        if values.size:
            matrices[name if file.n_pages == 1 else f"page{page + 1}"] = Matrix.of(
                values,
                units[0] or None,
                bpm_names=np.array(texts[0].data[page] if texts else [""] * len(values), str),
                corrector_names=np.array([column.name for column in correctors]),
            )
    return matrices
