"""What operators see of a wiped window, and of the DSP's timing."""

import numpy as np
import pytest
from firmware import released_library
from several_cores import Clock
from worlds import closed_world

from fofb_service.dsp.native import LIBRARY

TIMING = "Y:DSP:LOAD", "Y:DSP:OVERRUNS", "Y:ALARM:TIMING"


def test_the_ioc_renews_what_a_wipe_took_and_tells_the_operator(tmp_path):
    with closed_world(tmp_path) as world:
        assert world.put("Y:REF", np.full(24, 0.5)) and world.put("Y:COR:SETPOINT", np.ones(24) / 8)
        names = "Y:STATE", "Y:GAINS_RBV", "Y:REF_RBV", "Y:HISTORY", "ALARMS"
        before = [str(world.get(name)) for name in names]
        world.window[:] = 0
        world.run(0.6)
        assert [str(world.get(name)) for name in names] == before
        assert "window was wiped" in world.get("MESSAGE")
        assert (world.port("y").setpoints_ua == 125_000).all()

        world.kill_ioc()
        world.start_ioc()
        world.run(0.3)
        assert world.get("ALARMS") == "" and (world.get("Y:REF_RBV") == 0.5).all()
        assert world.put("Y:LOOP", "Open") and world.get("Y:STATE") == "Open"


def test_an_ioc_that_starts_after_a_wipe_can_open_the_loop(tmp_path):
    with closed_world(tmp_path) as world:
        world.kill_ioc()
        world.window[:] = 0
        world.run(0.2)
        world.start_ioc()
        world.run(0.3)
        assert world.get("Y:STATE") == "Closed" and "LOAD to renew" in world.get("Y:ALARM:GAINS")
        assert world.put("Y:LOOP", "Open") and world.get("Y:STATE") == "Open"


@pytest.mark.long
def test_the_timing_pvs_follow_the_firmwares_clock(tmp_path):
    with closed_world(tmp_path) as world:
        plane, clock = world.dsp._runtimes["y"], Clock(625)
        world.run(1)
        assert [world.get(name) for name in TIMING] == [None, None, ""]
        LIBRARY.fofb_set_clock(plane, clock.read, 1000)
        world.run(1.2)
        assert [world.get(name) for name in TIMING] == [62.5, 0, ""]
        LIBRARY.fofb_set_clock(plane, None, 0)
        LIBRARY.fofb_miss_frames(plane, 3)
        world.run(9.5)
        assert world.get("Y:DSP:OVERRUNS") == 3 and "missed" in world.get("Y:ALARM:TIMING")
        world.run(1)
        assert (world.get("ALARMS"), world.get("Y:STATE")) == ("", "Closed")


def test_released_firmware_has_no_timing(tmp_path):
    with closed_world(tmp_path, library=released_library(3)) as world:
        assert [world.get(name) for name in TIMING] == [None, None, ""]
