"""This module makes the page of alarms, from the guidance in the PV table."""

import re
from collections.abc import Iterator

from ioc.table import GROUPS, Pv

from .markdown import link_to_heading, table, wrapped

INTRODUCTION = """# Alarms

This page says what each alarm means, and what to do about it. `db/alarms.xml` gives the same
guidance to the Phoebus alarm server. The [glossary](glossary.md) defines the terms.

Each `ALARM:` PV is a text, and is archived. While all is well, the text is empty. During an alarm,
the PV is MAJOR and its text gives the cause. The alarm clears when the cause has gone. The PV
`ALARMS` joins the texts of all the `ALARM:` PVs. The other PVs on this page are numbers.

A plane's PVs are written here without the prefix and the plane, so `ALARM:TRIP` stands for
`FOFB:X:ALARM:TRIP` and `FOFB:Y:ALARM:TRIP`. To *press* a PV is to write 1 to it."""

PARTS = {False: "Alarms of the whole IOC", True: "Alarms of each plane"}
CAUSES = "[The causes of a stop](causes.md) has the steps for each cause."
_CODE = re.compile(
    r"""\b(?:
        fofb\ [a-z]+                     # a command
        | [a-z]+(?:_[a-z]+)+             # a key
        | Open | Closed | Yes            # an enum's state
        | (?<=PV\ named\ )[A-Z]+         # a PV whose name is also a noun
        | (?P<pv>[A-Z_]+(?::[A-Z_]+)*)   # a PV, if the table has it
    )\b""",
    re.VERBOSE,
)


def with_code(text: str) -> str:
    """Mark the PVs, keys and commands in a text as code. The IOC serves such texts unmarked."""
    pvs = {pv.name for group in GROUPS for pv in group.pvs} - {"ASD", "BPM", "IBM"}  # also nouns
    return _CODE.sub(lambda m: f"`{m[0]}`" if m["pv"] in {None, *pvs} else m[0], text)


def _alarms(per_plane: bool) -> list[Pv]:
    groups = (group for group in GROUPS if group.per_plane == per_plane)
    return [pv for group in groups for pv in group.pvs if pv.guidance]


def page() -> Iterator[str]:
    yield INTRODUCTION
    for per_plane, title in PARTS.items():
        alarms = _alarms(per_plane)
        rows = [(link_to_heading(f"`{pv.name}`"), with_code(pv.description)) for pv in alarms]
        yield f"## {title}"
        yield table(["PV", "What it shows"], rows)
        for pv in alarms:
            yield f"### `{pv.name}`"
            yield wrapped(f"{with_code(pv.guidance)} {CAUSES * bool(pv.stops)}")
