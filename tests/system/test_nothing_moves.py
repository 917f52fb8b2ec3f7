"""Protections in combination, and between states, through the PVs."""

import signal
import sys

import aioca
import numpy as np
import pytest
from beam import fault
from firmware import excitation
from network import CA_PORTS
from rig import BIN, until
from rings import BPMS, CORRECTORS, ROOT

from fofb_service.dsp import ExcitationState
from fofb_service.supervisor.beam.measurement_files import KEPT_FILES, file_name

pytestmark = pytest.mark.long


def weakest_orbit(rig):
    """The orbit, of size 1, for which the slow array needs most current."""
    pattern = np.linalg.svd(np.load(rig.config.with_name("y.npy"))[:, :8])[0][:, -1]
    return pattern / np.abs(pattern).max()


async def test_a_reference_is_judged_alike_while_another_is_on_its_way(rig):
    await rig.start_closed("planes.y.reference_um_per_s=20")
    bump = 20_000 * weakest_orbit(rig)
    await rig.refused("Y:REF", bump, "needs more current")
    await aioca.caput(f"{rig.prefix}Y:REF", [2000.0] + [0] * (BPMS - 1))
    await rig.await_value("Y:REF:PENDING", lambda um: um > 0)
    await rig.refused("Y:REF", bump, "needs more current")
    assert (await rig.get("Y:REF_RBV"))[0] == 2000 and await rig.get("Y:REF:PENDING") > 0
    await rig.put("Y:HOLD", 1)
    await rig.refused("Y:REF", bump, "needs more current")


async def test_a_reference_that_sticks_fails_and_raises_an_alarm(rig):
    await rig.start("planes.y.slow=1-6", 'planes.y.fast=""')
    await rig.load()
    unreachable = np.linalg.svd(np.load(rig.config.with_name("y.npy"))[:, :6])[0][:, -1]
    unreachable /= np.abs(unreachable).max()
    await rig.put("Y:LOOP", "Closed")
    await rig.refused("Y:REF", 500 * unreachable, "Y:REF failed: the orbit has stopped following")
    assert "um to go" in await rig.await_value("Y:ALARM:REF", bool)
    await rig.put("Y:REF", [0] * BPMS)
    await rig.await_value("ALARMS", "")


async def test_a_site_may_limit_a_reference_move_and_a_measurement(rig):
    await rig.start_closed("planes.y.reference_limit_um=50", "limits.measure_um=5")
    await rig.refused("Y:MEASURE:UM", 6, "at most 5 (limits.measure_um)")
    await rig.put("Y:REF", [50] * BPMS)
    await rig.put("Y:HOLD", 1)
    await rig.refused("Y:REF", [50] * 7 + [101], "BPM 8 by 51.0 um, and reference_limit_um is 50")
    await rig.put("Y:LOOP", "Open")
    await rig.put("Y:REF", [5000] * BPMS)


async def test_held_currents_raise_an_alarm_and_writing_back_what_was_read_keeps_them(rig):
    await rig.start_closed("emulator.offset_um=50", "planes.y.on_trip=hold")
    await rig.put("Y:HOLD", 1)
    assert (await rig.await_value("Y:ALARM:HELD", bool)).severity == 2
    await rig.put("Y:LOOP", str(await rig.get("Y:LOOP")))
    await rig.await_value("ALARMS", "")
    assert await rig.get("Y:STATE") == "Closed"
    await rig.put("Y:COR:SETPOINT", [0] * 11 + [5.1])
    await rig.await_value("Y:STATE", "Tripped")
    await rig.refused("Y:LOOP", str(await rig.get("Y:LOOP")), "RESET first")
    assert rig.dsp().status().held and await rig.get("Y:ALARM:HELD")


async def test_a_reload_never_changes_the_devices(rig, tmp_path):
    whole = np.load(path := tmp_path / "y.npy")
    np.save(path, whole * (np.arange(BPMS) != 2)[:, None])  # BPM 3 was dead when it was measured
    replaced = f"emulator.y.faults=[{fault('jump', 0, 3, 120)}]"
    await rig.start_closed(replaced, "reload.max_matrix_change=10")
    in_use = (await rig.get("Y:BPM:ENABLE_RBV")).tolist()
    assert in_use == [bpm != 2 for bpm in range(BPMS)]
    np.save(path, whole)
    await rig.put("RELOAD", 1)
    assert (await rig.get("Y:BPM:ENABLE_RBV")).tolist() == in_use
    np.save(path, whole * (np.arange(CORRECTORS) != 10))
    await rig.refused("RELOAD", 1, "never changes the devices, here corrector 11")

    # An operator may take it back, and is told what that would do.
    np.save(path, whole)
    await rig.put("Y:COMPUTE", 1)
    await rig.await_value("Y:GATE:WARNING", lambda text: "BPM 3 would join over 10 um" in text)
    await rig.put("Y:REF:CAPTURE", 1)
    await rig.await_value("Y:GATE:WARNING", lambda text: "would join" not in text)


