"""`correction_limit_um` under the whole service, on today's runtime and on each released one."""

import numpy as np
import pytest
from firmware import released_library
from worlds import closed_world

from fofb_service.config.emulator import Fault
from fofb_service.dsp.native import LIBRARY

LIMIT_UM = 400
KEYS = f"planes.y.correction_limit_um={LIMIT_UM}", "emulator.vibration=1"
PLAIN = "planes.y.discretisation=zoh", "emulator.offset_um=20"  # which layout 1 can close on


def play_a_stale_buffer(world):
    world.run(6)
    world.ring.add_fault(Fault(at_s=0, kind="stale", devices="all", buffer_s=0.01))


def await_alarm(world):
    deadline = world.now + 30
    while not world.get("Y:ALARM:CORRECTION") and world.now < deadline:
        world.run(0.5)
    world.run(0.5)
    return world.get("Y:ALARM:CORRECTION")


@pytest.mark.parametrize(("release", "state"), [(None, "Tripped"), (3, "Held"), (1, "Open")])
def test_a_stale_buffer_stops_the_loop_until_an_operator_has_seen_to_it(
    tmp_path, ioc_alone, release, state
):
    library, worst_um = released_library(release) if release else LIBRARY, []

    def look(block):
        worst_um.append(np.abs(block.beam_nm).max() / 1e3)

    keys = KEYS + PLAIN * (release == 1)
    with closed_world(tmp_path, *keys, library=library, on_block=look) as world:
        play_a_stale_buffer(world)
        assert "past correction_limit_um" in await_alarm(world)
        assert world.get("Y:STATE") == state and LIMIT_UM / 2 < max(worst_um) < 2 * LIMIT_UM
        world.kill_ioc()
        world.start_ioc()
        world.run(0.2)
        assert world.get("Y:ALARM:CORRECTION") and not world.put("Y:LOOP", "Closed")
        assert world.put("Y:RESET")
        for _ in range(3 * (state != "Open")):  # insisting must not walk the beam away
            if world.put("Y:LOOP", "Closed"):
                assert await_alarm(world) and world.put("Y:RESET")
            else:
                assert "correction_limit_um" in world.get("MESSAGE") and world.put("Y:RESET")
        assert max(worst_um) < 2 * LIMIT_UM
        assert world.put("Y:LOOP", "Open")
        world.run(0.2)
        assert world.get("Y:ALARM:CORRECTION") == "" and world.put("Y:LOOP", "Closed")


def test_neither_a_restart_of_the_ioc_nor_a_locked_store_forgives_what_has_built_up(
    tmp_path, ioc_alone
):
    worst_um = [0]

    def look(block):
        worst_um.append(np.abs(block.beam_nm).max() / 1e3)

    with closed_world(tmp_path, *KEYS, on_block=look) as world:
        play_a_stale_buffer(world)
        while worst_um[-1] < 0.7 * LIMIT_UM:
            world.run(0.05)
        world.kill_ioc()
        world.start_ioc()
        world.lock_store(60)
        assert await_alarm(world) and max(worst_um) < 1.5 * LIMIT_UM


def test_a_stale_buffer_that_the_dsp_finds_raises_the_same_alarm(tmp_path):
    with closed_world(tmp_path, *KEYS) as world:
        play_a_stale_buffer(world)
        assert "as from a stale buffer" in await_alarm(world) and world.put("Y:RESET")
        assert not world.put("Y:LOOP", "Closed") and "stale buffer" in world.get("MESSAGE")


@pytest.mark.parametrize("delay_s", [0.0, 0.02, 0.05])
def test_closing_straight_after_opening_counts_none_of_the_old_currents(tmp_path, delay_s):
    with closed_world(tmp_path, *KEYS) as world:
        world.ring.add_fault(Fault(at_s=0, kind="dead_corrector", device=3))
        world.put("Y:REF", 50 * np.cos(np.arange(24)))
        assert await_alarm(world) and world.put("Y:RESET")
        world.run(delay_s)
        assert world.put("Y:LOOP", "Open")
        world.start_put("Y:LOOP", "Closed")
        world.run(0.15)  # too soon for the corrector to be wound up again
        assert (world.get("Y:STATE"), world.get("Y:ALARM:CORRECTION")) == ("Closed", "")
