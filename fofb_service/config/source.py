"""The keys that say where a matrix is."""

from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from .values import NonZero, Numbers, Table, resolve_path

LOWEST_RF_HZ = 1e7  # less is a number of MHz, typed for Hz


def _file_or_model(value: object, info: ValidationInfo) -> Path | str:
    if isinstance(value, str) and value.startswith("model:"):
        return str(value)
    return resolve_path(value, info)


class Source(Table):
    """The source of a response matrix."""

    file: Annotated[Path | str, BeforeValidator(_file_or_model)]
    """The file, or a built-in ring: `model:diamond` or `model:diamond2`."""
    variable: str | None = None
    """The array to take, where the file holds several. It may be a path, such as `setup.orm`."""
    transpose: bool = False
    """If true, the file's rows are the correctors. `rows` and `columns` then count after the
    swap."""
    rows: Numbers | None = None
    """The rows that are this plane's BPMs, counted in the whole matrix; all of them by default."""
    columns: Numbers | None = None
    """The columns that are this plane's correctors, counted among all the columns of numbers; all
    of them by default."""
    units: str | None = None
    """The matrix's units, such as `mm/A` or `um/urad`. The key is needed where the file states
    none, and overrides any that it states."""
    negate: bool = False
    """If true, the matrix is negated, for a file that has the opposite sign."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str | Path) else value


class DispersionSource(Table):
    """The source of the dispersion, which is the orbit's change with the RF frequency."""

    file: Annotated[Path | str, BeforeValidator(_file_or_model)] | None = None
    """A file or a built-in ring. By default it is `response`'s, with its `variable` and `rows`."""
    variable: str | None = None
    """The array to take, where the file holds several."""
    rows: Numbers | None = None
    """The rows that are this plane's BPMs; all by default."""
    columns: Numbers | None = None
    """The RF column, where the array has several."""
    units: str | None = None
    """The dispersion's units, such as `um/Hz`, or `m` for the optics' dispersion. The key is needed
    where the file states none."""
    momentum_compaction: Annotated[NonZero, Field(gt=-1, lt=1)] | None = None
    """The momentum compaction factor. With `rf_hz`, it converts the optics' dispersion."""
    rf_hz: float | None = Field(None, ge=LOWEST_RF_HZ)
    """The RF frequency."""
    negate: bool = False
    """If true, the dispersion is negated, for a file that has the opposite sign."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_value(cls, value: object) -> object:
        if isinstance(value, int):
            return {"columns": value}
        return {"file": value} if isinstance(value, str | Path) else value