async def test_a_capture_leaves_a_bpm_that_is_switched_off(rig):
    await rig.start_closed(f"emulator.y.faults=[{fault('jump', 0, 3, 100)}]")
    await rig.put("Y:LOOP", "Open")
    await rig.put("Y:BPM:OFF", "3")
    await rig.load()
    await rig.put("Y:REF:CAPTURE", 1)
    assert "but for BPM 3" in await rig.get("MESSAGE")
    assert (await rig.get("Y:REF") == 0).tolist() == [bpm == 2 for bpm in range(BPMS)]


async def test_setpoints_that_a_restart_lost_are_invalid_until_they_are_written(rig):
    async def restart(*processes):
        for process in processes:
            rig.stop(process, signal.SIGKILL)
        if rig.emulator in processes:
            await rig.start_emulator()
        if rig.ioc in processes:
            await rig.start_ioc()
        await rig.await_value("Y:STATE", "Open")

    await rig.start()
    gains = await rig.load()
    await rig.put("Y:COR:SETPOINT", [0.5] * CORRECTORS)
    await restart(rig.emulator)
    await until(lambda: rig.dsp().setpoints_ua.all() and rig.dsp().status().gains_id == gains)
    await rig.put("Y:COMPUTE", 1)  # by when the store has long caught up
    await restart(rig.ioc)
    await rig.await_value("Y:COR:SETPOINT", lambda amps: amps.severity == 0 and all(amps == 0.5))
    for processes in (lambda: (rig.ioc, rig.emulator), lambda: (rig.ioc,)):
        await restart(*processes())
        await rig.await_value("Y:GAINS_RBV", gains)
        assert (await rig.get("Y:COR:SETPOINT")).severity == 3
    assert (await rig.get("X:COR:SETPOINT")).severity == 0  # which no slow feedback ever wrote
    await rig.put("Y:COR:SETPOINT", [0] * CORRECTORS)
    assert (await rig.get("Y:COR:SETPOINT")).severity == 0


async def test_the_hand_over_stops_when_the_magnets_do_not_follow(rig):
    await rig.start_closed("emulator.offset_um=60")
    script = ROOT / "tests" / "support" / "site_ioc.py"
    site = rig.spawn(sys.executable, script, rig.prefix, EPICS_CA_SERVER_PORT=str(CA_PORTS[1]))
    await rig.await_log(site, "ready")
    magnets = f"--magnets={rig.prefix}MAGNETS"
    client = rig.spawn(BIN / "fofb-ioc", "hand-over", *rig.arguments(), "--plane=y", magnets)
    await rig.await_log(client, "waiting: the magnets do not follow")
    for name in ("MAGNETS", "Y:COR:SETPOINT"):
        assert np.abs(await rig.get(name)).max() < 1e-6


async def test_measured_results_keep_their_time_and_hold_only_for_their_gains(rig):
    await rig.start_closed()
    await rig.put("Y:MEASURE:SECONDS", 6)
    await rig.put("Y:MEASURE:RESPONSE", 1)
    await rig.put("Y:MEASURE:SENSITIVITY", 1)

    async def results():
        return [await rig.get(f"Y:MEASURE:{name}") for name in ("CHANGE", "S", "DELAY")]

    before = await results()
    rig.stop(rig.ioc)
    await rig.start_ioc()
    await rig.await_value("Y:MEASURE:S", lambda S: S.severity == 0)
    for then, now in zip(before, await results(), strict=True):
        assert now.severity == 0 and now.timestamp == pytest.approx(then.timestamp, abs=1e-3)
    await rig.put("Y:MEASURE:ADOPT", 1)
    await rig.load()
    assert [each.severity for each in await results()] == [3, 3, 0]


