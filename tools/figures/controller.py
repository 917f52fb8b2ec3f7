"""The figures on the pages about the controller, its two rates and the gate."""

from collections.abc import Iterator

import numpy as np
from commissioning import off_the_energy_oscillation
from rings import designed

from fofb_service.analysis import Figures, analyse

from . import Figure, _two_rates
from ._experiment import SEEDS, diamond

PAGES = ["explanations/controller.md", "explanations/two-rates.md", "explanations/gate.md"]


def figures(quick: bool) -> Iterator[Figure]:
    two, one = diamond("two-array", quick), diamond("single-array", quick)
    planes = [designed(two, plane)[1:] for plane in "xy"]
    x, y = (analyse(design.gains, machine).figures for machine, design in planes)
    conditions = [value for _, design in planes for value in design.conditions.values()]
    yield Figure("| κ(X), κ(Σs), κ(Σf) |" + " {:.0f}, {:.2f}, {:.2f} |" * 2, *conditions)
    yield Figure("| Peak of S | {:.2f} dB | {:.2f} dB |", x.peak_db, y.peak_db)
    yield Figure("| Δmax | {:.4f} mm/A | {:.4f} mm/A |", x.delta_max, y.delta_max)
    yield Figure("| Tolerance | {:.2f} % | {:.1f} % |", *(100 * f.matrix_tolerance for f in (x, y)))
    margins = [value for f in (x, y) for value in (f.delay_margin, f.gain_margin)]
    yield Figure("| Delay margin, gain margin |" + " {:.1f} samples, {:.2f} |" * 2, *margins)
    yield Figure(
        "| Median bandwidth | {:.1f} Hz | {:.1f} Hz |", x.median_bandwidth_hz, y.median_bandwidth_hz
    )
    yield from _two_rates.figures(quick)
    if quick:
        return
    _, machine, design = designed(one, "x")
    yield Figure(
        "tolerates an error of only {:.1f} %",
        100 * analyse(design.gains, machine).figures.matrix_tolerance,
    )

    def with_matrix_error(**keys: float) -> list[Figures]:
        designs = (designed(path, "x", matrix_error=0.01, **keys)[1:] for path in (one, two))
        return [analyse(design.gains, machine).figures for machine, design in designs]

    row = " {:.1f} dB | {:.1f} dB |"
    yield Figure(f"with the matrix right |{row}", *(f.peak_db for f in with_matrix_error()))
    for name, keys in [
        ("the default `leak`", {}),
        ("| With μ = 10", {"mu": 10.0}),
        ("| With `leak = 0.01`", {"leak": 0.01}),
        ("| With both", {"mu": 10.0, "leak": 0.01}),
    ]:
        yield Figure(f"{name} |{row}", *(f.matrix_peak_db for f in with_matrix_error(**keys)))

    # Each seed has ten frequencies, and together they fill the range evenly.
    frequencies_hz = np.linspace(1500, 4000, 10 * len(SEEDS)).reshape(10, -1).T
    for name, path in [("Two arrays", two), ("One array", one)]:
        runs = [
            off_the_energy_oscillation(path, *run)
            for run in zip(SEEDS, frequencies_hz, strict=True)
        ]
        without, with_key, motion = zip(*runs, strict=True)
        yield Figure(
            "| {} | {} | {} | at most {:.1f} % |",
            name,
            sum(without),
            sum(with_key),
            100 * (max(motion) - 1),
            within=0.1,
        )
