import signal
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from rig import run, until
from rings import MODEL_PLANE, write_middle_layer

from fofb_service.machine import matrices_in
from fofb_service.store import Store


@pytest.mark.long
async def test_a_reload_takes_the_new_matrix_with_the_settings_last_loaded(rig, tmp_path):
    path, matrix = tmp_path / "y.npy", np.load(tmp_path / "y.npy")
    await rig.start_closed("limits.delta_max=1.0")
    first = await rig.load(MU=2)
    await rig.put("Y:MU", 50)  # typed, and left
    np.save(path, 1.02 * matrix)
    result = run("fofb-ioc", "reload", *rig.arguments())
    second = await rig.get("Y:GAINS_RBV")
    assert result.returncode == 0 and second != first and second in result.stdout
    assert (await rig.get("Y:MU_RBV"), await rig.get("Y:MU")) == (2, 50)
    assert (await rig.get("X:STATE"), await rig.get("Y:STATE")) == ("Open", "Closed")

    whole = path.read_bytes()
    for spoil, reason in [
        (path.unlink, "No such file"),
        (lambda: path.write_bytes(whole[:300]), "damaged or incomplete"),
        (lambda: np.save(path, 1.3 * matrix), "differs from the last matrix by 27.5%"),
        (lambda: np.save(path, 0.97 * matrix), "below limits.delta_max"),
    ]:
        spoil()
        await rig.refused("RELOAD", 1, reason)
        alarm = await rig.get("ALARM:RELOAD")
        assert reason in alarm and alarm.severity == 2 and reason in await rig.get("RELOAD:LAST")
        assert (await rig.get("Y:GAINS_RBV"), await rig.get("Y:STATE")) == (second, "Closed")
    result = run("fofb-ioc", "reload", *rig.arguments())
    assert result.returncode == 1 and "delta_max" in result.stderr

    # A missing file does not keep the IOC down, and the alarm outlives the restart.
    path.unlink()
    rig.stop(rig.ioc)
    assert run("fofb-ioc", "reload", *rig.arguments(), "--timeout=1").returncode == 2
    await rig.start_ioc()
    assert "delta_max" in await rig.get("ALARM:RELOAD")
    path.write_bytes(whole)
    await rig.put("RELOAD", 1)
    assert (await rig.get("ALARM:RELOAD"), await rig.get("Y:GAINS_RBV")) == ("", second)


@pytest.mark.long
async def test_the_schedule_fires_once_and_makes_up_a_missed_shift_once(rig):
    def shift_at(*instants):
        return f"reload.times={[f'{at:%H:%M:%S}' for at in instants]}"

    def reloads():
        return [e for e in Store(rig.state_dir, read_only=True).audit(100) if e.user == "schedule"]

    async def outlast_a_look_at_the_clock():
        beat = await rig.get("HEARTBEAT")
        await rig.await_value("HEARTBEAT", lambda now: now > beat + 1)

    # A first start makes up no shift, so on a slow host it could miss one that is seconds away.
    await rig.start("reload.timezone=UTC", shift_at(datetime.now(UTC) - timedelta(hours=1)))
    await outlast_a_look_at_the_clock()
    assert not reloads()
    rig.stop(rig.ioc)
    soon = datetime.now(UTC) + timedelta(seconds=4)
    await rig.start_ioc(shift_at(soon))
    await rig.await_value("RELOAD:LAST", lambda text: "loaded" in text)
    await rig.await_value("RELOAD:NEXT", f"{soon + timedelta(1):%Y-%m-%d %H:%M:%S} UTC")
    await outlast_a_look_at_the_clock()
    (entry,) = reloads()
    assert entry.ok and entry.time >= int(soon.timestamp())
    assert await rig.get("Y:STATE") == "Open"

    rig.stop(rig.ioc, signal.SIGKILL)
    missed = [datetime.now(UTC) + timedelta(seconds=s) for s in (1, 2)]
    await until(lambda: datetime.now(UTC) > missed[-1])
    for _ in range(2):
        await rig.start_ioc(shift_at(*missed))
        await until(lambda: len(reloads()) > 1)
        await outlast_a_look_at_the_clock()
        assert len(reloads()) == 2
        rig.stop(rig.ioc, signal.SIGKILL)


