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
    """This table says where a response matrix is, and how to read it.

    Use it when a path alone is not enough, as in `response = { file = "orm.mat", units = "mm/A" }`.
    """

    file: Annotated[Path | str, BeforeValidator(_file_or_model)]
    """The path of the [matrix file](matrices.md), or the name of a built-in ring: `model:diamond`
    or `model:diamond2`."""
    variable: str | None = None
    """The variable to read, which may be a path inside the file, such as `setup.orm`. It is needed
    only if the file holds several."""
    transpose: bool = False
    """If true, the file's rows are the correctors, and the matrix is transposed. `rows` and
    `columns` then refer to the transposed matrix."""
    rows: Numbers | None = None
    """The rows that are this plane's BPMs, counted in the whole matrix. Without it, all the rows
    are taken."""
    columns: Numbers | None = None
    """The columns that are this plane's correctors, counted among all the columns that hold
    numbers. Without it, all the columns are taken."""
    units: str | None = None
    """The matrix's units, such as `mm/A` or `um/urad`. You must give them if the file states none.
    They override any that the file states."""
    negate: bool = False
    """If true, the matrix is negated. Use it for a file that has the opposite sign convention."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str | Path) else value


class DispersionSource(Table):
    """This table says where the dispersion is, and how to read it.

    The dispersion is each BPM's move for a rise of the RF frequency.
    """

    file: Annotated[Path | str, BeforeValidator(_file_or_model)] | None = None
    """The path of the file, or the name of a built-in ring. Without it, the dispersion comes from
    the file of `response`, with the same `variable` and `rows`."""
    variable: str | None = None
    """The variable to read. It is needed only if the file holds several."""
    rows: Numbers | None = None
    """The rows that are this plane's BPMs. Without it, all the rows are taken."""
    columns: Numbers | None = None
    """The number of the column that holds the dispersion. It is needed only if the variable has
    several columns."""
    units: str | None = None
    """The dispersion's units, such as `um/Hz`, or `m` for the dispersion function η of the optics.
    You must give them if the file states none."""
    momentum_compaction: Annotated[NonZero, Field(gt=-1, lt=1)] | None = None
    """The ring's momentum compaction factor. Together with `rf_hz`, it converts η into a move for
    each hertz. A Middle Layer file may have its own values of both."""
    rf_hz: float | None = Field(None, ge=LOWEST_RF_HZ)
    """The ring's RF frequency in Hz, which is needed only to convert η."""
    negate: bool = False
    """If true, the dispersion is negated. Use it for a file that has the opposite sign
    convention."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_value(cls, value: object) -> object:
        if isinstance(value, int):
            return {"columns": value}
        return {"file": value} if isinstance(value, str | Path) else value
