"""ALARM:DEVICE, from real processes."""

import signal

import pytest
from beam import fault

QUIET = "emulator.vibration=0.1", "emulator.gain_error=0.02", "emulator.offset_um=20"


def faults(*each):
    return f"emulator.y.faults=[{', '.join(each)}]"


@pytest.mark.long
async def test_a_drift_is_named_outlives_the_ioc_and_is_accepted_by_a_capture(rig):
    await rig.start_closed(*QUIET, faults(fault("jump", 2, 3, um=25)))
    alarm = await rig.await_value("Y:ALARM:DEVICE", bool)
    assert alarm.startswith("Y: BPM 3 drifts, by +2") and alarm.severity
    assert alarm[:15] in await rig.get("ALARMS")
    assert await rig.get("Y:STATE") == "Closed"
    assert await rig.get("X:ALARM:DEVICE") == ""

    await rig.put("Y:REF", [1.0] * 8)  # it waits for the store, which takes the finding first
    rig.stop(rig.ioc, signal.SIGKILL)
    await rig.start_ioc()
    await rig.await_value("Y:ALARM:DEVICE", lambda text: text.startswith("Y: BPM 3 drifts, by +2"))
    await rig.put("Y:REF:CAPTURE", 1)
    await rig.await_value("Y:ALARM:DEVICE", "")


@pytest.mark.long
async def test_a_stream_without_the_correctors_is_enough_and_switching_off_clears(rig):
    await rig.start_closed(*QUIET, 'monitor.correctors="1"', faults(fault("drift", 4, 5, um=-4)))
    await rig.await_value("Y:ALARM:DEVICE", lambda text: text.startswith("Y: BPM 5 drifts, by -"))
    await rig.load(BPM_ENABLE=[1, 1, 1, 1, 0, 1, 1, 1])
    await rig.await_value("Y:ALARM:DEVICE", "")


@pytest.mark.long
async def test_a_dead_corrector_is_named_unless_the_limit_is_zero(rig):
    dead = f"[{fault('dead_corrector', 2, 3)}]"
    await rig.start(
        *QUIET, "planes.x.drift_alarm_um=0", *(f"emulator.{p}.faults={dead}" for p in "xy")
    )
    for plane in "XY":
        await rig.load(plane)
        await rig.put(f"{plane}:LOOP", "Closed")
    await rig.await_value("Y:ALARM:DEVICE", "Y: corrector 3 does not act")
    await rig.await_value("X:COR:MEAN", lambda amps: abs(amps[2]) > 0.2)
    assert await rig.get("X:ALARM:DEVICE") == ""
