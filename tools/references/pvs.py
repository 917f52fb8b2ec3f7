"""This module makes the page of PVs, from the PV table."""

from collections.abc import Iterator

from fofb_service.analysis.gate import CURVE_POINTS
from fofb_service.measure import MAX_TONES
from fofb_service.postmortem import TRACE_POINTS
from fofb_service.tune import MOST_SOURCES
from ioc.table import GROUPS, Group, Kind, Pv
from ioc.table.kinds import TEXT_BYTES

from .markdown import table, wrapped

INTRODUCTION = f"""# PVs

This page lists the IOC's public process variables (PVs), apart from the `ALARM:` PVs, which have
[their own page](alarms.md). The IOC serves a few more PVs for its panel, and those may change in
any release. The [glossary](glossary.md) defines the terms.

Every name starts with the configured `prefix`, which is `FOFB:` by default. The name of a plane's
PV then has `X:` or `Y:`. So `MESSAGE` is `FOFB:MESSAGE` in full, and the vertical plane's `LOOP` is
`FOFB:Y:LOOP`.

## How to read the tables

- A *command* does its work when you write 1 to it. The put completes when the work is done.
- A *writable* PV takes a value. Every PV that is neither writable nor a command is read-only.
- If the IOC [refuses a write](../how-to/write-a-script.md#commands-and-refusals), the put fails and
  `MESSAGE` gives the reason.
- A PV whose name ends in `_RBV` is a readback. It shows what the DSP is running, and is never an
  echo of what you wrote. Every readback is archived.
- An *archived* PV is in the list that `fofb-ioc generate` writes for the Archiver Appliance.
- A *text* PV is UTF-8 in a waveform of {TEXT_BYTES:,} characters, unless its type gives another
  length. Read it with `caget -S`. Over pvAccess it is a plain string.
- If the source of a PV's value is absent or stale, the PV is INVALID and keeps its last value.
- BPMs, correctors and modes are numbered from 1.

A waveform's type gives its length in brackets:

| Length | The waveform has one element for each |
|---|---|
| `bpms` | BPM of the plane, whether or not the loop controls it |
| `correctors` | Corrector of the plane |
| `bins` | Frequency in `FREQ` |
| `log_bins` | Frequency in `FREQ:LOG` |
| `curve` | Frequency in `FREQ:CURVE`, of which there are {CURVE_POINTS} |
| `tones` | Frequency in `MEASURE:FREQ`, which has room for {MAX_TONES} |
| `sources` | Line in `SOURCE:HZ`, which has room for {MOST_SOURCES} |
| `trace` | Time in `TRIP:TRACE:TIME`, of which there are {TRACE_POINTS:,} |"""

PARTS = {False: "PVs of the whole IOC", True: "PVs of each plane"}
CONTROL_ONLY = "A monitor-only IOC does not serve this group."


def _type(pv: Pv) -> str:
    if pv.is_command:
        return "command"
    if pv.kind is Kind.TEXT:
        kind = "text" + f"[{pv.text_bytes}]" * (pv.text_bytes != TEXT_BYTES)
    elif pv.choices:
        kind = f"enum ({', '.join(f'`{choice}`' for choice in pv.choices)})"
    else:
        kind = pv.kind.name.lower() + f"[{pv.length}]" * bool(pv.length)
    facts = kind, pv.units, "writable" * bool(pv.write), "archived" * bool(pv.archive_s)
    return ", ".join(filter(None, facts))


def _rows(group: Group) -> Iterator[tuple[str, str, str]]:
    """Yield a row for each PV that is no alarm. A setting shares its row with its readback."""
    names = {pv.name for pv in group.pvs}
    readbacks = {f"{pv.name}_RBV" for pv in group.pvs if pv.write} & names
    for pv in group.pvs:
        if pv.name not in readbacks and "ALARM:" not in pv.name:
            name = f"`{pv.name}`" + f", `{pv.name}_RBV`" * (f"{pv.name}_RBV" in readbacks)
            yield name, _type(pv), f"{pv.description}. {pv.note}"


def page() -> Iterator[str]:
    yield INTRODUCTION
    for per_plane, title in PARTS.items():
        yield f"## {title}"
        for group in GROUPS:
            if group.public and group.per_plane == per_plane:
                yield f"### {group.title}"
                yield wrapped(f"{group.introduction} {CONTROL_ONLY * group.control}")
                yield table(["PV", "Type", "Meaning"], _rows(group))
