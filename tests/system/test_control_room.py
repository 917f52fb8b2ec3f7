"""The site files, the three client libraries, the archiver's view and the panel."""

import asyncio
import itertools
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

import aioca
import numpy as np
import pytest
from network import CA_PORTS
from rig import BIN, need, run, until
from rings import ROOT

from fofb_service.config import load_config
from fofb_service.config.service import MAX_PREFIX, MAX_PV_NAME
from fofb_service.stream.recorder import Recorder
from ioc.site_files import served, site_files

QUICK = "monitor.resolution_hz=10", "monitor.update_s=0.1", "monitor.average_s=0.5"


async def script(name, *arguments, **options):
    command = [sys.executable, ROOT / "tests" / "support" / name, *map(str, arguments)]
    return await asyncio.to_thread(subprocess.check_output, command, text=True, **options)


def test_generated_files_are_fresh(tmp_path):
    assert run("fofb-ioc", "generate", "-o", tmp_path / "db").returncode == 0
    (reference := tmp_path / "docs" / "reference").mkdir(parents=True)
    # Neither the folder nor the terminal's width may change a page.
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT), "COLUMNS": "40"}}
    subprocess.run([sys.executable, "-m", "tools.references", reference], check=True, **elsewhere)
    pages = {"alarms", "causes", "commands", "configuration", "pvs", "python"}
    assert {p.stem for p in reference.iterdir()} == pages
    assert {p.name for p in (ROOT / "db").iterdir()} == {
        p.name for p in (tmp_path / "db").iterdir()
    }
    for path in filter(Path.is_file, tmp_path.rglob("*")):
        committed = (ROOT / path.relative_to(tmp_path)).read_text()
        assert committed == path.read_text(), f"{path.name} is stale: run `make generated`"


def test_the_table_keeps_to_the_protocols_limits(small_config):
    for spec in served(load_config(small_config)):
        assert len(spec.name) + MAX_PREFIX <= MAX_PV_NAME and len(spec.pv.description) <= 40, (
            spec.name
        )
        assert len(spec.pv.units) <= 7 and spec.pv.units.isascii(), spec.name


@pytest.mark.long
async def test_epics_base_loads_what_is_served_and_every_named_pv_connects(rig, tmp_path):
    rig.overrides.append(f"prefix={(prefix := 'SR<1>;[a]{FOFB}-')}")
    rig.prefix, folder = prefix, tmp_path / "db"
    line = "{name = 'I1', bpms = [1, 2], distances_m = [1, 1], size_um = [100, 4]}"
    await rig.start("planes.y.response.rows=1-7", f"beamlines=[{line}]")
    assert run("fofb-ioc", "generate", *rig.arguments(), "-o", folder).returncode == 0
    records = json.loads(await script("load_db.py", cwd=folder))
    assert len(records) == await rig.get("RECORD_CNT")
    native = {"ai": "double", "ao": "double", "longin": "long", "longout": "long"}
    native |= {"mbbi": "enum", "mbbo": "enum", "stringin": "string", "stringout": "string"}
    infos = await aioca.cainfo(list(records), timeout=60)
    kinds = await aioca.caget([f"{name}.RTYP" for name in records], timeout=60)
    for info, kind, fields in zip(infos, kinds, records.values(), strict=True):
        assert kind == fields["RTYP"] and info.count == int(fields.get("NELM", 1))
        assert info.datatype_strings[info.datatype] == native.get(
            kind, fields.get("FTVL", "").lower()
        )
    committed = json.loads(await script("load_db.py", cwd=ROOT / "db"))
    assert {n.removeprefix("DEMO:") for n in committed if "BEAMLINE" not in n} == {
        n.removeprefix(prefix) for n in records if "BEAMLINE" not in n
    }

    archived = json.loads((folder / "archive.json").read_text())
    assert all(isinstance(value, str) for entry in archived for value in entry.values())
    alarms = list(ElementTree.parse(folder / "alarms.xml").iterfind("component/pv"))
    assert all(pv.findtext("guidance/details") for pv in alarms)
    panel = ElementTree.parse(folder / "fofb.bob")
    shown = set(re.findall(r"ca://([^`\s]+)", " ".join(panel.getroot().itertext())))
    for names in ({e["pv"] for e in archived}, {pv.get("name") for pv in alarms}, shown):
        assert len(names) > 10 and names <= set(records)
    for widget in panel.iter("widget"):
        if widget.get("type") in ("textentry", "combo", "action_button"):
            assert (await aioca.cainfo(widget.findtext("pv_name").removeprefix("ca://"))).write


