"""The PVs with which a control room sees the orbit, the currents, and what is running."""

import asyncio
import re

import aioca
import numpy as np
import pytest
from rig import until

QUICK = "monitor.resolution_hz=10", "monitor.update_s=0.1", "monitor.average_s=0.5"
STILL = "emulator.vibration=0", "emulator.offset_um=20"
MINOR, MAJOR, INVALID = 1, 2, 3


@pytest.mark.long
async def test_the_orbit_the_currents_and_a_beamline(rig):
    line = "{name = 'I1', bpms = [1, 2], distances_m = [1, 3], divergence_urad = {y = 0.01}}"
    await rig.start(*QUICK, *STILL, f"beamlines=[{line}]", "planes.y.corrector_limit_amps=2")
    await rig.put("Y:REF", np.arange(8))
    await rig.await_average("Y", 0.5)
    error = await rig.get("Y:ORBIT") - np.arange(8)
    await rig.await_value("Y:ORBIT:ERROR", lambda um: np.allclose(um, error, atol=0.05))
    assert await rig.get("Y:ORBIT:RMS") == pytest.approx(np.sqrt(np.mean(error**2)), abs=0.05)

    # White noise of 0.1 um in each BPM, of which a fifth of the power is below the cut-off.
    noise_um = 0.1 * np.sqrt(0.2)
    position, angle = noise_um * np.hypot(3, 1) / 4, noise_um * np.sqrt(2) / 4
    assert await rig.get("Y:BEAMLINE:I1:POSITION") == pytest.approx(position, rel=0.15)
    assert await rig.get("Y:BEAMLINE:I1:ANGLE") == pytest.approx(angle, rel=0.15)
    fraction = await rig.get("Y:BEAMLINE:I1:FRACTION")
    assert fraction == pytest.approx(100 * angle / 0.01, rel=0.15) and fraction.severity == MAJOR
    for without_a_size in ("X:BEAMLINE:I1:FRACTION", "Y:IBM:FRACTION"):
        assert (await rig.get(without_a_size)).severity == INVALID

    await rig.load()
    await rig.put("Y:LOOP", "Closed")
    await rig.await_value("Y:ORBIT:RMS", lambda um: um < 0.1)
    setpoints = np.zeros(12)
    setpoints[4] = -1.9
    await rig.put("Y:COR:SETPOINT", setpoints)

    async def currents_agree():
        percent = 100 * (setpoints + await rig.get("Y:COR:MEAN")) / 2
        return np.allclose(await rig.get("Y:COR:FRACTION"), percent, atol=0.02)

    await until(currents_agree)
    await rig.await_value("Y:HEADROOM:SLOW", lambda amps: amps.severity == MINOR)
    assert await rig.get("Y:HEADROOM:SLOW:COR") == 5
    assert (await rig.get("Y:HEADROOM:FAST")).severity == 0
    limits = await aioca.caget(f"{rig.prefix}Y:HEADROOM:SLOW", format=aioca.FORMAT_CTRL)
    assert (limits.lower_warning_limit, limits.lower_alarm_limit) == (0.2, 0)

    await rig.put("Y:LOOP", "Open")
    await rig.put("Y:COR:SETPOINT", 1000 * (np.arange(12) == 9))
    amps = await rig.await_value("Y:HEADROOM:FAST", lambda amps: amps.severity == MAJOR)
    assert amps == pytest.approx(-998, abs=0.1) and await rig.get("Y:HEADROOM:FAST:COR") == 10

    await rig.load(BPM_OFF="2")
    await rig.await_value("Y:BEAMLINE:I1:POSITION", lambda um: um.severity == INVALID)
    assert (await rig.get("X:BEAMLINE:I1:POSITION")).severity == 0


@pytest.mark.long
async def test_what_runs_what_ran_and_what_was_said(rig):
    await rig.start()
    assert (await rig.get("Y:PEAK_RBV")).severity == INVALID
    busy = {"X": [], "Y": []}
    monitors = [
        aioca.camonitor(f"{rig.prefix}{plane}:BUSY", seen.append, all_updates=True)
        for plane, seen in busy.items()
    ]
    await until(lambda: all(busy.values()))
    await asyncio.gather(rig.put("Y:COMPUTE", 1), rig.put("Y:LOAD", 1))  # a script may queue
    await until(lambda: busy["Y"][-1] == "")
    assert busy["Y"][:2] == ["", "COMPUTE"] and busy["X"] == [""]
    for monitor in monitors:
        monitor.close()

    names = "PEAK", "PEAK:ROBUST", "PEAK:MATRIX", "TOLERANCE", "MARGIN:DELAY", "MARGIN:GAIN"
    first, figures = await rig.get("Y:GAINS"), [await rig.get(f"Y:{name}") for name in names]
    second = await rig.load(BW=100)
    assert await rig.get("Y:PEAK_RBV") == await rig.get("Y:PEAK") < figures[0]
    history = await rig.await_value("Y:HISTORY", lambda text: text.count("\n") == 1)
    listed = re.findall(r"(\w{8}) \((\d+) Hz, mu 0.5, peak .* dB\)  LOAD \S*@127.0.0.1", history)
    assert listed == [(second[:8], "100"), (first[:8], "150")]
    await rig.put("Y:RESTORE", listed[1][0])
    assert [await rig.get(f"Y:{name}_RBV") for name in names] == figures

    for bpm in (*range(1, 9), 1):
        await rig.put("Y:BPM", bpm)
    await rig.refused("Y:LINES", "µ" * 400, "refused")
    lines = (await rig.get("LOG")).splitlines()
    assert all(re.match(r"\w{3} \d\d \d\d:\d\d:\d\d  Y:", line) for line in lines)
    assert "Y:LINES refused" in lines[0]
    assert re.findall(r"set to (\d) \(was \d\) \[\S*@127", "".join(lines)) == list("187654321")
