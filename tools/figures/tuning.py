"""What docs/explanations/tuning.md says of TUNE, of lines and of LOCATE."""

from collections.abc import Iterator

import numpy as np
from commissioning import true_ibm_um
from listening import tuned
from locating import placed_sources
from rings import designed

from fofb_service.analysis import Loop, analyse
from fofb_service.arrays import decibels

from . import Figure
from ._experiment import SEEDS, commissioned, small_or_diamond, span

PAGES = ["explanations/tuning.md"]

SEARCH = 0.03  # the share by which another processor's rounding may move the search's result


def figures(quick: bool) -> Iterator[Figure]:
    path, planes = small_or_diamond(quick), "yy" if quick else "xy"
    yield from _lines(path, planes)
    if not quick:
        placed = sum(placed_sources(path, plane) for plane in planes)
        yield Figure("{} of 40 seeded sources", placed)
        yield from _alike(path)
    x, y = ([run for _, run in commissioned(plane, quick)] for plane in planes)
    yield Figure(
        "| Loops that stay closed through the `LOAD` | {} of {} |",
        sum(run.stays_closed for run in x + y),
        len(x + y),
    )
    yield Figure(
        "| True peak of S | {:.1f} to {:.1f} dB |",
        *span(run.true_peak_db for run in x + y),
        within=0.1,
    )
    yield Figure(
        "| Error of the gate's peak | at most {:.2f} dB |",
        max(abs(run.gate_db - run.true_peak_db) for run in x + y),
        within=0.05,
    )
    less = [100 * (1 - run.motion) for run in x + y]
    yield Figure(
        "| Less motion than with the paper's tuning | {:.0f} to {:.0f} %; {:.0f} % on average |",
        *span(less),
        np.mean(less),
        within=2,
    )


def _alike(path):
    rows = []
    for plane in "xy":
        for seed in SEEDS[:2]:
            keys = {"overrides": [f"emulator.seed={seed}"], "gain_error": 0.02}
            config, machine, paper = designed(path, plane, **keys)
            proposal, gains = tuned(config, machine, paper, plane)
            before, after = (
                true_ibm_um(config, plane, machine, g, 10) for g in (paper.gains, gains)
            )
            rows.append([100 * (1 - after / before), proposal.figures.delay_margin])
    less, margin = np.mean(rows, axis=0)
    yield Figure("`TUNE` leaves {:.0f} % less motion", less, rel=SEARCH)
    yield Figure("a delay margin of {:.0f} samples", margin, rel=SEARCH, within=1)


def _lines(path, planes):
    rises, cuts = [], {hz: [] for hz in (50, 100, 50.1, 100.2)}
    for plane in planes:
        _, machine, plain = designed(path, plane)
        both = plain.gains, designed(path, plane, lines="[50, 100]")[2].gains
        before, after = (analyse(g, machine, margins=False).figures.peak_db for g in both)
        rises.append(after - before)
        kicks = machine.response[plain.gains.selection.bpms]
        for hz, found in cuts.items():
            S = (Loop.on(g, machine).response(2e-4 * np.pi * hz).S for g in both)
            before, after = (np.linalg.norm(each @ kicks, axis=0) for each in S)
            found.extend(decibels(before / after))
    yield Figure("raises the peak of S by at most {:.1f} dB", max(rises))
    for name, frequencies in [("Exact", (50, 100)), ("0.1 Hz high", (50.1, 100.2))]:
        values = [f(cuts[hz]) for hz in frequencies for f in (np.median, np.min)]
        yield Figure("| {} | {:.0f} dB | {:.0f} dB | {:.0f} dB | {:.0f} dB |", name, *values)