@pytest.mark.parametrize(
    "library", ["aioca", pytest.param("pyepics", marks=pytest.mark.long), "p4p"]
)
async def test_each_client_reads_everything_and_closes_the_loop(rig, library):
    await rig.start(command=("run", "--pva"))
    table = served(load_config(rig.config))
    expected = {spec.name: [spec.pv.units, list(spec.pv.choices)] for spec in table}
    if library == "aioca":
        names = [rig.prefix + name for name in expected]
        values = await aioca.caget(names, format=aioca.FORMAT_CTRL, timeout=60)
        metadata = [[getattr(v, "units", ""), list(getattr(v, "enums", []))] for v in values]
        assert metadata == list(expected.values())
        await rig.load(MU=2)
        await rig.put("Y:LOOP", "Closed")
    else:
        result = json.loads(await script("other_client.py", library, rig.prefix, *expected))
        assert result["metadata"] == expected
        words = ["refused: -1 is outside", "set to 2", "passes", "loaded", "the loop is closed"]
        for word, outcome in zip(words, result["outcomes"], strict=True):
            assert word in outcome
    assert (await rig.get("Y:STATE"), await rig.get("Y:MU_RBV")) == ("Closed", 2)
    assert "@127.0.0.1  Y:LOOP = " in run("fofb", "history", *rig.arguments(), "--audit").stdout
    assert rig.stop(rig.ioc) == 0


@pytest.mark.long
async def test_pvaccess_obeys_the_access_rules(rig):
    await rig.start('access.writers=[{address="127.0.0.1", users=["x"]}]', command=("run", "--pva"))
    outcomes = json.loads(await script("other_client.py", "p4p", rig.prefix))["outcomes"]
    assert all("may not write" in outcome for outcome in outcomes)
    assert await rig.get("Y:MU") == 0.5


@pytest.mark.long
async def test_what_the_archiver_sees(rig):
    await rig.start(*QUICK)
    table = {
        rig.prefix + spec.name: spec for spec in served(load_config(rig.config, rig.overrides))
    }
    name = f"{rig.prefix}Y:IBM:MEAN"
    probed = await aioca.caget([f"{name}.{f}" for f in ("NAME", "RTYP", "ADEL", "MDEL", "EGU")])
    assert probed == [name, "ai", 0.002, 0, "um"]
    assert await aioca.caget(f"{name}.NAME$", aioca.DBR_CHAR_STR) == name
    assert await aioca.caget(f"{name}.SCAN", str) == "I/O Intr"

    seen, every_change = defaultdict(list), []
    options = {"format": aioca.FORMAT_TIME, "all_updates": True, "count": -1}
    events = aioca.DBE_LOG | aioca.DBE_ALARM
    monitors = aioca.camonitor(list(table), lambda v, _: seen[v.name].append(v), events, **options)
    monitors.append(aioca.camonitor(f"{rig.prefix}Y:HEADROOM:SLOW", every_change.append, **options))
    await until(lambda: len(seen) == len(table))
    await rig.load()
    await rig.put("Y:LOOP", "Closed")
    for bpm in range(1, 9):
        await rig.put("Y:BPM", bpm)
    await until(lambda: len(every_change) > 30)
    rig.stop(rig.emulator, signal.SIGKILL)
    await until(lambda: seen[name][-1].severity == 3)
    for monitor in monitors:
        monitor.close()

    for pv, samples in seen.items():
        stamps = [sample.raw_stamp for sample in samples]
        assert stamps == sorted(set(stamps)), pv
        for sample in samples if table[pv].length else []:
            assert len(sample) == table[pv].length and np.isfinite(sample).all(), pv
            if sample.dtype.itemsize == 1:
                assert b"\0" not in sample.tobytes().rstrip(b"\0")
            else:
                assert np.abs(sample).max() < 1e4
    assert len(seen[f"{rig.prefix}Y:HEADROOM:SLOW"]) < 6  # its deadband
    assert len(seen[f"{rig.prefix}Y:ASD:LOG"]) < len(seen[f"{rig.prefix}Y:ORBIT"]) / 3
    # The data's own clock: updates are 1,000 frames apart, however the IOC was scheduled.
    steps = np.diff([s.timestamp for s in seen[f"{rig.prefix}X:ORBIT"] if s.severity == 0][1:]) * 10
    assert np.median(np.abs(steps - steps.round())) < 1e-3


@pytest.mark.long
async def test_no_archived_pv_comes_faster_than_its_request(rig):
    """The appliance keeps 1 + 10 s / period samples of each PV for each write, 10 s apart."""
    line = "{name = 'I1', bpms = [1, 2], distances_m = [1, 1], size_um = [100, 4]}"
    await rig.start_closed(*QUICK, f"beamlines=[{line}]")
    request = json.loads(site_files(load_config(rig.config, rig.overrides))["archive.json"])
    periods = {entry["pv"]: float(entry["samplingperiod"]) for entry in request}
    seen = defaultdict(list)
    options = {"format": aioca.FORMAT_TIME, "all_updates": True, "events": aioca.DBE_LOG}
    monitors = aioca.camonitor(list(periods), lambda v, _: seen[v.name].append(v), **options)
    await until(lambda: len(seen) == len(periods))
    began = time.monotonic()
    for bandwidth_hz in (100, 110, 120, 130):
        await rig.load(BW=bandwidth_hz)
    await until(lambda: seen[f"{rig.prefix}Y:BW_RBV"][-1] == 130)  # the last change still comes
    await until(lambda: len(seen[f"{rig.prefix}Y:ASD:LOG"]) > 16)
    for monitor in monitors:
        monitor.close()
    seconds = time.monotonic() - began
    for name, samples in seen.items():
        steps = list(itertools.pairwise(samples))
        unalarmed = sum(one.severity == other.severity for one, other in steps)
        assert unalarmed <= seconds / periods[name] + 1.5, name
        assert all(one.raw_stamp < other.raw_stamp for one, other in steps), name
    assert len(seen[f"{rig.prefix}Y:GAINS_RBV"]) == 5  # a text loses no change


