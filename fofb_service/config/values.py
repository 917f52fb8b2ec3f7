"""The kinds of value that several tables use."""

import ipaddress
import re
from collections import Counter
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    ValidationInfo,
)

MAX_DEVICES = 2048


class Table(BaseModel):
    """This class is a TOML table. It refuses unknown keys, NaN, and text where a number belongs."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class FromCommandLine(str):
    """This class marks a text that was given with --set. As a path, it starts at the working
    directory."""


def resolve_path(value: object, info: ValidationInfo) -> Path:
    """Return a key's value as an absolute path.

    Relative paths start at the configuration file's folder.
    """
    if isinstance(value, Path):
        return value
    if not isinstance(value, str) or not value or "\0" in value:
        raise ValueError("must be a path in quotes")
    folder = Path() if isinstance(value, FromCommandLine) else (info.context or Path())
    path = (folder / Path(value).expanduser()).absolute()
    # Tidy away "..", but keep any later link: a site may point it at a new matrix each shift.
    tidy = next((parent for parent in path.parents if parent.name == ".."), None)
    return tidy.resolve() / path.relative_to(tidy) if tidy else path


def parse_numbers(value: object) -> tuple[int, ...]:
    """Return device numbers from 1, in the order given, from a list or a string such as "1-5,9"."""
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    if not isinstance(value, str | int):
        raise ValueError('must be a list of numbers, or a string such as "1-5,9"')
    numbers: list[int] = []
    for part in filter(None, map(str.strip, str(value).split(","))):
        match = re.fullmatch(r"(\d+)(?:\s*[-–]\s*(\d+))?", part)
        if not match:
            raise ValueError(f"{part!r} is neither a number nor a range such as 1-5")
        first, last = int(match[1]), int(match[2] or match[1])
        if last < first:
            raise ValueError(f"the range {part} runs backwards")
        if first < 1 or last > MAX_DEVICES:
            raise ValueError(f"{part} is out of range: numbers run from 1 to {MAX_DEVICES}")
        numbers += range(first, last + 1)
    if repeated := [number for number, count in Counter(numbers).items() if count > 1]:
        raise ValueError(f"names {format_numbers(repeated)} more than once")
    return tuple(numbers)


def format_numbers(numbers: Iterable[int]) -> str:
    """Return device numbers in rising order, as a string such as "1-5,9"."""
    return format_in_order(sorted(numbers))


def format_in_order(numbers: Iterable[int]) -> str:
    """Return device numbers in the order given, as a string such as "9,1-5"."""
    ranked = enumerate(numbers)
    runs = [[n for _, n in run] for _, run in groupby(ranked, lambda pair: pair[1] - pair[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _not_zero(value: float) -> float:
    if value == 0:
        raise ValueError("must not be 0")
    return value


NonZero = Annotated[float, AfterValidator(_not_zero)]
FilePath = Annotated[Path, BeforeValidator(resolve_path)]
Numbers = Annotated[tuple[int, ...], BeforeValidator(parse_numbers)]
Bandwidth = Annotated[float, Field(ge=0.001)]  # much lower, and its pole would round to 1
OneOrEach = Annotated[list[PositiveFloat], BeforeValidator(_as_list), Field(min_length=1)]
SignedOneOrEach = Annotated[list[NonZero], BeforeValidator(_as_list), Field(min_length=1)]


def is_loopback(host: str) -> bool:
    """Return whether a host is the loopback, by its text alone, as no name is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
