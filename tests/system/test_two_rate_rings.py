"""Rings whose arrays differ, under the IOC: each closes, holds, reloads, measures and tunes.

The emulator runs as slowly as it must, on a ring that the IOC is not told about.
"""

from pathlib import Path

import numpy as np
import pytest
from listening import kicks
from measuring import OTHER_TWO_RATE_RING, TWO_RATES, assert_each_array_is_found
from reference_data import reference_config
from rig import EMULATE_PATIENTLY

from fofb_service.config import load_config
from fofb_service.emulator import closed_loop, true_machine
from fofb_service.machine import load_machines
from fofb_service.measure import read_measurement

SETTLING_S, JUDGED_S = 0.3, 0.5


def true_motion_um(rig, config):
    """The RMS of the true beam, on a copy of the emulator's ring, with the gains on the DSP."""
    gains = rig.dsp().read_bank(rig.dsp().status()).gains
    simulation = closed_loop(config, "y", load_machines(config)["y"], gains)[0]
    blocks, squares = round(config.sample_rate_hz / 1000), []
    for _ in range(round((SETTLING_S + JUDGED_S) * blocks)):
        squares.append(np.mean(simulation.play(1000).beam_nm[:, gains.selection.bpms] ** 2))
    return np.sqrt(np.mean(squares[round(SETTLING_S * blocks) :])) / 1e3


async def close_hold_and_reload(rig, planes):
    for plane in planes:
        await rig.await_value(f"{plane}:STATE", "Open")
        await rig.load(plane)
        await rig.put(f"{plane}:LOOP", "Closed")
    for plane in planes:
        await rig.put(f"{plane}:HOLD", 1)
        status = rig.dsp(plane.lower()).status()
        assert status.held and not status.state.feedback
        await rig.put(f"{plane}:LOOP", "Closed")
    await rig.put("RELOAD", 1)
    assert [await rig.get(f"{plane}:STATE") for plane in planes] == ["Closed"] * len(planes)


async def measure_and_adopt(rig, config, seconds):
    await rig.put("Y:MEASURE:SECONDS", seconds)
    await rig.put("Y:MEASURE:RESPONSE", 1)
    print(await rig.get("MESSAGE"))
    result, true = (
        read_measurement(Path(await rig.get("Y:MEASURE:FILE")))[1],
        true_machine(config, "y"),
    )
    assert_each_array_is_found(result.machine.dynamics, true.dynamics)
    delays = [await rig.get(f"Y:MEASURE:{name}") for name in ("DELAY", "FAST_DELAY")]
    assert delays == [array.delay_samples for array in result.machine.dynamics.arrays]
    errors = (result.machine.response - true.response)[:, result.excited]
    error = np.linalg.norm(errors) / np.linalg.norm(true.response[:, result.excited])
    print(f"The matrix is {error:.2%} from the truth, with {result.machine.dynamics}")
    assert error < min(3 * result.uncertainty, 0.015) and not result.suspects
    assert result.added_um <= 3

    before = await rig.get("Y:GAINS_RBV")
    await rig.put("Y:MEASURE:ADOPT", 1)
    assert await rig.load() != before
    gains = rig.dsp().read_bank(rig.dsp().status()).gains
    assert gains.decimation == config.planes["y"].slow_decimation


async def tune(rig, config):
    before_um = true_motion_um(rig, config)
    await rig.put("Y:TUNE", 1)
    print(await rig.get("MESSAGE"))
    await rig.put("Y:LOAD", 1)
    after_um = true_motion_um(rig, config)
    print(f"The true beam moved by {before_um:.3g} um, and now moves by {after_um:.3g} um")
    assert after_um < 0.8 * before_um


async def commission(rig, truth, planes, seconds):
    await rig.start_emulator(*truth)
    await rig.start_ioc()
    config = load_config(rig.config, [*rig.overrides, *truth])
    await close_hold_and_reload(rig, planes)
    await measure_and_adopt(rig, config, seconds)
    await tune(rig, config)
    assert [await rig.get(f"{plane}:STATE") for plane in planes] == ["Closed"] * len(planes)


@pytest.mark.long
async def test_a_small_ring(make_rig, small_config):
    truth = *OTHER_TWO_RATE_RING, kicks((50, 1, 10))
    await commission(make_rig(small_config, *TWO_RATES), truth, "Y", seconds=4)


@pytest.mark.exhaustive
async def test_an_adopted_ring_survives_a_restart_and_has_the_sensitivity_of_its_model(
    make_rig, small_config
):
    rig = make_rig(small_config, *TWO_RATES, *OTHER_TWO_RATE_RING)
    await rig.start_closed()
    await measure_and_adopt(rig, load_config(rig.config, rig.overrides), seconds=4)
    gains = await rig.get("Y:GAINS_RBV")
    rig.stop(rig.ioc)
    await rig.start_ioc()
    await rig.await_value("Y:STATE", "Closed")
    assert await rig.get("Y:MEASURE:FAST_DELAY") == pytest.approx(3.6, abs=0.1)

    await rig.put("Y:MEASURE:SECONDS", 15)
    await rig.put("Y:MEASURE:SENSITIVITY", 1)
    hz, S, model, bar = [
        await rig.get(f"Y:MEASURE:{name}") for name in ("FREQ", "S", "S:MODEL", "S:ERROR")
    ]
    assert (np.abs(S - model) < 2 * bar + 0.1).all() and np.median(bar[hz > 0]) < 0.5
    await rig.put("RELOAD", 1)
    assert await rig.get("Y:GAINS_RBV") == gains


SHARED_RINGS = {
    "diamond2": (
        "XY",
        3,
        ["delay_samples=11.3", "slow_corrector_hz=170", "fast_corrector_hz=7000"],
        kicks((300, 1, 300)),
    ),
    "sirius-48khz": (
        "Y",
        6,
        ["delay_samples={slow=121.5,fast=3.4}", "slow_corrector_hz=42", "fast_corrector_hz=8500"],
        kicks((180, 1, 200)),
    ),
}
"""Each one's planes, its measurement's seconds, its true dynamics in y, and a hum to tune out."""


@pytest.mark.exhaustive
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", SHARED_RINGS)
async def test_the_shared_rings(make_rig, name, monkeypatch):
    monkeypatch.setattr("rig.WORK_S", 900)  # a put may wait for seconds of beam, which pass slowly
    planes, seconds, dynamics, hum = SHARED_RINGS[name]
    rig = make_rig(reference_config(name), emulate=EMULATE_PATIENTLY)
    rig.overrides.remove("dsp.ramp_s=0.1")  # so that only the ports and the folders are ours
    truth = "emulator.gain_error=0.02", hum, *(f"emulator.y.{key}" for key in dynamics)
    await commission(rig, truth, planes, seconds)
