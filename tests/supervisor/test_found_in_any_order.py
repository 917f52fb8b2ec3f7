"""The shortest history of each fault that the stateful test has found."""

from unittest import mock

import pytest
from any_order import a_history
from beam_time import BLOCK_S
from worlds import audit_trail, ticket_of

from fofb_service.config.emulator import Fault
from fofb_service.store import Store
from fofb_service.supervisor import Client, Operation


def start_an_undecided_load(world, cut_s):
    """Return the id of new gains, which the DSP takes while the link is cut."""
    assert world.put("Y:MU", 2) and world.put("Y:COMPUTE")
    world.cut_link(cut_s, after=ticket_of(world, "LOAD"))
    assert not world.put("Y:LOAD") and "undecided" in world.get("MESSAGE")
    return world.supervisor.planes["y"].candidate.current.gated.gains.id


def test_a_command_that_acted_before_the_dsp_restarted_is_not_called_refused(world):
    gains_id = start_an_undecided_load(world, 0.5)
    world.run(0.2)
    assert world.port("y").status().gains_id == gains_id
    world.restart_dsp()
    world.run(1)
    assert "Y:LOAD failed: the DSP has restarted" in world.get("LOG")
    assert "may have taken effect" in audit_trail(world)[-1].outcome


def test_a_reload_that_waited_behind_an_undecided_load_does_not_undo_it(world):
    assert world.put("Y:MU", 2) and world.put("Y:COMPUTE")
    gains_id = world.supervisor.planes["y"].candidate.current.gated.gains.id
    world.cut_link(0.001, after=ticket_of(world, "LOAD"))
    world.start_put("Y:LOAD", 1)
    world.start_put("RELOAD", 1)
    world.run(1)
    assert world.get("Y:GAINS_RBV") == gains_id


def test_a_load_that_ends_while_the_store_is_locked_outlives_a_later_power_cut(world):
    gains_id = start_an_undecided_load(world, 0.2)
    world.lock_store(3)
    world.run(5)
    assert (world.get("Y:GAINS_RBV"), world.get("ALARMS")) == (gains_id, "")
    world.kill_ioc()
    world.restart_dsp()
    world.start_ioc()
    assert world.get("Y:GAINS_RBV") == gains_id


def while_the_store_is_slow(world, event):
    """Return a patch under which `event` happens while the IOC next reads its history of loads."""
    loads, events = Store.loads, [event]

    def slowly(*arguments):
        while events:
            events.pop()()
            for _ in range(3):
                world.play_block()
        return loads(*arguments)

    return mock.patch.object(Store, "loads", slowly)


def test_a_cut_while_the_gains_are_identified_does_not_make_them_unknown(world):
    world.kill_ioc()
    world.lock_store(0.1)
    world.start_ioc()
    with while_the_store_is_slow(world, lambda: world.cut_link(3)):
        world.run(2.5)
    assert world.link_is_cut and world.get("Y:ALARM:GAINS") == ""


def test_a_dsp_that_restarts_while_its_gains_are_identified_gets_them_back(world):
    gains_id = world.get("Y:GAINS_RBV")
    world.kill_ioc()
    world.lock_store(0.1)
    world.start_ioc()
    with while_the_store_is_slow(world, world.restart_dsp):
        world.run(5)
    assert world.get("Y:GAINS_RBV") == gains_id


def test_devices_are_watched_while_the_store_is_unread(world):
    world.kill_ioc()
    world.lock_store(4)
    world.start_ioc()
    world.ring.add_fault(Fault(at_s=0.5, kind="drift", device=7, um=10.0, for_s=20))
    world.run(3)
    assert "BPM 7 drifts" in world.get("Y:ALARM:DEVICE")
    world.run(3)
    assert "BPM 7 drifts" in world.get("Y:ALARM:DEVICE") and not world.get("ALARM:STORE")


def test_readings_that_faded_before_the_dsp_learnt_their_noise_stop_the_loop():
    with a_history() as history:
        history.open()
        history.spoil_many_bpms("1-17", {"kind": "fade", "decay_s": 0.3}, 2.0, 0)
        history.restart_the_dsp(0.4)
        history.close(0.8)
        assert "bad BPMs" in history.world.get("Y:ALARM:TRIP")


@pytest.mark.parametrize("already_masked", [False, True])
def test_unmask_accepts_no_reading_that_jumped_after_the_last_poll(already_masked):
    with a_history() as history:
        world = history.world
        if already_masked:
            history.spoil_a_bpm(1, "jump", 40.0, 3.0, 0.3)
        history.spoil_a_bpm(7, "jump", -800.0, 3.0, 0)
        world.play_block()  # in which the IOC does not poll
        assert not world.put("Y:BPM:UNMASK")
        assert "written before the mask of BPM 7 was known" in world.get("LOG")
        history.wait(0.5)
        assert "7" in world.get("Y:ALARM:BPM") and 6 in history.judge.status.masked
        assert world.put("Y:BPM:UNMASK") and not history.judge.status.masked


def test_reset_clears_no_trip_that_came_after_the_last_poll(world):
    world.ring.add_fault(Fault(at_s=0, kind="inhibit", for_s=0.01))
    world.play_block()
    assert not world.put("Y:RESET")
    assert "written before this trip was known" in world.get("LOG")
    assert "enable" in world.get("Y:ALARM:TRIP")
    assert world.put("Y:RESET") and not world.port("y").status().trip


@pytest.mark.parametrize("blocks_later", [0, 1])
def test_a_trip_that_is_reset_at_once_is_still_audited(world, blocks_later):
    world.run(blocks_later * BLOCK_S / 2)  # so that one of the two falls between polls
    world.ring.add_fault(Fault(at_s=0, kind="inhibit", for_s=0.01))
    world.play_block()
    plane = world.supervisor.planes["y"]

    async def look_and_reset():
        await plane.dsp.refresh()  # as any command does, between the regular polls
        return await plane.loop.reset(Operation("RESET", Client("test"), "y"))

    assert "the trip is cleared" in world.loop.run_until_complete(look_and_reset())
    world.run(0.5)
    assert [entry.value for entry in audit_trail(world)].count("Tripped") == 1


def test_the_ioc_stops_a_dead_corrector_from_steering_the_beam_at_a_masked_bpm():
    with a_history() as history:
        history.spoil_a_bpm(1, "frozen", 0.0, 9.0, 0.3)
        history.kill_a_corrector(15, 9.0, 1.5)
        assert "correction_limit_um" in history.world.get("Y:ALARM:TRIP")


@pytest.mark.parametrize("for_s", [1.0, 1.008, 1.016])
def test_the_judge_does_not_blame_a_stuck_bpm_for_a_returning_correctors_kick(for_s):
    with a_history() as history:
        history.kill_or_start_the_ioc(0)
        history.spoil_a_bpm(1, "frozen", 0.0, 9.0, 0.1)
        history.kill_a_corrector(15, for_s, 1.3)
        assert history.judge.status.trip and history.judge.tally["blocks stuck"] > 10
