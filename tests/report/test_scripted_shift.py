"""The report on a shift that the emulator and the real IOC played, against that shift's script."""

import getpass
import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.signal
from network import free_ports
from pytest import approx
from rings import BPMS, ROOT

from fofb_service.stream import StreamClient
from tools.demo_shift.script import FROZEN_BPM, LINE_AT_S, LINE_HZ, RAMP_S

pytestmark = pytest.mark.long

BEAMLINE = """
[[beamlines]]
name = "I1"
bpms = [2, 3]
distances_m = [1, 3]
size_um = [8, 3]
"""
AT_THE_SOURCE = np.zeros((BPMS, 2))
AT_THE_SOURCE[1:3] = [[0.75, -0.25], [0.25, 0.25]]  # the position and the angle
BANDS_HZ = {"low": (0, 10), "mid": (10, 100), "high": (100, 1000), "all": (0, 1000)}
RATE, SEGMENT = 10_000, 5000
FIRST_SPAN, SPAN = 12_500, 22_500  # frames in an average that has just started afresh, and after
DEADBAND_UM = 0.002  # the archive hears of no smaller change
NOTICE_S, MEMORY_S = 1.0, 3.5  # left out before and after a time without beam, or of excitation


def record_stream(port, work):
    """Every frame of the BPMs during `work`, in µm, and the time at which each ends."""
    client = StreamClient("127.0.0.1", port, range(BPMS + 1), RATE)
    with ThreadPoolExecutor() as pool:
        recording = pool.submit(list, client.runs())
        try:
            work()
        finally:
            client.stop()
    runs = recording.result()
    times = [run.end_time - np.arange(len(run.frames))[::-1] / RATE for run in runs]
    return np.concatenate([run.frames[:, 1:] for run in runs]) / 1e3, np.concatenate(times)


def power(frames, low_hz, high_hz):
    hz, density = scipy.signal.welch(frames, RATE, nperseg=SEGMENT, axis=0)
    return density[(hz > low_hz) & (hz <= high_hz)].sum(axis=0) * hz[1]


def check_times(report, script):
    start, end = script["the shift starts"], script["the shift ends"]
    seconds = end - start
    script = script | {"the loops are open": script["the beam is lost"] + RAMP_S}

    def during(entry, first, last):
        edges = approx((script[first], script[last]), abs=0.01 * seconds)
        assert (entry["start"], entry["end"]) == edges
        return script[last] - script[first]

    (gap,), (no_beam,) = report["gaps"], report["no_beam"]
    assert "IOC was down" in gap["cause"]
    unknown_s = during(gap, "the IOC dies", "the IOC is back")
    during(no_beam, "the beam is lost", "the beam is back")
    first, last = report["excited"][0]["start"], report["excited"][-1]["end"]
    assert script["a measurement starts"] < first < last - 3
    assert last < script["the measurement ends"] + 0.01 * seconds
    trip = report["x"]["outages"][0]
    assert trip["states"][0] == "Tripped" and f"BPM {FROZEN_BPM} froze" in trip["cause"]
    tripped_s = {"x": during(trip, "X trips", "X is closed again"), "y": 0}
    for plane, outages in [("x", 2), ("y", 1)]:
        figures = report[plane]
        (dump,) = figures["outages"][outages - 1 :]
        assert "no permit: RING:CURRENT" in dump["cause"]
        open_s = during(dump, "the loops are open", f"{plane.upper()} is closed on the new beam")
        closed_s = seconds - unknown_s - open_s - tripped_s[plane]
        assert figures["shares"]["closed"] == approx(closed_s / seconds, rel=0.01)
        (load,) = figures["loads"]
        assert (load["how"], load["who"]) == ("RELOAD", f"{getpass.getuser()}@127.0.0.1")
        assert script["X is closed again"] < load["time"] < script["the gains are reloaded"]


