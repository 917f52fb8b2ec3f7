"""Reads the matrices in MATLAB's files up to v7, and in Octave's text format."""

from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..limits import MAX_MATRIX_BYTES
from ..mat import Variable, arrays_by_path, load_variables
from ..names import top_name
from ..octave import read_variables
from .collector import Collector
from .matrix import Matrix
from .middle_layer import Field, Structs, diagonal
from .text import read_text


def read_mat(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    found = Collector(variable)

    def wanted(each: Variable) -> bool:
        if len(each.shape) != 2 or top_name(variable or each.name) != each.name:
            return False
        return each.is_nested or (bool(min(each.shape) > 1 or variable) and found.fits(*each.shape))

    variables, refusals = load_variables(stream, wanted, MAX_MATRIX_BYTES)
    for refusal in refusals:
        found.pass_over(refusal)
    return _matrices_in(arrays_by_path(variables), found)


def read_octave(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    if (arrays := read_variables(stream)) is None:
        return {"matrix": read_text(stream)}
    return _matrices_in(arrays, Collector(variable))


def _matrices_in(arrays: Mapping[str, NDArray[Any]], found: Collector) -> dict[str, Matrix]:
    """Return the matrices among `arrays`, which has every variable and nested array by its path."""
    structs = Structs(found)
    for path, array in arrays.items():
        if "Data" in (array.dtype.names or ()):
            structs.offer(path, [_fields_of(array[at]) for at in diagonal(array.shape)])
        if not structs.hide(path):
            found.offer(path, array.shape, array.dtype, array.view, nested=path != top_name(path))
    structs.add_matrices()
    return found.finish()


def _fields_of(element: Any) -> Field:
    def field(*names: str) -> NDArray[Any] | None:
        value = np.array(element)
        for name in names:
            if value.size != 1 or name not in (value.dtype.names or ()):
                return None
            value = value[name].item()
        return value

    return field
