import signal
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from rig import run, until

from fofb_service.store import Store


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
