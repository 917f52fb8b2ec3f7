"""Reads the TOML file, applies --set, and turns pydantic's findings into one message."""

import difflib
import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ..errors import FofbError
from ..files import decoded
from .service import Config
from .values import FromCommandLine

MAX_BYTES, MAX_DEPTH = 2**20, 20
_LONG_KEY = re.compile(r"""(?m)^[^#\n]*?(\.[ \t]*+([\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){100}""")


def load_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    """The configuration in `path`, with each `KEY=VALUE` of `overrides` applied."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise FofbError(f"{path} is too large for a configuration: the limit is 1 MiB")
        # Editors may leave old Mac line ends.
        text = decoded(raw).replace("\r\n", "\n").replace("\r", "\n")
        tables = _parse(text)
    except OSError as error:
        raise FofbError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise FofbError(f"{path} is not valid TOML: {error}{_quote_line(text, error)}") from error
    if "\ufffd" in repr(tables):
        raise FofbError(f"{path} has a value with characters that are not UTF-8: save it as UTF-8")
    for override in overrides:
        _apply(tables, override)
    try:
        return Config.model_validate(tables, context=path.parent)
    except ValidationError as error:
        raise FofbError(f"{path}: {explain(error, Config)}") from error


def _quote_line(text: str, error: ValueError) -> str:
    """Return the line that tomllib blames, with escapes that show any invisible characters."""
    match = re.search(r"at line (\d+)", str(error))
    return f", in {text.split(chr(10))[int(match[1]) - 1][:80]!r}" if match else ""


def _parse(text: str) -> dict[str, Any]:
    """Parse TOML within our limits, or raise ValueError.

    tomllib itself recurses without limit, and is slow on a very long key.
    """
    too_deep = ValueError(f"it is nested too deeply: the limit is {MAX_DEPTH} levels")
    if _LONG_KEY.search(text):
        raise too_deep
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    level: list[Any] = [tables]
    for _ in range(MAX_DEPTH):
        nested = [item for item in level if isinstance(item, dict | list)]
        level = [x for item in nested for x in (item.values() if isinstance(item, dict) else item)]
    if level:
        raise too_deep
    return tables


def _apply(tables: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise FofbError(f"--set takes KEY=VALUE, such as planes.y.mu=2, not {override!r}")
    try:
        value = _parse(f"value = {text}")["value"]
    except ValueError:
        value = text  # a bare word or path
    *parents, last = key.strip().split(".")
    if len(parents) > MAX_DEPTH:
        raise FofbError(
            f"--set {key[:40]}... is nested too deeply: the limit is {MAX_DEPTH} levels"
        )
    for name in parents:
        if name.endswith(("response", "dispersion", "recording")) and isinstance(
            tables.get(name), str
        ):
            tables[name] = {"file": tables[name]}
        tables = tables.setdefault(name, {})
        if not isinstance(tables, dict):
            raise FofbError(f"--set {key}: {name} is not a table")
    tables[last] = _mark(value)


def _mark(value: object) -> object:
    if isinstance(value, dict):
        return {key: _mark(item) for key, item in value.items()}
    return FromCommandLine(value) if isinstance(value, str) else value


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    """Describe each fault with its key.

    Unknown keys come alone, as they explain the missing ones.
    """
    faults = error.errors()
    unknown = [fault for fault in faults if fault["type"] == "extra_forbidden"]
    return "; ".join(_explain_one(fault, model) for fault in (unknown or faults)[:5])


def _explain_one(fault: ErrorDetails, model: type[BaseModel]) -> str:
    names = [part for part in fault["loc"] if isinstance(part, str)]
    key = ".".join(names)
    if fault["type"] == "extra_forbidden":
        return f"unknown key {key}; did you mean {_nearest(names, model)}?"
    if fault["type"] == "missing":
        return f"{key} is missing"
    if fault["type"] == "model_type":
        return f"{key} must be a table, not {fault['input']!r}"
    if fault["type"] == "value_error":
        cause = fault["msg"].removeprefix("Value error, ")
        return f"{key}: {cause}" if key else cause
    return f"{key} {fault['msg'].removeprefix('Input ')}, not {fault['input']!r}"


def _nearest(names: list[str], model: type[BaseModel]) -> str:
    """The known key most like this one. Keys of the same table win a tie."""

    def likeness(known: list[str]) -> float:
        ratio = difflib.SequenceMatcher(None, names[-1].lower(), known[-1]).ratio()
        return ratio + 0.3 * (known[:-1] == names[:-1])

    nearest: list[str] = max(_keys(model), key=likeness)
    return ".".join(nearest)


def nested_table(annotation: object) -> type[BaseModel] | None:
    """Return the model inside an annotation such as `Source | None` or `list[Writer]`."""
    for kind in (annotation, *get_args(annotation)):
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            return kind
    return None


def _keys(model: type[BaseModel]) -> Iterator[list[str]]:
    for name, field in model.model_fields.items():
        key = field.alias or name
        yield [key]
        if table := nested_table(field.annotation):
            yield from ([key, *rest] for rest in _keys(table))