@pytest.mark.long
async def test_a_miswired_file_is_refused_by_name_and_the_loop_stays_closed(make_rig, tmp_path):
    planes = {plane: matrix.values for plane, matrix in matrices_in("model:diamond").items()}
    path, R = tmp_path / "ring.mat", planes["y"]
    write_middle_layer(path, planes)
    config = tmp_path / "y.toml"
    config.write_text(MODEL_PLANE.format(plane="y", hz=700) + "matrix_error = 0.01")
    rig = make_rig(config, f"planes.y.response={path}", "emulator.vibration=0")
    await rig.start_closed()
    gains, order = await rig.get("Y:GAINS_RBV"), np.r_[:11, 12, 11, 13:172]
    for spoilt, named in [
        (R[:, order], "correctors 12 [VCM(2,5)], 13 [VCM(2,6)] swapped"),
        (R * np.where(np.arange(172) == 30, -1, 1), "corrector 31 [VCM(5,3)] reversed"),
        (R * np.where(np.arange(173) == 6, -1, 1)[:, None], "BPM 7 [BPMy(1,7)] reversed"),
    ]:
        write_middle_layer(path, planes | {"y": spoilt})
        await rig.refused("RELOAD", 1, named)
        assert named in await rig.get("ALARM:RELOAD")
        assert (await rig.get("Y:GAINS_RBV"), await rig.get("Y:STATE")) == (gains, "Closed")
    await rig.put("Y:COMPUTE", 1)
    warning = await rig.get("Y:GATE:WARNING")
    assert named in warning and warning.severity == 1 and warning in await rig.get("MESSAGE")
    assert "on the running matrix, the new gains fail: the loop is unstable" in warning
    assert await rig.get("Y:GATE") == "Passes"


@pytest.mark.long
async def test_the_reload_brings_back_no_matrix_that_did_badly(rig, tmp_path):
    path, matrix = tmp_path / "y.npy", np.load(tmp_path / "y.npy")
    await rig.start_closed()
    first = await rig.get("Y:GAINS_RBV")

    # A small change with no one device at fault: the weakest mode has the other sign.
    U, sigma, Vt = np.linalg.svd(matrix[:, :8])
    np.save(path, np.c_[(U * sigma * np.r_[np.ones(7), -1]) @ Vt, matrix[:, 8:]])
    await rig.await_value("Y:GATE", "Outdated")
    await rig.refused("Y:LOAD", 1, "y.npy has changed since COMPUTE")
    await rig.refused("RELOAD", 1, "on the running matrix, the new gains fail")
    np.save(path, matrix)
    await rig.await_value("Y:GATE", "Passes")  # written again, but the same

    np.save(path, 1.02 * matrix)
    await rig.put("RELOAD", 1)
    await rig.put("Y:ROLLBACK", 1)
    rig.stop(rig.ioc, signal.SIGKILL)
    await rig.start_ioc()
    await rig.refused("RELOAD", 1, "was rolled back")
    assert await rig.get("Y:GAINS_RBV") == first
    await rig.put("Y:COMPUTE", 1)
    assert "was rolled back" in await rig.get("MESSAGE")
    await rig.put("Y:LOAD", 1)
    assert await rig.get("Y:GATE:WARNING") == ""

    await rig.put("Y:COR:SETPOINT", [6] * 12)
    await rig.await_value("Y:GATE:WARNING", lambda text: "within a minute" in text)
    await rig.put("Y:COR:SETPOINT", [0] * 12)
    await rig.put("Y:RESET", 1)
    np.save(path, 1.01 * matrix)
    await rig.put("RELOAD", 1)
    np.save(path, 1.02 * matrix)
    await rig.refused("RELOAD", 1, "tripped the loop within a minute of its load")
