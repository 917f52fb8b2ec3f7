"""Drifts and dead correctors on the emulator's true beam, with the runtime closing the loop."""

import pytest
from beam import Beam
from watching import RING, Watched

from fofb_service.config.emulator import Fault

pytestmark = pytest.mark.long
SEEDS = [("x", 3), ("y", 2)]


@pytest.mark.parametrize(("plane", "seed"), SEEDS)
def test_a_drift_is_named_before_the_beam_is_20_um_out(model_config, plane, seed):
    assert Watched(Beam(model_config, RING, plane=plane), seed).drift() < 20


@pytest.mark.parametrize(("plane", "seed"), SEEDS)
def test_a_dead_corrector_is_named_before_it_gains_50_ma(model_config, plane, seed):
    gained_ma, named = Watched(Beam(model_config, RING, plane=plane), seed).death()
    assert named
    assert gained_ma < 50


def test_a_death_that_makes_the_loop_unstable_is_named_before_the_trip(model_config):
    """Its current then grows e-fold in 0.1 s, so it is past 50 mA by the time that it is named."""
    watched = Watched(Beam(model_config, RING, plane="x"), 1)
    assert not watched.alarms_in(2)
    watched.beam.ring.add_fault(Fault(at_s=0, kind="dead_corrector", device=131))
    watched.alarms_in(0.4)
    assert list(watched.detector.dead) == [130] and not watched.beam.status.trip
    watched.alarms_in(1)
    assert list(watched.detector.dead) == [130] and watched.beam.status.trip
    assert not watched.detector.drifts


def test_a_healthy_beam_raises_nothing_whatever_operators_do(model_config):
    keys = {"jump_um": 10, "capture_um": 1000}
    beam = Beam(model_config, RING, plane="x", ramp_s=1.0, **keys)
    watched = Watched(beam, 1)
    assert not watched.alarms_in(6)
    for um in (30, 1000):
        beam.ring.add_fault(Fault(at_s=0.1, kind="injection", um=um))
        assert not watched.alarms_in(1)
    reference_um = beam.machine.response[:, 40] / abs(beam.machine.response[:, 40]).max()
    beam.steer(1000 * reference_um)
    assert not watched.alarms_in(5)
    assert beam.status.pending_nm == 0
    for command in ("hold", "close", "open"):
        beam.port.post(command)
        assert not watched.alarms_in(3)
    assert not beam.status.trip
