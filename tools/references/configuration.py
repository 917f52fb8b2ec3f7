"""This module makes the page of configuration keys, from the configuration's model.

A table's docstring introduces its section. The first paragraph of a key's docstring goes into the
key's row, and any further paragraphs follow the rows.
"""

import inspect
import json
from collections.abc import Iterator
from typing import get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from fofb_service.config import Config, FullTuning, PerArray, PlaneConfig, Source
from fofb_service.config.lines import RejectedLine
from fofb_service.config.load import nested_table
from fofb_service.config.machine import MachineKeys
from fofb_service.config.protection import ProtectionKeys
from fofb_service.config.source import DispersionSource

from .markdown import UndescribedError, prose, table

INTRODUCTION = """# Configuration

The configuration is one TOML file, of at most 1 MiB. `fofb init` writes a first file for your ring,
and [deploy/site.toml](../../deploy/site.toml) is a fuller example. This page lists every key. The
[glossary](glossary.md) defines the terms.

- A relative path starts at the folder of the configuration file.
- `--set KEY=VALUE` on the command line overrides any key, as in `--set planes.y.mu=2`. A relative
  path that you give in this way starts at the working directory.
- BPMs and correctors are numbered from 1. Give a set of them as a list, such as `[1, 2, 9]`, or as
  a string, such as `"1-5,9"`.
- A plane has a slow array of correctors, and may also have a fast one. If a plane has only one
  array, the keys of the slow array describe it.
- Where a key takes a number for each array, write it as `{ slow = 100, fast = 3 }`.
- Where the column "Default" is empty, you may leave the key out, and its entry says what happens
  then."""

PLANES = """Each plane that the service controls has a table of its own, and the configuration needs
at least one. `[planes.x]` is the horizontal plane, and `[planes.y]` is the vertical plane. All the
keys of the next four sections go directly into the plane's table."""
PLANE_SECTIONS: dict[str, type[BaseModel]] = {
    "The ring": MachineKeys,
    "The tuning": FullTuning,
    "The protections": ProtectionKeys,
    "The alarm limits": PlaneConfig,
}
"""Each section has the keys of its model that no earlier section has."""
PLANE_TABLES: dict[str, type[BaseModel]] = {
    "`response` and `fast_response` as tables": Source,
    "`dispersion` as a table": DispersionSource,
    "An entry of `lines` as a table": RejectedLine,
}


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True, validated_data={})
    is_tables = isinstance(default, list) and any(isinstance(each, BaseModel) for each in default)
    return "" if is_tables or default in (None, [], (), "") else f"`{json.dumps(default)}`"


def _section(heading: str, model: type[BaseModel], without: tuple[str, ...] = ()) -> Iterator[str]:
    """Yield a table's section. A key with no description must be a table with its own section."""
    rows, afterwards = [], []
    for name, field in model.model_fields.items():
        if not (field.description or nested_table(field.annotation)):
            raise UndescribedError(f"the key {name} of {model.__name__} has no docstring")
        if field.description and name not in without:
            meaning, _, more = field.description.partition("\n\n")
            rows.append((f"`{name}`", _default(field), meaning))
            afterwards.append(prose(more))
    yield heading
    yield prose(inspect.cleandoc(model.__doc__ or ""))
    yield table(["Key", "Default", "Meaning"], rows)
    yield from afterwards


def _inner_sections(path: str, model: type[BaseModel]) -> Iterator[str]:
    """Yield the sections of the tables inside a table. One section serves both planes."""
    for key, field in model.model_fields.items():
        inner = nested_table(field.annotation)
        if not inner or key == "y" or inner is Source or issubclass(inner, PerArray):
            continue
        if key == "x":
            title = f"`[{path}.x]` and `[{path}.y]`"
        elif get_origin(field.annotation) is list:
            title = f"An entry of `{path}.{key}`"
        else:
            title = f"`{path}.{key}` as a table"
        yield from _section(f"### {title}", inner)
        yield from _inner_sections(f"{path}.{key}", inner)


def page() -> Iterator[str]:
    yield INTRODUCTION
    yield from _section("## The top level", Config)
    yield "## `[planes.x]` and `[planes.y]`"
    yield prose(PLANES)
    listed: tuple[str, ...] = ()
    for title, model in PLANE_SECTIONS.items():
        yield from _section(f"### {title}", model, without=listed)
        listed += tuple(model.model_fields)
    for title, model in PLANE_TABLES.items():
        yield from _section(f"### {title}", model)
    for name, field in Config.model_fields.items():
        if (inner := nested_table(field.annotation)) and not field.alias:
            title = f"[[{name}]]" if get_origin(field.annotation) is list else f"[{name}]"
            yield from _section(f"## `{title}`", inner)
            yield from _inner_sections(name, inner)
