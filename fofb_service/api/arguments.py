"""Checks a notebook's arguments as the configuration's keys are checked."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, ValidationError

from ..config import explain
from ..errors import FofbError

T = TypeVar("T", bound=BaseModel)


def checked(model: type[T], keys: Mapping[str, object]) -> T:
    """A key that is None takes its default. Relative paths start at the working directory."""
    try:
        return model.model_validate(_plain(keys), context=Path())
    except ValidationError as error:
        raise FofbError(explain(error, model)) from None


def real_array(
    values: ArrayLike, name: str, dimensions: tuple[int, ...], form: str
) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise FofbError(f"{name} must be {form}, but its rows differ in length") from None
    if array.dtype.kind not in "fiu" or array.ndim not in dimensions or not array.size:
        raise FofbError(f"{name} must be {form}, not {array.dtype} of shape {array.shape}")
    return array


def _plain(value: object) -> object:
    """The keys are strict, and know nothing of NumPy's numbers or of other sequences than lists."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    return value
