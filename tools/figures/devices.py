"""How soon drifting BPMs and dead correctors are named. It takes some ten minutes."""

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
        "| 1 µm/s drifts named before the beam is 20 µm out | {} | {} |",
        *(sum(um < 20 for um in ums) for ums in drifts_um),
    )
    yield Figure("| Worst, µm | {:.0f} | {:.0f} |", *map(max, drifts_um), within=0.5)
    deaths = [[Watched(beam, seed).death(20 if quick else 600) for seed in seeds] for beam in beams]
    yield Figure(
        "| Dead slow correctors named before gaining 50 mA | {} | {} |",
        *(sum(named and ma < 50 for ma, named in each) for each in deaths),
    )
    yield Figure("| Worst, mA | {:.0f} | {:.0f} |", *(max(each)[0] for each in deaths), within=0.5)
    alarms = [Watched(beam, seeds[0]).alarms_in(1 if quick else HEALTHY_S) for beam in beams]
    yield Figure("| Alarms in thirty healthy minutes | {} | {} |", *map(len, alarms))
