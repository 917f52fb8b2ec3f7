"""Matrices in MATLAB's files up to v7."""

from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..limits import MAX_MATRIX_BYTES
from ..mat5 import Variable, load_variables, walk
from ..names import top_name
from .collector import Collector
from .matrix import Matrix
from .middle_layer import Field, add_planes, diagonal


def read_mat5(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    found = Collector(variable)

    def wanted(each: Variable) -> bool:
        if len(each.shape) != 2 or top_name(variable or each.name) != each.name:
            return False
        return each.is_nested or (bool(min(each.shape) > 1 or variable) and found.fits(*each.shape))

    variables, refusals = load_variables(stream, wanted, MAX_MATRIX_BYTES)
    for refusal in refusals:
        found.pass_over(refusal)
    structs = {}
    for name, value in variables.items():
        if "Data" in (value.dtype.names or ()) and diagonal(value.shape):
            structs[name] = [_fields_of(value[at]) for at in diagonal(value.shape)]
            if variable in (None, name):
                continue
        for path, array in walk(name, value):
            found.offer(path, array.shape, array.dtype, array.view, nested=path != name)
    add_planes(found, structs)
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