async def adopt_a_measurement(rig):
    await rig.start_closed()
    await rig.put("Y:MEASURE:SECONDS", 3)
    await rig.put("Y:MEASURE:RESPONSE", 1)
    await rig.put("Y:MEASURE:ADOPT", 1)
    await rig.load()
    return await rig.get("Y:MEASURE:ADOPTED")


async def test_a_reload_owns_up_to_a_matrix_file_that_it_does_not_use_and_needs_none(rig):
    adopted, matrix = await adopt_a_measurement(rig), rig.config.with_name("y.npy")
    np.save(matrix, 1.3 * np.load(matrix))
    await rig.refused("RELOAD", 1, "from the adopted measurement")
    matrix.unlink()
    await rig.put("RELOAD", 1)
    assert f"for the measurement {adopted} and not the matrix file" in await rig.get("MESSAGE")


async def test_the_latest_measurements_are_kept_with_those_of_gain_sets(rig):
    adopted, folder = await adopt_a_measurement(rig), rig.state_dir / "measurements"
    taken = (await rig.get("Y:MEASURE:DELAY")).timestamp
    await rig.put("Y:MEASURE:ADOPTED", "")
    later = [file_name("response", "y", taken + (n + 1) / 100) for n in range(30)]
    for name in (*later, "mine.npz"):
        (folder / name).touch()
    await rig.put("Y:MEASURE:RESPONSE", 1)
    latest = (await rig.get("Y:MEASURE:FILE")).rpartition("/")[2]
    kept = {path.name for path in folder.iterdir()}
    assert kept == {adopted, "mine.npz", latest, *later[1 - KEPT_FILES :]}


async def test_a_loop_that_keeps_pausing_raises_an_alarm_and_top_up_does_not(rig):
    def kicks(start_s, hz, count):
        return [fault("injection", start_s + n / hz, um=50) for n in range(count)]

    faults = ", ".join([*kicks(0.2, 5, 20), *kicks(6, 12, 60)])
    await rig.start_closed("planes.y.jump_um=10", f"emulator.y.faults=[{faults}]")
    await rig.await_value("Y:ALARM:PAUSES", bool)
    assert await rig.get("Y:PAUSES") > 20 + 20
    await rig.await_value("ALARMS", "")


async def test_a_dead_corrector_is_switched_off_and_released(rig):
    dies = f"emulator.y.faults=[{fault('dead_corrector', 1, 5)}]"
    await rig.start_closed("emulator.offset_um=20", dies)
    await rig.await_value("Y:COR:MEAN", lambda amps: abs(amps[4]) > 0.03)
    await rig.put("Y:COR:OFF", "5")
    await rig.load()
    await rig.await_value("Y:ALARM:DEVICE", lambda text: "mA, though left out" in text)
    await rig.put("Y:HOLD", 1)
    await rig.refused("Y:COR:RELEASE", 1, "the loop must be closed")
    await rig.put("Y:LOOP", "Closed")
    await rig.put("Y:COR:RELEASE", 1)
    assert "released corrector 5" in await rig.get("MESSAGE")
    await rig.await_value("Y:ALARM:DEVICE", lambda text: "left out" not in text)
    assert abs((await rig.get("Y:COR:MEAN"))[4]) < 0.001 and await rig.get("Y:STATE") == "Closed"


async def test_an_excitation_does_not_outlive_its_ioc(rig):
    await rig.start_closed()
    await rig.put("Y:MEASURE:SECONDS", 120)
    await aioca.caput(f"{rig.prefix}Y:MEASURE:RESPONSE", 1)
    await until(lambda: (now := rig.dsp().status()).exciting and now.excitation.planned > 200_000)
    await rig.await_value("Y:EXCITING", "Yes")
    rig.stop(rig.ioc, signal.SIGKILL)
    port = rig.dsp()
    played = port.status().excitation.played
    await until(lambda: not port.status().exciting)
    ended = port.status().excitation
    assert ended.state is ExcitationState.LEASE_ENDED and ended.played - played <= 30_000

    # One with no lease, as older firmware plays them all, is stopped by the next IOC.
    limits = port.read_bank(port.status()).protection
    port.excite(excitation((BPMS, CORRECTORS), amplitude=10, samples=10**7), limits)
    await rig.start_ioc()
    await rig.await_log(rig.ioc, "stopped an excitation that an earlier IOC had left running")
    await rig.await_value("Y:EXCITING", "No")
    assert await rig.get("Y:STATE") == "Closed"
