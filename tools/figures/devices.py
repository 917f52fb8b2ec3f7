"""The figures of docs/explanations/failing-devices.md, which take about ten minutes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from beam import Beam
from rings import write_model_configs
from watching import RING, Watched

from . import Figure, shared

PAGES = ["explanations/failing-devices.md"]

SEEDS = range(1001, 1021)
HEALTHY_S = 1800


def figures(quick: bool) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path = (
            write_model_configs(Path(folder)) / "two-array.toml"
            if quick
            else shared() / "configs" / "diamond-two-array.toml"
        )
        beams = [Beam(path, RING, plane=plane) for plane in "xy"]
    seeds = SEEDS[:1] if quick else SEEDS
    drifts_um = [sorted(Watched(beam, seed).drift() for seed in seeds) for beam in beams]
    yield Figure(
        "| Drifting BPMs named before the beam has moved 20 µm, out of 20 | {} | {} |",
        *(sum(um < 20 for um in ums) for ums in drifts_um),
    )
    yield Figure(
        "| Furthest that the beam moved before the alarm, in µm | {:.0f} | {:.0f} |",
        *map(max, drifts_um),
        within=0.5,
    )
    deaths = [[Watched(beam, seed).death(20 if quick else 600) for seed in seeds] for beam in beams]
    yield Figure(
        "| Dead correctors named before gaining 50 mA, out of 20 | {} | {} |",
        *(sum(named and ma < 50 for ma, named in each) for each in deaths),
    )
    yield Figure(
        "| Most current gained before the alarm, in mA | {:.0f} | {:.0f} |",
        *(max(each)[0] for each in deaths),
        within=0.5,
    )
    alarms = [Watched(beam, seeds[0]).alarms_in(1 if quick else HEALTHY_S) for beam in beams]
    yield Figure("| Alarms in thirty minutes of a healthy ring | {} | {} |", *map(len, alarms))
