"""The keys that take one value for both arrays, or `{ slow = a, fast = b }`."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter, WrapValidator

from .values import Table

T = TypeVar("T")


class PerArray(Table, Generic[T]):
    """This table holds a value for each of a plane's arrays."""

    slow: T
    fast: T


def for_array(value: float | PerArray[float] | dict[str, float], name: str) -> float:
    """Return the part of a key's value that belongs to the array of this name."""
    return dict(value)[name] if isinstance(value, PerArray | dict) else value


def shared_or_per_array(shared: Any, each: Any = None) -> WrapValidator:
    """Validate a key as the type `shared`, or as a table with an `each` for both arrays.

    The value's own form chooses between them, so an error is only about the form that was meant.
    By default `each` is `shared`.
    """
    one = TypeAdapter(shared, config=Table.model_config)
    table: Any = PerArray.__class_getitem__(each or shared)

    def validate(value: object, _: object) -> object:
        if isinstance(value, Mapping | PerArray):
            return PerArray[float](**dict(table.model_validate(dict(value))))
        return one.validate_python(value)

    return WrapValidator(validate)
