"""Diamond's configurations of 2022, and the runs on its realistic ring that two pages share."""

import tempfile
from functools import cache
from pathlib import Path

from commissioning import measured, realistic, tuned
from measuring import EmulatedRing
from rings import write_model_configs, write_small_config

from . import shared

SEEDS = range(1, 11)


@cache
def _folder():
    return tempfile.TemporaryDirectory()


def scratch() -> Path:
    return Path(_folder().name)


def diamond(arrays: str, quick: bool) -> Path:
    """`two-array` or `single-array`. A quick run takes the built-in ring, which is always there."""
    if quick:
        return write_model_configs(scratch()) / f"{arrays}.toml"
    return shared() / "configs" / f"diamond-{arrays}.toml"


def small_or_diamond(quick: bool) -> Path:
    """The same, where even one run at Diamond's size would not be quick."""
    return write_small_config(scratch()) if quick else diamond("two-array", quick)


@cache
def commissioned(plane: str, quick: bool):
    """For each seed, how true the measurement is, and what TUNE and LOAD then give."""
    runs = []
    for seed in SEEDS[:1] if quick else SEEDS:
        keys = ["emulator.realism=true", "emulator.thick_share=0.2"] if quick else realistic(seed)
        ring = EmulatedRing(small_or_diamond(quick), *keys, plane=plane)
        result, figures = measured(ring, seconds=2 if quick else 20)
        runs.append((figures, tuned(ring, result, seconds=1 if quick else 10)))
    return runs


def span(values) -> tuple[float, float]:
    values = list(values)
    return min(values), max(values)
