"""How well docs/explanations/measuring.md says that a measurement works."""

from collections.abc import Iterator

import numpy as np
from commissioning import planted_faults_are_named
from measuring import OTHER_RING, EmulatedRing, measured_and_true

from . import Figure
from ._experiment import SEEDS, commissioned, scratch, small_or_diamond, span

PAGES = ["explanations/measuring.md"]


def figures(quick: bool) -> Iterator[Figure]:
    path, planes = small_or_diamond(quick), "y" if quick else "xy"
    yield from _alike(path, planes, quick)
    runs = [run for plane in planes for run, _ in commissioned(plane, quick)]
    yield Figure(
        "on a thick chamber as slow, and name nothing else | {} of {} |",
        sum(run.names_just_the_thick for run in runs),
        len(runs),
    )
    yield Figure(
        "| True peak of S with the paper's tuning | {:.0f} to {:.0f} dB |",
        *span(run.true_peak_db for run in runs),
    )
    yield Figure(
        "| Error of `MEASURE:PEAK` | at most {:.1f} dB |",
        max(abs(run.peak_db - run.true_peak_db) for run in runs),
        within=0.05,
    )
    for row, name in [
        ("True error of the measured matrix", "error"),
        ("Its error as `MEASURE:ERROR` states it", "stated_error"),
        ("True error of the old matrix", "old_error"),
    ]:
        percents = span(100 * getattr(run, name) for run in runs)
        yield Figure("| {} | {:.1f} to {:.1f} % |", row, *percents, within=0.05)
    yield Figure(
        "| Motion added at the worst BPM | {:.1f} to {:.1f} µm |",
        *span(run.added_um for run in runs),
        within=0.05,
    )
    if not quick:
        named = [
            planted_faults_are_named(path, p, seed, scratch()) for p in planes for seed in SEEDS
        ]
        yield Figure(
            "| Rings on which seven planted faults are all named | {} of {} |",
            sum(named),
            len(named),
        )


def _alike(path, planes, quick):
    errors, ratios, misses_db = [], [], []
    for plane in planes:
        for seed in SEEDS[: 1 if quick else 3]:
            ring = EmulatedRing(path, *OTHER_RING, f"emulator.seed={seed}", plane=plane)
            result = ring.measure(seconds=1 if quick else 10)
            errors.append(100 * ring.error_of(result.machine.response, result.excited))
            ratios.append(errors[-1] / (100 * result.uncertainty))
        result, true_db = measured_and_true(ring, 1, seconds=5 if quick else 30)
        misses_db.append(np.abs(result.db - true_db)[true_db > -20].max())
    yield Figure(
        "the matrix to {:.2f} % or better, and the true error is {:.1f} to {:.1f} times the stated",
        max(errors),
        *span(ratios),
        rel=0.05,
    )
    yield Figure("the strongest mode's S to {:.1f} dB", max(misses_db), within=0.05)
