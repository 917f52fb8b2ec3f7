"""Stores as IOCs left them. Never regenerate store2/, store3/ or store4/.

Store 2 has a rollback, an adopted measurement, lines and a refusal. Store 3 has gains for
correctors that differ, setpoints, and the device watch's baselines. Store 4 has gains for two
rates, and for arrays whose delays differ.
"""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from fofb_service.store import Store

SPECIMEN = Path(__file__).parent / "store2"
EXPECTED = json.loads((SPECIMEN / "expected.json").read_text())


def unpack(state_dir, specimen=SPECIMEN):
    shutil.copytree(specimen, state_dir, dirs_exist_ok=True)
    packed = (state_dir / "fofb.sqlite.gz").read_bytes()
    (state_dir / "fofb.sqlite").write_bytes(gzip.decompress(packed))


def test_it_opens_whole(tmp_path):
    unpack(tmp_path)
    store, ids = Store(tmp_path), EXPECTED["ids"]
    assert [load.id for load in store.loads("y")] == [ids[2], ids[0], ids[1], ids[0]]
    _, rolled_back, measured = (store.gated_gains("y", gains_id) for gains_id in ids)
    assert store.setbacks("y") == {rolled_back.machine.matrix_id: "was rolled back"}
    assert measured.settings.measurement == EXPECTED["measurement"]
    assert measured.machine.dynamics.delay_samples == pytest.approx(10.4, abs=0.01)
    assert measured.figures.peak_db == pytest.approx(3.58, abs=0.005)
    audit = store.audit(99)
    assert len(audit) == 17 and [entry.name for entry in audit if not entry.ok] == ["Y:MU"]


async def test_an_ioc_carries_on_from_it(rig):
    unpack(rig.state_dir)
    await rig.start()
    await rig.await_value("Y:GAINS_RBV", EXPECTED["ids"][2])
    assert await rig.get("Y:MEASURE:ADOPTED") == EXPECTED["measurement"]
    assert await rig.get("Y:MEASURE:SECONDS") == 2
    assert (await rig.get("Y:MU"), await rig.get("Y:MU_RBV")) == (3, 2)
    assert await rig.get("Y:LINES_RBV") == "50, 100/4/0.5"
    assert (await rig.get("Y:REF")).tolist() == [1, 2, 3, 4, 5, 6, 7, 8]
    await rig.put("Y:COMPUTE", 1)
    await rig.put("Y:ROLLBACK", 1)
    assert await rig.get("Y:GAINS_RBV") == EXPECTED["ids"][0]


async def test_an_ioc_carries_on_from_store_3(rig):
    specimen = SPECIMEN.with_name("store3")
    expected = json.loads((specimen / "expected.json").read_text())
    unpack(rig.state_dir, specimen)
    first, measured = (Store(rig.state_dir).gated_gains("y", each) for each in expected["ids"])
    assert first.machine.bandwidth_error == 0.1 and measured.machine.devices is not None
    await rig.start()
    await rig.await_value("Y:GAINS_RBV", expected["ids"][1])
    await rig.await_value("Y:PEAK_RBV", pytest.approx(expected["peak_db"], abs=0.001))
    assert (await rig.get("Y:PEAK:MATRIX_RBV")).severity == 3  # it was stored without that figure
    hz = await rig.get("Y:MEASURE:COR_HZ")
    assert hz.tolist() == pytest.approx(expected["corrector_hz"], abs=0.01)
    assert (await rig.get("Y:COR:SETPOINT")).severity == 3 and await rig.get("Y:MU") == 3
    await rig.put("Y:REF:UNDO", 1)
    assert "passed over" not in rig.logs()


async def test_an_ioc_carries_on_from_store_4(rig):
    specimen = SPECIMEN.with_name("store4")
    expected = json.loads((specimen / "expected.json").read_text())
    unpack(rig.state_dir, specimen)
    dynamics = Store(rig.state_dir).gated_gains("y", expected["ids"][0]).machine.dynamics
    assert ([array.delay_samples for array in dynamics.arrays], dynamics.decimation) == ([40, 9], 4)
    await rig.start("planes.y.delay_samples={slow=40, fast=9}", "planes.y.slow_decimation=4")
    await rig.await_value("Y:GAINS_RBV", expected["ids"][1])
    await rig.await_value("Y:PEAK_RBV", pytest.approx(expected["peak_db"], abs=0.001))
    await rig.put("Y:ROLLBACK", 1)
    assert await rig.get("Y:GAINS_RBV") == expected["ids"][0]
