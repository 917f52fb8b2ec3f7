"""The figures of docs/explanations/protection.md."""

from collections.abc import Iterator

import trials

from . import Figure
from ._diamond import two_arrays

PAGES = ["explanations/protection.md", "explanations/bad-readings.md"]


def figures(quick: bool) -> Iterator[Figure]:
    with two_arrays() as diamond:

        def row(unit: str, trial, *arguments) -> Figure:
            values = [trial(diamond, plane, *arguments) for plane in ("y" if quick else "xy")]
            return Figure(f"| {unit} " * len(values) + "|", *values, rel=0.05)

        for kind in ["jump"] if quick else ["frozen", "jump"]:
            yield row("{:.1f} µm", trials.each_bpm_in_turn, kind, 1 if quick else None)
        yield row("{:.0f} ms", lambda *each: trials.oscillation(*each)[1], *trials.TOO_FAST, {})
        if not quick:
            yield row("{:.2f} µm", trials.holds_and_device_changes)
