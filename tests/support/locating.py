"""LOCATE on the emulator."""

import numpy as np
import pytest
from listening import heard, kicks
from rings import designed

from fofb_service.tune import locate


def sources(path, *overrides, plane="y", closed=True):
    config, machine, design = designed(path, plane, overrides=list(overrides))
    disturbance = heard(config, machine, design, plane, closed)
    return locate(disturbance, machine, design.gains.selection.bpms)


def placed_sources(path, plane):
    """How many of 20 seeded lines LOCATE puts within two correctors, on a wrong matrix."""
    near = 0
    for seed in range(5):
        rng = np.random.default_rng(seed)
        lines = [
            (round(rng.uniform(*band), 2), round(rng.uniform(0.1, 1), 2), rng.integers(1, 173))
            for band in [(30, 45), (55, 100), (140, 250), (300, 800)]
        ]
        ring = f"emulator.seed={seed}", "emulator.matrix_error=0.01", "emulator.gain_error=0.02"
        keys = *ring, f"planes.{plane}.matrix_error=0.01", kicks(*lines, plane=plane)
        found = sources(path, *keys, plane=plane)
        for hz, um, corrector in lines:
            (source,) = (s for s in found if abs(s.hz - hz) < 0.2)
            assert source.um == pytest.approx(um, rel=0.2)
            near += source.number > 0 and abs((source.number - corrector + 86) % 172 - 86) <= 2
    return int(near)
