"""The TRIP PVs, through resets, restarts, a locked store and a disk that hangs."""

import time
from concurrent.futures import Future
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from firmware import released_library
from stopping import SMALL_CORRECTION, Story, drift, fault, set_permit, stopped_world, story

from fofb_service.postmortem import read_post_mortem

NAMES = "CAUSE", "WORDS", "TIME", "DEVICE", "DEVICE:NAME", "ADVICE", "TRACE:BPM", "TRACE:COR"
TRACES = "TRACE:TIME", "TRACE:ORBIT", "TRACE:CURRENT", "ORBIT:BEFORE", "ORBIT:AT", "ORBIT:AFTER"


def shown(world):
    return {name: np.array(world.get(f"Y:TRIP:{name}")).tolist() for name in NAMES + TRACES}


def restart_ioc(world, meanwhile=lambda _: None):
    world.kill_ioc()
    meanwhile(world)
    for _ in range(10):
        world.play_block()
    world.start_ioc()
    world.run(0.2)


def test_they_show_a_jump_and_outlast_a_reset_and_restarts(tmp_path):
    with stopped_world(tmp_path, story("JUMP", "passing fault")) as world:
        first = shown(world)
        assert (first["CAUSE"], first["DEVICE"], first["TRACE:BPM"]) == ("JUMP", 7, 7)
        assert 0 < time.time() - datetime.fromisoformat(first["TIME"]).timestamp() < 0.6
        ms, um = np.array(first["TRACE:TIME"]), np.array(first["TRACE:ORBIT"])
        assert np.abs(um[ms < -0.1]).max() < 2 and np.abs(um[ms > 0.1] - 50).max() < 2
        step_um = np.subtract(first["ORBIT:AFTER"], first["ORBIT:BEFORE"])
        np.testing.assert_allclose(step_um, 50 * (np.arange(1, 25) == 7), atol=2)
        restart_ioc(world)
        assert shown(world) == first and world.put("Y:RESET")
        restart_ioc(world)
        assert shown(world) == first

        # A trip while the IOC is down has no file, and must not be shown with the older traces.
        restart_ioc(world, fault("inhibit"))
        later = shown(world)
        assert (later["CAUSE"], later["DEVICE"], later["TRACE:ORBIT"]) == ("INHIBIT", 0, None)


def test_a_permit_that_is_lost_after_a_trip_does_not_hide_it(tmp_path):
    with stopped_world(tmp_path, story("TOO_MANY", "lost beam")) as world:
        first, path = shown(world), world.get("Y:POSTMORTEM")
        set_permit("CURRENT is not above 10")(world)
        world.run(0.5)
        assert world.get("Y:RAMP") == 0
        assert (shown(world), world.get("Y:POSTMORTEM")) == (first, path)

        world.kill_ioc()
        Path(path).write_bytes(Path(path).read_bytes()[:1000])
        world.start_ioc()
        world.run(0.2)
        assert (world.get("Y:TRIP:CAUSE"), world.get("Y:TRIP:TRACE:ORBIT")) == ("TOO_MANY", None)
        assert world.get("ALARM:INTERNAL") == ""


def test_neither_the_store_nor_the_post_mortems_disk_holds_up_the_other_or_a_command(world):
    world.lock_store(1)
    fault("inhibit", for_s=0.01)(world)
    world.run(0.8)
    assert read_post_mortem(Path(world.get("Y:POSTMORTEM"))).circumstances.commands is None
    world.run(2)

    disk = world.supervisor.planes["y"].context.shared.post_mortem_disk
    disk.submit = lambda *_: Future()
    assert world.put("Y:RESET") and world.put("Y:LOOP", "Closed")
    fault("inhibit", for_s=0.01)(world)
    world.run(0.5)
    began = world.now
    assert world.put("Y:RESET") and world.put("Y:COMPUTE") and world.put("Y:LOAD")
    assert world.now - began < 1 and world.get("Y:POSTMORTEM") == ""
    assert world.get("Y:TRIP:CAUSE") == "INHIBIT" and world.get("Y:TRIP:TRACE:ORBIT") is None
    del disk.submit


@pytest.mark.exhaustive
@pytest.mark.parametrize("release", [1, 3])
def test_the_correction_limit_is_the_last_stop_where_the_firmware_cannot_trip(tmp_path, release):
    keys = ("planes.y.discretisation=zoh", "emulator.offset_um=20") * (release == 1)
    told = Story("CORRECTION", "distortion", drift, "", keys=SMALL_CORRECTION + keys)
    with stopped_world(tmp_path, told, library=released_library(release)) as world:
        assert world.get("Y:STATE") != "Tripped" and world.get("Y:TRIP:CAUSE") == "CORRECTION"
        assert world.get("Y:TRIP:DEVICE:NAME") in world.get("Y:ALARM:CORRECTION")
        assert len(list((world.config.state_dir / "postmortem").iterdir())) == 1