def test_the_installed_qt_can_start(offscreen):
    """With none of our code, so that a broken wheel is not taken for a fault of the panel."""
    start = "from PyQt5.QtWidgets import QApplication; print(QApplication(['qt']).platformName())"
    qt = subprocess.run([sys.executable, "-c", start], env=offscreen, capture_output=True)
    assert qt.stdout == b"offscreen\n", f"PyQt5 {version('PyQt5')} cannot start: {qt}"


@pytest.mark.long
async def test_the_panel_shows_what_is_wrong_and_asks_before_it_moves_the_beam(
    rig, tmp_path, offscreen
):
    frozen = "emulator.y.faults=[{at_s = 0.5, kind = 'frozen', device = 3}]"
    ring = "emulator.offset_um=20", "planes.y.on_bad_bpm=mask", "planes.y.bpms=1-7"
    names = [f"<b>C{number}</b> &lt; $(P)" for number in range(1, 13)]
    np.savez(named := tmp_path / "y.npz", y=np.load(tmp_path / "y.npy"), corrector_names=names)
    await rig.start(*QUICK, *ring, frozen, "dsp.ramp_s=0.5", f"planes.y.response.file={named}")
    arguments = tmp_path, rig.emulator.pid, rig.config, *rig.overrides
    assert (await script("upset_panel.py", *arguments, env=offscreen)).endswith("done\n")


@pytest.mark.exhaustive
async def test_the_panel_drives_the_demo(rig, tmp_path, offscreen):
    stream = f"--set=stream.port={rig.stream_port}"
    await rig.await_log(rig.spawn(BIN / "fofb-ioc", "demo", stream), "Ctrl-C")
    output = await script("drive_panel.py", tmp_path, 3, env=offscreen)
    assert output.endswith("done\n")
    for tab in ("overview", "loop", "measure", "tune"):
        assert (tmp_path / f"{tab}.png").stat().st_size > 50_000
    assert rig.stop(rig.processes[0]) == 0


@pytest.mark.long
async def test_monitor_only_iocs_share_the_decimated_stream(make_rig, small_config):
    control = make_rig(small_config, *QUICK[:1], "emulator.offset_um=20", "emulator.vibration=0")
    await control.start()
    await control.await_average("Y", 3)
    shared = f"stream.port={control.stream_port}", "stream.decimation=10", QUICK[0]
    for port, bpms in zip(CA_PORTS[1:], ([1, 2, 3], [4, 8]), strict=True):
        part = make_rig(
            small_config, *shared, f"monitor.bpms={bpms}", "monitor.correctors=[]", ca_port=port
        )
        await part.start_ioc(command=("monitor",))
        await part.await_average("Y", 0.3)
        orbit, ibm, mine = (
            await part.get("Y:ORBIT"),
            await part.get("Y:IBM:BPMS"),
            np.subtract(bpms, 1),
        )
        assert np.flatnonzero(orbit).tolist() == mine.tolist()
        np.testing.assert_allclose(orbit[mine], (await control.get("Y:ORBIT"))[mine], atol=0.01)
        # White noise of 0.1 um up to 5 kHz keeps a tenth of its power, less the filter's skirt.
        np.testing.assert_allclose(ibm[mine], 0.1 * np.sqrt(0.094), rtol=0.08)
        assert (await part.get("FREQ"))[-1] == 500 and await part.get("STREAM:LOST") == 0
        assert (await part.get("Y:ASD:SLOW")).severity == 3
        assert not part.state_dir.exists() and not part.window.exists()


async def test_systemd_hears_readiness_and_the_watchdog(rig, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(address := str(rig.folder / "notify"))
        listener.settimeout(60)
        await rig.start_ioc(NOTIFY_SOCKET=address)
        assert [listener.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        assert rig.stop(rig.ioc) == 0


def test_the_deployment_files(tmp_path):
    site = load_config(ROOT / "deploy" / "site.toml")
    assert site.permit.threshold == 2
    assert Recorder(site, "y", (173, 172)).rate_hz == 1e4  # as measuring and TUNE need
    need(shutil.which("systemd-analyze"), "systemd-analyze is not installed")
    for unit in (ROOT / "deploy").glob("*.service"):
        copy = tmp_path / unit.name.replace("@", "@a")
        copy.write_text(unit.read_text().replace("/opt/fofb/bin", str(BIN)))
        result = subprocess.run(["systemd-analyze", "verify", copy], capture_output=True, text=True)
        assert result.returncode == 0 and "fofb" not in result.stderr, result.stderr
