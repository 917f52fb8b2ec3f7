"""The gate, the loop and the history, through the PVs."""

import asyncio
import json

import aioca
import numpy as np
import pytest
from reference_data import reference_config, reference_file
from rig import EMULATE_PATIENTLY, fofb, until
from rings import BPMS, CORRECTORS, write_middle_layer

from fofb_service.machine import matrices_in
from fofb_service.stream import StreamClient

STATIC = "emulator.vibration=0", "emulator.bpm_noise_um=0", "emulator.offset_um=50"
QUICK = "monitor.resolution_hz=10", "monitor.update_s=0.2", "monitor.average_s=1"


def without(count, *numbers):
    return [int(n not in numbers) for n in range(1, count + 1)]


async def test_load_refuses_what_fails_the_gate_or_is_outdated(rig):
    await rig.start("limits.peak_db=4")
    good = await rig.load()
    offline = json.loads(fofb("analyse", *rig.arguments(), "--json").stdout)["y"]
    names = {"PEAK": "peak_db", "PEAK:LOW": "low_peak_db", "DELTAMAX": "delta_max"}
    for name, key in (names | {"EFFORT:FAST": "fast_gain"}).items():
        assert await rig.get(f"Y:{name}") == pytest.approx(offline[key])
    assert (await rig.get("Y:CURVE:S")).max() == pytest.approx(offline["peak_db"], abs=0.15)
    assert len(await rig.get("Y:CURVE:DELTAMAX")) == len(await rig.get("FREQ:CURVE"))

    await rig.put("Y:BW", 900)
    assert await rig.get("Y:GATE") == "Outdated"
    await rig.refused("Y:LOAD", 1, "changed since COMPUTE (bandwidth_hz)")
    await rig.put("Y:COMPUTE", 1)
    assert (await rig.get("Y:GATE"), await rig.get("Y:STABLE")) == ("Fails", "Yes")
    await rig.refused("Y:LOAD", 1, "above limits.peak_db (4)")
    assert (await rig.get("Y:GAINS_RBV"), await rig.get("Y:BW_RBV")) == (good, 150)


async def test_bad_input_changes_nothing_that_runs(rig, tmp_path):
    await rig.start_closed()
    before = rig.dsp().status()
    for name, value, reason in [
        ("Y:MU", np.nan, "not a finite number"),
        ("Y:MU", -1, "outside the range"),
        ("Y:MU", "much", "'much' is not a number"),
        ("Y:BW", np.inf, "not a finite number"),
        ("Y:BW", 0, "greater than or equal to 0.001"),
        ("Y:BW", 5000, "half the sample rate"),
        ("Y:COMPENSATOR", 3, "not one of none, paper, weighted"),
        ("Y:LOOP", "Ajar", "not one of Open, Closed"),
        ("Y:LOAD", 2, "outside the range"),
        ("Y:BPM", 1.5, "not a whole number"),
        ("Y:BPM", 9, "does not monitor BPM 9"),
        ("Y:MODE", 0, "from 1 to 8"),
        ("Y:BPM:ENABLE", [1] * 7, "takes 8 values, not 7"),
        ("Y:BPM:ENABLE", [1] * 7 + [2], "2 (element 8) is outside"),
        ("Y:REF", [0] * 7 + [np.nan], "(element 8) is not a finite number"),
        ("Y:MATRIX", "y.npy", "no matrix_dir"),
        ("Y:RESTORE", "' OR 1=1 --", "the store has no gain set"),
    ]:
        await rig.refused(name, value, reason)
    for name, value, good, reason in [
        ("Y:BW", 19, 150, "the slow bandwidth"),
        ("Y:BW:SLOW", 151, 20, "is above the fast one"),
    ]:
        await rig.put(name, value)  # so that saved settings restore in any order
        await rig.refused("Y:COMPUTE", 1, reason)
        await rig.put(name, good)
    await rig.put("Y:BPM:ENABLE", [0] * BPMS)
    await rig.refused("Y:COMPUTE", 1, "no live BPM")
    await rig.put("Y:BPM:ENABLE", [1] * BPMS)
    (tmp_path / "y.npy").write_text("1 2\n3")
    await rig.refused("Y:COMPUTE", 1, "y.npy: the table is ragged: line 2 has 1 values")
    await rig.refused("Y:LOAD", 1, "no candidate")
    after = rig.dsp().status()
    assert (after.state, after.crc) == (before.state, before.crc)
    assert [await rig.get(name) for name in ("Y:MU", "Y:BW", "Y:BW:SLOW")] == [0.5, 150, 20]
    assert (await rig.get("Y:MU")).severity == (await rig.get("Y:BW")).severity == 0


