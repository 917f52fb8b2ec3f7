from dataclasses import replace

import numpy as np
import pytest
from listening import heard, kicks
from locating import placed_sources, sources
from rings import designed

from fofb_service.tune import locate


@pytest.mark.parametrize("closed", [True, False])
def test_lines_are_sized_and_placed_and_spread_ones_are_not(model_config, closed):
    lines = kicks((50, 1.5, 41), (73.4, 0.3, 100), (310, 0.2, 17), (310, 0.2, 130))
    found = sources(model_config, "emulator.seed=1", lines, closed=closed)
    assert [source.um for source in found] == sorted((s.um for s in found), reverse=True)
    girders, mains, pump, resonance, pair = sorted(found, key=lambda source: source.hz)
    assert (mains.hz, mains.number, pump.hz, pump.number) == pytest.approx(
        (50, 41, 73.4, 100), abs=0.03
    )
    # The emulator's sizes are over all the BPMs, and these over the controlled ones.
    _, machine, design = designed(model_config)
    squares = machine.response[:, [40, 99]] ** 2
    shares = np.sqrt(squares[design.gains.selection.bpms].mean(axis=0) / squares.mean(axis=0))
    assert [mains.um, pump.um] == pytest.approx(shares * [1.5, 0.3], rel=0.02)
    assert (girders.hz, resonance.hz, pair.hz) == pytest.approx((20, 120, 310), abs=1)
    assert girders.corrector is resonance.corrector is pair.corrector is None


def test_noise_has_no_lines(small_config):
    assert sources(small_config, "emulator.vibration=0") == []


def test_a_kick_between_two_correctors_names_one_of_them(model_config):
    """The machine is told nothing of the corrector that kicks."""
    config, machine, design = designed(
        model_config, overrides=["emulator.seed=1", kicks((60, 0.5, 88))]
    )
    disturbance = heard(config, machine, design)
    unaware = replace(machine, dead_correctors=np.arange(172) == 87)
    (line,) = (
        s for s in locate(disturbance, unaware, design.gains.selection.bpms) if round(s.hz) == 60
    )
    assert line.number in (87, 89)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "plane"),
    [("diamond-two-array", "x"), ("diamond-two-array", "y"), ("model-two-array", "y")],
)
def test_nineteen_of_twenty_sources_on_a_ring_that_is_not_its_matrix(config_of, name, plane):
    assert placed_sources(config_of(name), plane) >= 19
