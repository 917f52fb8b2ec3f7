"""From a PV write to a quieter beam: real processes, a ring of Diamond's size, and libca."""

import asyncio
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.signal
from rig import run
from rings import ROOT, designed


async def test_closing_the_loop_quietens_the_beam_and_no_frame_is_lost(make_large_rig, tmp_path):
    rig = make_large_rig()
    await rig.start()
    await rig.refused("Y:LOOP", "Closed", "no gains")
    await rig.refused("Y:LOAD", 1, "COMPUTE first")
    for name, value in {"Y:BW": 170, "Y:BW:SLOW": 50, "Y:MU": 0.5}.items():
        await rig.put(name, value)
    for plane in "XY":
        await rig.put(f"{plane}:COMPUTE", 1)
        assert await rig.get(f"{plane}:GAINS_RBV") == ""
        await rig.put(f"{plane}:LOAD", 1)
    assert [await rig.get(f"Y:{n}_RBV") for n in ("BW", "BW:SLOW", "MU")] == [170, 50, 0.5]
    same = "planes.y.bandwidth_hz=170", "planes.y.slow_bandwidth_hz=50", "planes.y.mu=0.5"
    offline = run("fofb", "design", *rig.arguments(*same), "--json", "-o", tmp_path / "g.npz")
    for plane, result in json.loads(offline.stdout).items():
        assert result["condition"] == pytest.approx(await rig.get(f"{plane.upper()}:COND"))
        assert result["id"] == rig.dsp(plane).status().gains_id
        assert result["id"] == await rig.get(f"{plane.upper()}:GAINS_RBV")

    for plane in "XY":
        await rig.await_average(plane, 4)
    before = {plane: await rig.get(f"{plane}:IBM:MEAN") for plane in "XY"}
    for plane in "XY":
        assert not (await rig.get(f"{plane}:ASD:FAST")).any()
        await rig.put(f"{plane}:LOOP", "Closed")
        assert await rig.get(f"{plane}:STATE") == "Closed"
        assert await rig.get(f"{plane}:SPECTRA:FRAMES") == 0
    for plane in "XY":
        await rig.await_average(plane, 4)
        after = await rig.get(f"{plane}:IBM:MEAN")
        print(f"{plane}: IBM:MEAN {before[plane]:.3f} um open, {after:.3f} um closed")
        assert after.severity == 0 and after < before[plane] / 2
        slow, fast = (await rig.get(f"{plane}:ASD:SLOW"), await rig.get(f"{plane}:ASD:FAST"))
        assert slow[1] / fast[1] > 3 * slow[120] / fast[120]  # mid-ranging

    await rig.put("Y:MU", 7)
    assert await rig.get("Y:MU_RBV") == 0.5
    assert await rig.get("STREAM:FRAMES") > 80_000
    assert [await rig.get(f"STREAM:{name}") for name in ("LOST", "GAPS")] == [0, 0]
    assert rig.stop(rig.ioc) == 0
    assert rig.dsp().status().state.name == "CLOSED"


@pytest.mark.long
async def test_the_pvs_are_scipys_welch_of_the_frames_that_falib_reads(
    make_large_rig, model_config, tmp_path
):
    rig = make_large_rig("emulator.offset_um=30", "monitor.average_s=3")
    await rig.start()
    await rig.load()
    await rig.put("Y:BPM", 5)
    await rig.put("Y:MODE", 2)
    ids = [*range(1, 174), *range(257, 429)]
    command = [
        sys.executable,
        ROOT / "tests" / "support" / "falib_capture.py",
        rig.stream_port,
        tmp_path / "fa",
    ]
    with subprocess.Popen(
        [*map(str, command + ids)], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as falib:
        first_captured = int(await asyncio.to_thread(falib.stdout.readline))
        await rig.put("Y:LOOP", "Closed")
        await rig.await_average("Y", 3.5)
        await rig.await_value("Y:SPECTRA:FIRST", lambda first: first >= first_captured)
        names = "SPECTRA:FIRST SPECTRA:FRAMES ASD IBM ASD:MODE ASD:SLOW ASD:FAST IBM:BPMS IBM:MEAN"
        while True:  # until they are all from one update; the span no longer changes
            pvs = {name: await rig.get(f"Y:{name}") for name in [*names.split(), "ORBIT"]}
            if len({pv.raw_stamp for name, pv in pvs.items() if name != "SPECTRA:FRAMES"}) == 1:
                break
    assert falib.returncode == 0
    capture = dict(np.load(tmp_path / "fa.npz"))
    assert capture["settings"].tolist() == [10_000, 10, 512] and len(capture["names"]) == 345
    assert set(np.diff(capture["decimated"][:, 0, 0])) == {10}
    assert set(np.diff(capture["frames"][:, 0, 0])) == {1}

    start = int(pvs["SPECTRA:FIRST"]) - capture["frames"][0, 0, 0]
    frames = capture["frames"][start : start + pvs["SPECTRA:FRAMES"], 1:, 1] / 1e3
    assert start >= 0 and len(frames) == 35_000
    _, machine, design = designed(model_config)
    selection = design.gains.selection
    mode = frames[:, selection.bpms] @ np.linalg.svd(machine.block(selection))[0][:, 1]
    hz, density = scipy.signal.welch(np.c_[frames, mode].T, 1e4, nperseg=10_000)
    ibm = np.sqrt(np.cumsum(density * (hz > 0), axis=1))
    expected = {
        "ASD": np.sqrt(density[4]),
        "IBM": ibm[4],
        "ASD:MODE": np.sqrt(density[-1]),
        "ASD:SLOW": np.sqrt(density[173 + selection.slow].mean(axis=0)),
        "ASD:FAST": np.sqrt(density[173 + selection.fast].mean(axis=0)),
        "IBM:BPMS": ibm[:173, 1000],
        "IBM:MEAN": ibm[selection.bpms, 1000].mean(),
        "ORBIT": frames[-10_000:, :173].mean(axis=0),
    }
    np.testing.assert_array_equal(await rig.get("FREQ"), hz)
    for name, value in expected.items():
        np.testing.assert_allclose(pvs[name], value, rtol=1e-3, atol=1e-7, err_msg=name)