async def test_devices_are_switched_off_with_the_loop_closed(rig):
    await rig.start_closed(*QUICK)
    await rig.put("Y:BPM:ENABLE", without(BPMS, 2))
    await rig.refused("Y:COR:OFF", "3-13", "has only 12")
    await rig.put("Y:COR:OFF", "12, 3,4")
    assert (await rig.get("Y:BPM:OFF"), await rig.get("Y:COR:OFF")) == ("2", "3-4,12")
    await rig.put("Y:COMPUTE", 1)
    assert await rig.get("Y:UNCONTROLLED") == 1
    assert (await rig.get("Y:BPM:ENABLE_RBV")).all()
    await rig.put("Y:LOAD", 1)
    assert await rig.get("Y:STATE") == "Closed"
    assert (await rig.get("Y:BPM:ENABLE_RBV")).tolist() == without(BPMS, 2)
    assert (await rig.get("Y:COR:ENABLE_RBV")).tolist() == without(CORRECTORS, 3, 4, 12)

    async def mean_is_of_the_controlled():
        ibm, mean = await rig.get("Y:IBM:BPMS"), await rig.get("Y:IBM:MEAN")
        return mean == pytest.approx(np.delete(ibm, 1).mean())

    await until(mean_is_of_the_controlled)


def a_sites_configuration(machine, folder):
    """Return Sirius's configuration, or what `fofb init` makes of a file with two dead BPMs."""
    if machine == "sirius":
        return reference_config("sirius")
    if machine == "als":
        matrices = reference_file("data/als_GoldenBPMResp_TopOff.mat")
    else:  # like the ALS's file, this has more BPMs than correctors, and planes that differ in size
        live, model = ~np.isin(np.arange(122), [44, 114])[:, None], matrices_in("model:diamond")
        planes = {p: live * model[p].values[:122, :122:step] for p, step in [("x", 4), ("y", 5)]}
        write_middle_layer(matrices := folder / "made.mat", planes)
    fofb("init", matrices, "-o", folder / "site.toml")
    return folder / "site.toml"


@pytest.mark.long
@pytest.mark.parametrize("machine", ["sirius", "als", "made-up"])
async def test_other_machines_run_closed(make_rig, tmp_path, machine):
    config = a_sites_configuration(machine, tmp_path)
    rig = make_rig(config, emulate=EMULATE_PATIENTLY)
    await rig.start()
    for plane in "XY":
        await rig.put(f"{plane}:COMPUTE", 1)
        if machine != "sirius":
            assert "dead: BPMs 45 [BPM" in await rig.get("MESSAGE")
        await rig.put(f"{plane}:LOAD", 1)
        await rig.await_average(plane, 2)
    before = [await rig.get(f"{plane}:IBM:MEAN") for plane in "XY"]
    await asyncio.gather(*(rig.put(f"{plane}:LOOP", "Closed") for plane in "XY"))
    for plane, open_um in zip("XY", before, strict=True):
        await rig.await_average(plane, 2)
        assert await rig.get(f"{plane}:IBM:MEAN") < open_um / 2
        assert await rig.get(f"{plane}:STATE") == "Closed"
        if machine != "sirius":
            assert np.flatnonzero(await rig.get(f"{plane}:BPM:ENABLE_RBV") == 0).tolist() == [
                44,
                114,
            ]


@pytest.mark.long
async def test_a_swap_with_the_loop_closed_moves_no_bpm(make_large_rig):
    rig = make_large_rig(*STATIC, "emulator.seed=2")
    await rig.start()
    await rig.load()
    await rig.await_value("Y:ORBIT", lambda um: np.abs(um).max() == pytest.approx(50))
    await rig.put("Y:LOOP", "Closed")
    controlled = await rig.get("Y:BPM:ENABLE_RBV") == 1
    await rig.await_value("Y:ORBIT", lambda um: np.abs(um[controlled]).max() < 0.005)

    client, frames = StreamClient("127.0.0.1", rig.stream_port, tuple(range(174)), 1e4), []
    reader = asyncio.ensure_future(
        asyncio.to_thread(lambda: frames.extend(run.frames[:, 1:, 1] for run in client.runs()))
    )
    try:
        await until(lambda: frames)
        ids = {await rig.get("Y:GAINS_RBV")}
        ids.add(await rig.load(MU=10, BW=100, BW_SLOW=50, COMPENSATOR="weighted"))
        ids.add(await rig.load(MU=0.1, BW=200, BW_SLOW=5, COMPENSATOR="paper"))
        await rig.put("Y:ROLLBACK", 1)
        seen = len(frames)
        await until(lambda: len(frames) > seen + 40)
    finally:
        client.stop()
        await reader
    orbit_um = np.concatenate(frames) / 1e3
    moved = np.abs(orbit_um - orbit_um[0]).max()
    print(f"the largest move of any BPM was {moved:.3f} um")
    assert len(ids) == 3 and client.continuity.gaps == 0 and await rig.get("Y:STATE") == "Closed"
    assert moved < 0.1


