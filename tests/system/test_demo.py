"""The demo as a newcomer meets it, from the checkout and from installed copies."""

import asyncio
import os
import re
import signal
import site
import subprocess
import sys
from pathlib import Path

import pytest
from commissioning import true_peak_db
from network import free_ports
from rig import BIN, alive, readings, until
from rings import ROOT, designed

from fofb_service.emulator import true_machine


async def try_demo(rig, program, *arguments):
    port = f"--set=stream.port={rig.stream_port}"  # other tests' demos may be starting too
    demo = rig.spawn("env", "-C", rig.folder, program, "demo", *arguments, port)
    await rig.await_log(demo, "Ctrl-C")
    (emulator,) = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
    return demo, emulator


def tour(demo):
    """The steps of the tour that the demo printed, each as lines for a shell."""
    return re.findall(r"(?m)(?:^    +\S.*\n)+", demo.log.read_text())


async def paste(demo, *steps):
    return await run(demo, "".join(["set -e\n", *(tour(demo)[step] for step in steps)]))


async def run(demo, script):
    """The script's output, in the folder of the demo's log."""
    command = ["env", "-C", demo.log.parent, "bash", "-c", script]
    return await asyncio.to_thread(subprocess.check_output, command, text=True)


async def motion_below(demo, um):
    """Wait for IBM:MEAN to fall below `um`, as a busy host may lag behind the tour's pause."""

    async def is_quiet():
        (now,) = readings("IBM:MEAN", await run(demo, tour(demo)[0].splitlines()[-1]))
        return 0 < now < um and now

    return await until(is_quiet, f"the beam's motion to fall below {um:.3f} um")


async def close_the_loop(demo):
    """The tour's first step. It returns the beam's motion before, and after."""
    before, _ = readings("IBM:MEAN", await paste(demo, 0))
    return before, await motion_below(demo, before / 2)


@pytest.mark.long
async def test_the_tour_closes_the_loop_recovers_from_a_trip_and_ctrl_c_stops_both_processes(rig):
    demo, emulator = await try_demo(rig, BIN / "fofb-ioc")
    assert "offline" not in demo.log.read_text()
    before, _ = await close_the_loop(demo)
    output = await paste(demo, -2, -1)
    await motion_below(demo, before / 2)
    (bpm,) = re.findall(r"ALARM:TRIP +Y: tripped: (BPM \d+) was", output)
    page = (demo.log.parent / "trip.html").read_text()
    assert f"{bpm} was" in page and "300 Hz" in page and "went on without the loop" in page
    assert rig.stop(demo, signal.SIGINT) == 0
    assert not alive(emulator)


@pytest.mark.long
@pytest.mark.parametrize("over_ipbus", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
async def test_the_rest_of_the_tour_measures_the_ring_and_tunes_to_it(rig, over_ipbus):
    link = [f"--set=dsp.window=ipbus://127.0.0.1:{free_ports(1)[0]}"] * over_ipbus
    demo, _ = await try_demo(rig, BIN / "fofb-ioc", *link)
    assert ("window ipbus://" in demo.log.read_text()) == over_ipbus
    _, closed = await close_the_loop(demo)
    output = await paste(demo, 1, 2)
    # The supplies and the BPMs add about two samples to the configured nine.
    assert readings("MEASURE:DELAY", output) == [pytest.approx(11, abs=0.5)]
    config, machine, design = designed(ROOT / "ioc" / "demo.toml")
    true_db = true_peak_db(design.gains, true_machine(config, "y", machine))
    assert readings("MEASURE:PEAK", output) == [pytest.approx(true_db, abs=1)]
    assert "without the slow correctors" in output
    await motion_below(demo, 0.8 * closed)
    assert not re.search(r"[XY]:\S+ (refused|failed)", demo.log.read_text())


@pytest.mark.long
async def test_a_read_only_site_configuration_runs_and_leaves_no_orphan(
    rig, small_config, monkeypatch
):
    monkeypatch.setenv("TMPDIR", str(rig.folder))
    demo, emulator = await try_demo(rig, BIN / "fofb-ioc", small_config)
    rig.stop(demo, signal.SIGKILL)
    await until(lambda: not alive(emulator))
    assert not (small_config.parent / "state").exists()


@pytest.mark.long
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.exhaustive)])
async def test_an_installed_copy_runs(rig, tmp_path, source):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":  # by way of the source archive, which must hold the C
        subprocess.run(["git", "clone", "-q", ROOT, tmp_path / "clone"], check=True)
        subprocess.run([sys.executable, "-m", "build", tmp_path / "clone"], check=True)
        (target,) = (tmp_path / "clone" / "dist").glob("*.whl")
    venv = tmp_path / "venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin" / "python"]
    subprocess.run([*pip, "install", "-q", "--no-deps", target], check=True)
    # The dependencies are borrowed, to save downloading them. The checkout is not on this path.
    (packages,) = venv.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(os.linesep.join(site.getsitepackages()))
    where = [venv / "bin" / "python", "-P", "-c", "import ioc; print(ioc.__file__)"]
    assert subprocess.check_output(where, text=True).startswith(str(venv))

    demo, _ = await try_demo(rig, venv / "bin" / "fofb-ioc")
    rig.prefix = "DEMO:"
    await rig.put("Y:LOOP", "Closed")
    assert await rig.get("Y:STATE") == "Closed"
    assert rig.stop(demo, signal.SIGINT) == 0