def check_hand_over(report, folder):
    for name, plane in report["hand_over"]["planes"].items():
        assert (plane["state"], plane["bpms_off"], plane["correctors_off"]) == ("Closed", [], [])
        assert plane["load"] == report[name]["loads"][-1]
        assert plane["tuning"] == {"bandwidth_hz": 150, "slow_bandwidth_hz": 20, "mu": 0.5}
    trip, *dumps = re.findall(r'<a href="(.*?)">', (folder / "shift.html").read_text())
    assert f"BPM {FROZEN_BPM} froze" in (folder / trip).read_text()
    assert ["no permit" in (folder / dump).read_text() for dump in dumps] == [True, True]


def check_line(report, script, frames, times):
    (line,), began = report["y"]["new_lines"], script["Y is closed"] + LINE_AT_S
    assert report["x"]["new_lines"] == []
    assert began < line["first_seen"] < script["X is closed again"]
    before, after = (
        power(frames[(times > first) & (times < last), :, 1], LINE_HZ - 6, LINE_HZ + 6).mean()
        for first, last in [
            (script["the shift starts"], began),
            (script["X trips"], script["the IOC dies"]),
        ]
    )
    assert (line["hz"], line["um"]) == approx((LINE_HZ, np.sqrt(after - before)), rel=0.01)


def check_motion(report, script, frames, times, samples, plane):
    """The archive tells only when each average ended. Its values come from the frames."""
    events = (
        e for pv in samples if pv.startswith(f"FOFB:{plane.upper()}:IBM:") for e in samples[pv]
    )
    updates = np.unique([time for time, _, severity, _ in events if severity < 3])
    instants = np.arange(script["the shift starts"], script["the shift ends"], 0.01)
    for first, last in [
        (script["the IOC dies"], updates[updates > script["the IOC dies"]][0]),
        *(
            (s["start"] - NOTICE_S, s["end"] + MEMORY_S)
            for s in report["excited"] + report["no_beam"]
        ),
    ]:
        instants = instants[(instants < first) | (instants > last)]
    ends = np.searchsorted(times, updates - 0.5 / RATE) + 1
    spans = np.where(np.diff(ends, prepend=0) % RATE, FIRST_SPAN, SPAN)
    held, weights = np.unique(np.searchsorted(updates, instants) - 1, return_counts=True)
    averages = [frames[ends[i] - spans[i] : ends[i], :, "xy".index(plane)] for i in held]

    def agree(figures, values):
        mean = np.average(values, weights=weights)
        assert figures["mean"] == approx(mean, rel=0.01, abs=DEADBAND_UM / 2)
        assert figures["worst"] == approx(max(values), rel=0.01, abs=DEADBAND_UM)

    for band, edges in BANDS_HZ.items():
        values = [np.sqrt(power(average, *edges)).mean() for average in averages]
        agree(report[plane]["motion_um"][band], values)
    orbits = [a[-RATE if len(a) == SPAN else 0 :].mean(axis=0) for a in averages]
    agree(report[plane]["orbit_error_um"], np.sqrt(np.mean(np.square(orbits), axis=1)))
    position, angle = np.sqrt([power(a @ AT_THE_SOURCE, 0, 1000) for a in averages]).T
    beamline = report[plane]["beamlines"]["I1"]
    percent = 100 * position / {"x": 8, "y": 3}[plane]
    agree(beamline["position_um"], position)
    agree(beamline["angle_urad"], angle)
    agree(beamline["fraction_percent"], percent)
    assert beamline["share_over"] == approx(np.average(percent >= 10, weights=weights), abs=0.01)


def test_the_report_agrees_with_the_script_to_one_percent(small_config, tmp_path):
    small_config.write_text(small_config.read_text() + BEAMLINE)
    (port,) = free_ports(1)
    command = [sys.executable, "-m", "tools.demo_shift", tmp_path, f"--config={small_config}"]
    stream = record_stream(
        port, lambda: subprocess.run([*command, f"--stream-port={port}"], cwd=ROOT, check=True)
    )
    report, script, samples = (
        json.loads((tmp_path / f"{name}.json").read_text())
        for name in ("shift", "script", "samples")
    )
    assert report["lacks"] == {}
    check_times(report, script)
    check_hand_over(report, tmp_path)
    check_line(report, script, *stream)
    for plane in "xy":
        check_motion(report, script, *stream, samples, plane)
    assert "over the limit at times: I1 in Y" in (tmp_path / "shift.html").read_text()
