"""RF:STEP's estimate and the hand-over client's steps, on the emulator's true beam."""

import numpy as np
import pytest
from beam import QUIET, Beam

from fofb_service.supervisor.loop.slow_feedback import rf_weights
from ioc.hand_over_steps import PERIOD_S, HandOver, NotFollowingError, Reading

DISPERSION = {"dispersion": "model:diamond"}


def mask(count, devices):
    return np.isin(np.arange(count), devices)


def hand_over(beam, selection, seconds):
    """Returns the setpoints, in A."""
    bpms, correctors = beam.machine.shape
    plan = HandOver.of(
        beam.machine, mask(bpms, selection.bpms), mask(correctors, selection.correctors)
    )
    setpoints = beam.port.setpoints_ua / 1e6
    steps, reading = plan.steps(Reading(-beam.port.mean_outputs_ua / 1e6, 0), 0.5), None
    for _ in range(round(seconds / PERIOD_S)):
        setpoints += steps.send(reading).amps
        beam.port.setpoints_ua = np.rint(1e6 * setpoints).astype(np.int32)
        beam.run(PERIOD_S)
        reading = Reading(-beam.port.mean_outputs_ua / 1e6, 0)
    return setpoints


@pytest.fixture(params=["model", pytest.param("real", marks=pytest.mark.long)])
def diamond(request):
    if request.param == "model":
        return request.getfixturevalue("model_config")
    return request.getfixturevalue("shared") / "configs" / "diamond-two-array.toml"


@pytest.mark.parametrize("ring", [{}, {"gain_error": 0.02, "offset_um": 5}], ids=str)
def test_rf_step_gives_the_error_back_negated(diamond, ring):
    beam = Beam(diamond, ring | {"rf_error_hz": 30}, plane="x", **DISPERSION).closed(2)
    weights = rf_weights(beam.machine, beam.bank.gains.selection, beam.machine.dispersion)
    step_hz = weights @ -beam.port.mean_outputs_ua / 1e6
    print(f"RF:STEP {step_hz:.2f} Hz")
    assert step_hz == pytest.approx(-30, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("plane", "xy")
def test_the_hand_over_follows_a_drifting_ring(shared, plane):
    ring = {"vibration": 0, "drift_um_per_s": 0.5, "offset_um": 20, "apply_setpoints": "true"}
    diamond = shared / "configs" / "diamond-two-array.toml"
    beam = Beam(diamond, ring | {"gain_error": 0.02}, plane=plane).closed(8)
    beam.take()
    worst = 0
    for _ in range(8):
        setpoints = hand_over(beam, beam.bank.gains.selection, 5)
        worst = max(worst, np.abs(beam.take()[0][:, beam.bpms]).max())
    left = np.abs(beam.port.mean_outputs_ua / 1e6).max() / np.abs(setpoints).max()
    print(f"{plane}: the orbit stayed within {worst:.2f} um, and the loop keeps {left:.1%}")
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
