"""The IOC on a ring whose arrays have their own limits, and across a change of its two rates."""

import numpy as np
import pytest
from rig import until

QUICK = "monitor.resolution_hz=10", "monitor.update_s=0.1", "monitor.average_s=0.5"
MINOR = 1


@pytest.mark.long
async def test_each_array_is_held_to_its_own_limits(rig):
    clips = "planes.y.output_limit_amps={slow=4, fast=0.4}"
    await rig.start_closed(*QUICK, clips, "planes.y.corrector_limit_amps={slow=5, fast=0.5}")
    for array, amps in [("SLOW", 4), ("FAST", 0.4)]:
        headroom = await rig.await_value(f"Y:HEADROOM:{array}", pytest.approx(amps, abs=0.01))
        assert headroom.severity == 0 and await rig.get(f"Y:CLIP:{array}") == amps
    assert (await rig.get("Y:COR:FAST:FLAGS")).tolist() == [0] * 8 + [1] * 4

    setpoints = np.full(12, 0.0)
    setpoints[[2, 9]] = 0.47
    await rig.put("Y:COR:SETPOINT", setpoints)
    await rig.await_value("Y:HEADROOM:FAST", lambda amps: amps.severity == MINOR)
    assert (await rig.get("Y:HEADROOM:SLOW")).severity == 0

    async def shares_agree():
        mean, peak = [(await rig.get(f"Y:COR:{pv}"))[[2, 9]] for pv in ("FRACTION", "PEAK")]
        return np.allclose([mean, peak], [9.4, 94], atol=0.5) and (peak > mean).all()

    await until(shares_agree)
    rig.stop(rig.ioc)
    await rig.start_ioc("planes.y.output_limit_amps={slow=4, fast=1e-6}")
    await rig.refused("RELOAD", 1, "output_limit_amps has been lowered, and correctors 9")

    setpoints[2] = 0.6
    await rig.put("Y:COR:SETPOINT", setpoints)
    assert await rig.get("Y:STATE") == "Closed"
    setpoints[9] = 0.6
    await rig.put("Y:COR:SETPOINT", setpoints)
    await rig.await_value("Y:STATE", "Tripped")
    assert "corrector 10" in await rig.get("Y:ALARM:TRIP")


@pytest.mark.long
async def test_gains_for_another_slow_decimation_are_never_loaded(rig):
    await rig.start_closed(*QUICK)
    one_rate = await rig.get("Y:GAINS_RBV")
    said = f"gain set {one_rate} is for a slow_decimation of 1, but the configuration has 4"

    rig.stop(rig.ioc)
    rig.overrides.append("planes.y.slow_decimation=4")
    await rig.start_ioc()
    await rig.await_value("Y:ALARM:GAINS", lambda text: said in text)
    await rig.refused("RELOAD", 1, "slow_decimation")
    assert (await rig.get("Y:STATE"), await rig.get("Y:GAINS_RBV")) == ("Closed", one_rate)

    rig.stop(rig.emulator)
    await rig.start_emulator()
    await rig.await_value("Y:ALARM:GAINS", lambda text: "cannot go back" in text and said in text)
    await rig.put("RELOAD", 1)
    two_rates = await rig.get("Y:GAINS_RBV")
    await rig.await_value("Y:ALARM:GAINS", "")
    await rig.put("Y:LOOP", "Closed")
    await rig.refused("Y:RESTORE", one_rate, said)
    await rig.refused("Y:ROLLBACK", 1, said)
    assert await rig.get("Y:GAINS_RBV") == two_rates != one_rate
    assert await rig.get("Y:STATE") == "Closed"