async def test_open_overtakes_a_ramp_and_a_waiting_close(rig):
    await rig.start("dsp.ramp_s=30")
    await rig.load()
    closes = [asyncio.ensure_future(rig.put("Y:LOOP", "Closed")) for _ in range(2)]
    await rig.await_value("Y:RAMP", lambda percent: percent > 1)
    assert await rig.get("Y:STATE") == "Closed"
    await rig.put("Y:LOOP", "Open")
    for outcome in await asyncio.gather(*closes, return_exceptions=True):
        assert isinstance(outcome, aioca.CANothing)
    assert [await rig.get(f"Y:{n}") for n in ("STATE", "LOOP", "RAMP")] == ["Open", "Open", 0]


async def test_commands_keep_their_order_without_waiting(rig):
    await rig.start()
    await aioca.connect([f"{rig.prefix}Y:{name}" for name in ("MU", "COMPUTE", "LOAD", "LOOP")])
    for name, value in [("MU", 2), ("COMPUTE", 1), ("LOAD", 1), ("MU", 3), ("LOOP", 1)]:
        await aioca.caput(f"{rig.prefix}Y:{name}", value)
    await rig.await_value("Y:STATE", "Closed")
    assert (await rig.get("Y:MU"), await rig.get("Y:MU_RBV")) == (3, 2)


@pytest.mark.long
async def test_the_loop_holds_the_reference_orbit(rig):
    await rig.start(*STATIC, *QUICK)
    await rig.put("Y:REF:CAPTURE", 1)
    captured = await rig.get("Y:REF")
    assert np.abs(captured).max() == pytest.approx(50)
    gains = await rig.load()
    await rig.put("Y:LOOP", "Closed")
    await rig.await_average("Y", 0.5)
    assert await rig.get("Y:HEADROOM:SLOW") == 4.99  # there is nothing to correct
    wanted = captured + np.arange(BPMS)
    await rig.put("Y:REF", wanted)
    np.testing.assert_allclose(await rig.get("Y:REF_RBV"), wanted)
    await rig.await_value("Y:ORBIT", lambda um: np.abs(um - wanted).max() < 0.05)
    await rig.put("Y:REF", wanted + 300)
    await rig.await_value("Y:ORBIT", lambda um: np.abs(um - wanted - 300).max() < 0.05)
    await rig.refused("Y:REF", wanted + 90_000, "needs more current than corrector")
    assert (await rig.get("Y:GAINS_RBV"), await rig.get("Y:STATE")) == (gains, "Closed")


@pytest.mark.long
async def test_rollback_restore_and_history(rig):
    await rig.start()
    await rig.refused("Y:ROLLBACK", 1, "no earlier gain set")
    ids = [await rig.load(MU=mu) for mu in (1, 2, 3, 3)]
    await rig.put("Y:LOOP", "Closed")
    for expected, mu in [(ids[1], 2), (ids[0], 1)]:
        await rig.put("Y:ROLLBACK", 1)
        assert (await rig.get("Y:GAINS_RBV"), await rig.get("Y:MU_RBV")) == (expected, mu)
    await rig.refused("Y:ROLLBACK", 1, "no earlier gain set")
    await rig.put("Y:RESTORE", ids[2][:6])
    assert rig.dsp().status().gains_id == ids[2]
    await rig.refused("X:RESTORE", ids[2], "no gain set")

    def history(*arguments):
        return json.loads(fofb("history", *rig.arguments(), "--json", *arguments).stdout)

    assert [(row["mu"], row["how"]) for row in history()["y"]][:4] == [
        (3, "RESTORE"),
        (1, "ROLLBACK"),
        (2, "ROLLBACK"),
        (3, "LOAD"),
    ]
    comparison = history("--compare", ids[0], ids[2][:8])["y"]
    assert comparison["changes"]["mu"] == [1, 3] and comparison["matrix_change"] == 0
    first, second = history("--audit", "--limit=-1")["audit"][:2]
    assert (first["name"], first["ok"], first["address"]) == ("Y:ROLLBACK", False, "127.0.0.1")
    assert (second["name"], second["value"], second["ok"]) == ("Y:MU", "1.0", True)
    for arguments in ([], ["--audit"], ["--compare", ids[0], ids[2]]):
        assert ids[2] in fofb("history", *rig.arguments(), *arguments).stdout


@pytest.mark.long
async def test_only_the_matrix_folder_can_be_named(rig, tmp_path):
    folder = tmp_path / "matrices"
    folder.mkdir()
    np.save(folder / "new.npy", 1.01 * np.load(tmp_path / "y.npy"))
    np.save(folder / "small.npy", np.load(tmp_path / "y.npy")[:7])
    (folder / "link.npy").symlink_to(tmp_path / "y.npy")
    await rig.start(f"matrix_dir={folder}")
    for name in ("../y.npy", str(tmp_path / "y.npy"), "link.npy", "absent", ".", "x" * 999):
        await rig.refused("Y:MATRIX", name, "Y:MATRIX refused")
    assert await rig.load() != await rig.load(MATRIX="new.npy")
    assert await rig.get("Y:MATRIX_RBV") == "new.npy"
    await rig.put("Y:MATRIX", "small.npy")
    await rig.refused("Y:COMPUTE", 1, "is now 7 x 12")
