"""Write the PV, alarm, trip and configuration references from their definitions: FOLDER"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import get_origin

from pydantic import BaseModel

from fofb_service.config import Config, PerArray, PlaneConfig, Source
from fofb_service.config.load import nested_table
from fofb_service.config.source import DispersionSource
from fofb_service.dsp.stops import STOP_CAUSES
from ioc.table import GROUPS, Kind, Pv

NOTICE = "<!-- Written by `make generated`; do not edit. -->\n"
PV_INTRODUCTION = """# PVs

Every name follows the configured prefix, and a plane's PVs then have `X:` or `Y:`.

- A setting's `_RBV` twin is read back from the DSP's window. It is never an echo, and is archived.
- [Alarms](alarms.md) lists the `ALARM:` PVs, which are archived texts.
- Writing 1 triggers a command. Its put completes when the work has.
- A [refusal](../how-to/write-a-script.md#commands-and-refusals) fails the put, and gives its
  reason in `MESSAGE`.
- A PV whose source is absent or stale is INVALID, and keeps its last value.
- Text is UTF-8 in a waveform of 1,024 characters (`caget -S`), or a plain string over pvAccess.
- Groups marked † are absent from a monitor-only IOC.
- Other PVs serve the panel, and may change.
"""
ALARM_INTRODUCTION = """# Alarms

Each `ALARM:` PV is empty, or MAJOR with its cause in words, and clears when the cause does.
`ALARMS` joins them all. `db/alarms.xml` has this same guidance for Phoebus.

| PV | Meaning | What to do |
|---|---|---|"""
CAUSES_INTRODUCTION = """# The causes of a stop

This is everything that stops the loop, with the way back from each. The alarms, `TRIP:ADVICE` and
[a trip's page](../how-to/recover-from-a-trip.md) give the same advice. The PVs are those of the
plane that stopped, and to press one is to write 1 to it.
[Protection](../explanations/protection.md) has the rules by which the loop trips.
"""
CONFIG_INTRODUCTION = """# Configuration

The configuration is one TOML file, of at most 1 MiB.
Relative paths start at its folder. `--set KEY=VALUE` overrides any key, and a path
given that way starts at the working directory. BPMs and correctors are numbered from 1, as a list
or as a string such as `"1-5,9"`. A key that takes a number for each array is written as
`{ slow = 100, fast = 3 }`. `fofb init` writes a first file, and
[deploy/site.toml](../../deploy/site.toml) is a fuller example.
"""


def pv_row(pv: Pv, twins: set[str]) -> str:
    kind = "text" if pv.kind is Kind.TEXT else pv.kind.name.lower()
    kind = "/".join(pv.choices) or kind + (f"[{pv.length}]" if pv.length else "")
    facts = filter(None, [kind, pv.units, pv.write and "write", pv.archive_s and "archived"])
    names = f"`{pv.name}`" + f", `{pv.name}_RBV`" * (f"{pv.name}_RBV" in twins)
    return f"| {names} | {', '.join(map(str, facts))} | {f'{pv.description}. {pv.note}'.strip()} |"


def pv_page() -> Iterator[str]:
    yield PV_INTRODUCTION
    for group in filter(lambda group: group.public, GROUPS):
        twins = {f"{pv.name}_RBV" for pv in group.pvs if pv.write} & {pv.name for pv in group.pvs}
        listed = [pv for pv in group.pvs if pv.name not in twins and "ALARM:" not in pv.name]
        yield f"## {'Each plane: ' * group.per_plane}{group.title}{' †' * group.control}\n"
        yield "| PV | Type | Meaning |\n|---|---|---|"
        yield from (pv_row(pv, twins) for pv in listed)
        yield ""


def alarm_page() -> Iterator[str]:
    yield ALARM_INTRODUCTION
    for group in GROUPS:
        for pv in filter(lambda pv: pv.guidance, group.pvs):
            name = f"`{'[XY]:' * group.per_plane}{pv.name}`"
            more = " See [the causes of a stop](causes.md)." * bool(pv.stops)
            yield f"| {name} | {pv.description} | {pv.guidance}{more} |"
    yield ""


def causes_page() -> Iterator[str]:
    yield CAUSES_INTRODUCTION
    for cause in STOP_CAUSES.values():
        device = cause.some_device
        yield f"## {cause.title}\n"
        yield f"`TRIP:CAUSE` is `{cause.name}`, and `{cause.alarm}` stands. {cause.first_check()}\n"
        yield "| Likely reason | How to tell | The way back |\n|---|---|---|"
        for reason in cause.reasons:
            yield f"| {reason.what} | {reason.sign} | {reason.way_back(device, '`{}`')} |"
        yield ""


def key_table(title: str, model: type[BaseModel]) -> Iterator[str]:
    yield f"## {title}\n\n| Key | Default | Meaning |\n|---|---|---|"
    for name, field in model.model_fields.items():
        if field.description:
            default = field.get_default(call_default_factory=True, validated_data={})
            if field.is_required():
                shown = "required"
            elif default in (None, [], (), "") or name == "writers":
                shown = ""
            else:
                shown = f"`{json.dumps(default)}`"
            yield f"| `{name}` | {shown} | {' '.join(field.description.split())} |"
    yield ""


def inner_tables(path: str, model: type[BaseModel]) -> Iterator[str]:
    """A table that both planes have is given once, and a matrix's has been given already."""
    for key, field in model.model_fields.items():
        if (inner := nested_table(field.annotation)) and key != "y" and inner is not Source:
            if issubclass(inner, PerArray):
                continue
            title = f"`[{path}.x]` and `[{path}.y]`" if key == "x" else f"Each of `{path}.{key}`"
            if issubclass(model, inner):
                yield f"## {title}\n\nEach needs a `window`, and takes the two keys after it.\n"
                continue
            yield from key_table(title, inner)
            yield from inner_tables(f"{path}.{key}", inner)


def config_page() -> Iterator[str]:
    yield CONFIG_INTRODUCTION
    yield from key_table("At the top", Config)
    yield from key_table("`[planes.x]` and `[planes.y]`", PlaneConfig)
    yield from key_table("`response` and `fast_response` as tables", Source)
    yield from key_table("`dispersion` as a table", DispersionSource)
    for name, field in Config.model_fields.items():
        if (model := nested_table(field.annotation)) and not field.alias:
            table = f"[[{name}]]" if get_origin(field.annotation) is list else f"[{name}]"
            yield from key_table(f"`{table}`: {(model.__doc__ or '').rstrip('.')}", model)
            yield from inner_tables(name, model)


if __name__ == "__main__":
    pages = {
        "pvs": pv_page,
        "alarms": alarm_page,
        "causes": causes_page,
        "configuration": config_page,
    }
    for stem, page in pages.items():
        (Path(sys.argv[1]) / f"{stem}.md").write_text(NOTICE + "\n".join(page()))
