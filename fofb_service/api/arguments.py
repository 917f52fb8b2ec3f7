"""Checks a notebook's arguments as the configuration's keys are checked."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from ..config import explain
from ..errors import FofbError

T = TypeVar("T", bound=BaseModel)


def checked(model: type[T], keys: Mapping[str, object]) -> T:
    """Validate `keys` as a `model`, or raise FofbError.

    A key that is None takes its default. Relative paths start at the working directory.
    """
    try:
        return model.model_validate(_plain(keys), context=Path())
    except ValidationError as error:
        raise FofbError(explain(error, model)) from None


@contextmanager
def naming_arguments() -> Iterator[None]:
    """Reword the block's FofbError to name Python's arguments, not the configuration's keys."""
    try:
        yield
    except FofbError as error:
        text = re.sub(r'(planes\.[xy]\.response) = \{ file = "...", (.*?) \}', r"\2", str(error))
        text = re.sub(r"planes\.[xy](\.response\.|\.|: )", "", text)
        raise FofbError(text.replace(" = true", "=True")) from None


def check_type(value: object, kind: type, name: str) -> None:
    """Raise unless `value` is of type `kind`, so that swapped arguments fail at their cause."""
    if not isinstance(value, kind):
        raise FofbError(f"{name} must be of type {kind.__name__}, not {type(value).__name__}")


def real_array(values: object, name: str, dimensions: tuple[int, ...], form: str) -> NDArray[Any]:
    """Return `values` as a real array of one of these `dimensions`, with NaN where it is masked."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise FofbError(f"{name} must be {form}, but its rows differ in length") from None
    if array.dtype.kind not in "fiu" or array.ndim not in dimensions or not array.size:
        raise FofbError(f"{name} must be {form}, not {array.dtype} of shape {array.shape}")
    mask = values.mask if isinstance(values, np.ma.MaskedArray) else False
    return np.where(mask, np.nan, array) if np.any(mask) else array


def _plain(value: object) -> object:
    """Convert NumPy's numbers and other sequences to plain Python, which the strict keys need."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    return value
