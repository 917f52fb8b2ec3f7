"""RF:STEP's estimate and the hand-over client's steps, on the emulator's true beam."""

import numpy as np
import pytest
from beam import QUIET, Beam
from reference_data import reference_config
from trials import DISPERSION, hand_over, hand_over_with_drift, rf_step_hz

from ioc.hand_over_steps import HandOver, NotFollowingError, Reading


@pytest.fixture(params=["model", pytest.param("diamond", marks=pytest.mark.long)])
def diamond(request, config_of):
    return config_of(f"{request.param}-two-array")


@pytest.mark.parametrize("ring", [{}, {"gain_error": 0.02, "offset_um": 5}], ids=str)
def test_rf_step_gives_the_error_back_negated(diamond, ring):
    assert rf_step_hz(diamond, ring) == pytest.approx(-30, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("plane", "xy")
def test_the_hand_over_follows_a_drifting_ring(plane):
    worst, left = hand_over_with_drift(reference_config("diamond-two-array"), plane)
    assert worst < 1 and left < 0.05


def test_the_hand_over_follows_a_small_drifting_ring(small_config):
    worst, left = hand_over_with_drift(small_config, "y")
    assert worst < 1 and left < 0.05


@pytest.mark.parametrize(("kind", "device"), [("slow", 4), ("bpms", 2)])
def test_what_the_loop_cannot_give_back_is_not_handed_over(small_config, kind, device):
    beam = Beam(small_config, QUIET | {"offset_um": 5, "apply_setpoints": "true"}).closed(1)
    bank = beam.without(kind, device)
    beam.port.load(bank)
    first, later = (hand_over(beam, bank.gains.selection, seconds) for seconds in (10, 4))
    assert np.abs(later - first).max() < 0.02 * np.abs(first).max()
    assert np.abs(beam.port.mean_outputs_ua).max() > 5


def test_a_step_with_the_rf_keeps_to_its_size(model_config):
    machine = Beam(model_config, plane="x", **DISPERSION).machine
    plan = HandOver.of(machine, machine.bpms, machine.slow)
    amps, hz = next(plan.steps(Reading(np.zeros(172), -1000), 0.5))
    assert not amps.any() and hz == pytest.approx(-0.5 / np.abs(machine.dispersion).max())


@pytest.mark.parametrize("drift_um_per_s", [0, 1, -1])
def test_steps_that_the_magnets_do_not_follow_are_taken_back(small_config, drift_um_per_s):
    beam = Beam(small_config, {"offset_um": 50, "drift_um_per_s": drift_um_per_s}).closed(2)
    with pytest.raises(NotFollowingError):
        hand_over(beam, beam.bank.gains.selection, 30)
    assert np.abs(beam.machine.response @ beam.port.setpoints_ua).max() < 100  # nm
