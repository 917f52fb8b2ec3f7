import signal
import sys

import aioca
import numpy as np
import pytest
from network import CA_PORTS
from rig import run, until
from rings import ROOT

from fofb_service.dsp import LoopState
from fofb_service.store import Store


@pytest.mark.long
async def test_five_times_the_gain_trips_latches_and_leaves_a_post_mortem(make_large_rig, tmp_path):
    rig = make_large_rig("emulator.plant_gain=5", "dsp.ramp_s=1", "postmortem.keep=2")
    await rig.start()
    await rig.load()
    await rig.await_value("STREAM:FRAMES", lambda frames: frames > 20_000)
    files = []
    for _ in range(3):
        await rig.put("Y:RESET", 1)
        assert await rig.get("Y:STATE") == "Open"
        await rig.refused("Y:LOOP", "Closed", "tripped: BPM")
        files.append(await rig.await_value("Y:POSTMORTEM", lambda path: path and path not in files))
    assert sorted(map(str, (rig.state_dir / "postmortem").iterdir())) == files[1:]

    await rig.put("Y:LOOP", "Open")
    await rig.refused("Y:LOOP", "Closed", "RESET first")
    state, alarm = await rig.get("Y:STATE"), await rig.get("Y:ALARM:TRIP")
    assert (state, state.severity, alarm.severity) == ("Tripped", 2, 2)
    assert await rig.get("X:STATE") == "Open"

    record, trip = dict(np.load(files[-1])), rig.dsp().status().trip
    assert f"BPM {trip.device + 1} [BPMy(" in alarm and alarm == record["cause"]
    # The emulator's frame counter is the runtime's sample counter.
    at = record["counter"].tolist().index(trip.sample)
    channel = record["channels"].tolist().index(f"y:bpm:{trip.device + 1}")
    assert (np.abs(record["samples"][at - 4 : at + 1, channel]) >= 145_000).all()
    assert record["samples"][at, channel] == trip.value
    assert record["samples"][at - 1, -172:].any() and not record["samples"][at:, -172:].any()
    assert run("fofb", "spectra", files[-1], "-o", tmp_path / "s.npz").returncode == 0
    spectra = dict(np.load(tmp_path / "s.npz"))
    assert spectra["asd"].shape == (5001, 690)
    assert 150 < spectra["frequency"][spectra["asd"][:, channel].argmax()] < 400


@pytest.mark.long
async def test_a_corrector_trips_with_the_ioc_dead(rig):
    await rig.start_closed("planes.y.corrector_limit_amps=3")
    await rig.put("Y:COR:SETPOINT", [2.5] * 12)
    await rig.await_value("Y:HEADROOM:FAST", pytest.approx(0.5, abs=0.01))
    rig.stop(rig.ioc, signal.SIGKILL)
    rig.dsp().setpoints_ua = np.array([0] * 6 + [-3_000_000] + [0] * 5, np.int32)
    await until(lambda: rig.dsp().status().state is LoopState.TRIPPED)
    await rig.start_ioc()
    assert await rig.get("Y:STATE") == "Tripped"
    assert "corrector 7 reached -3.00" in await rig.await_value("Y:ALARM:TRIP", bool)

    def audited_trips():
        return [
            e.outcome for e in Store(rig.state_dir, read_only=True).audit(99) if e.user == "DSP"
        ]

    await until(audited_trips)
    rig.stop(rig.ioc)
    await rig.start_ioc()
    await rig.put("Y:RESET", 1)
    (trip,) = audited_trips()
    assert "corrector 7 reached" in trip
    await rig.await_value("ALARMS", "")


@pytest.mark.long
async def test_the_permit(rig):
    async def start_current():
        script, port = ROOT / "tests" / "support" / "site_ioc.py", str(CA_PORTS[1])
        process = rig.spawn(sys.executable, script, rig.prefix, EPICS_CA_SERVER_PORT=port)
        return await rig.await_log(process, "ready")

    await rig.start(f'permit={{pv = "{rig.prefix}CURRENT", threshold = 10}}')
    await rig.load()
    await rig.refused("Y:LOOP", "Closed", "CURRENT is not connected")
    current = await start_current()
    await rig.await_value("PERMIT", "Yes")
    await rig.put("Y:LOOP", "Closed")

    rig.stop(rig.ioc, signal.SIGKILL)
    await rig.start_ioc()
    await rig.await_value("PERMIT", "Yes")
    assert await rig.get("Y:STATE") == "Closed"

    for milliamps, reason in [(10.0, "is not above 10"), (np.nan, "is invalid")]:
        await aioca.caput(f"{rig.prefix}CURRENT", milliamps, wait=True, timeout=60)
        await rig.await_value("Y:STATE", "Open")
        await rig.await_value("ALARM:PERMIT", lambda text, reason=reason: reason in text)
        await rig.refused("Y:LOOP", "Closed", "no permit")
        await rig.refused("Y:REF:CAPTURE", 1, "there may be no beam")
    await aioca.caput(f"{rig.prefix}CURRENT", 300.0, wait=True)
    await rig.await_value("ALARM:PERMIT", "")
    alarm = await rig.get("Y:ALARM:LOOP")
    assert "no operator opened it: no permit" in alarm and alarm == await rig.get("ALARMS")
    assert await rig.get("Y:STATE") == "Open"

    for loss in (signal.SIGSTOP, signal.SIGKILL):
        await rig.put("Y:LOOP", "Closed")
        current.send_signal(loss)
        await rig.await_value("Y:STATE", "Open")
        assert "disconnected" in await rig.get("ALARM:PERMIT")
        rig.stop(current, signal.SIGKILL)
        current = await start_current()
        await rig.await_value("PERMIT", "Yes")
