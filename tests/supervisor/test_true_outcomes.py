"""What the PVs say when the link is cut or the store is locked, in the beam's time."""

import time

import numpy as np
import pytest
from judged_history import DEVICES
from rings import small_lattice_matrix
from worlds import audit_trail, ticket_of

from fofb_service.config.emulator import Fault
from fofb_service.dsp import LoopState

GOLDEN_UM = 30.0 * np.cos(np.arange(DEVICES))


def test_a_close_whose_link_is_cut_in_its_ramp_is_not_called_refused(world):
    assert world.put("Y:LOOP", "Open")
    put = world.start_put("Y:LOOP", "Closed")
    world.run(0.1)
    assert world.port("y").status().state is LoopState.CLOSING
    world.cut_link(2)
    world.run(3)
    assert not put.result() and world.get("Y:STATE") == "Closed"
    assert "Y:LOOP failed: the DSP is offline" in world.get("LOG")
    assert "refused" not in world.get("LOG") and "counter" not in world.get("LOG")
    assert "the command to close had taken effect" in audit_trail(world)[-1].outcome


def test_a_reload_that_was_undecided_says_so_and_then_puts_its_matrix_on_trial(world, tmp_path):
    before = world.get("Y:GAINS_RBV")
    np.save(tmp_path / "y.npy", 1.02 * small_lattice_matrix())
    world.cut_link(3, after=ticket_of(world, "LOAD"))
    assert not world.put("RELOAD")
    world.run(0.2)
    assert "undecided" in world.get("ALARM:RELOAD") and "stay" not in world.get("ALARM:RELOAD")
    assert world.put("Y:MU", 0.5), "other commands must not wait for the link"
    world.run(4)
    assert world.get("Y:GAINS_RBV") != before and world.get("ALARMS") == ""
    assert "took effect" in world.get("RELOAD:LAST")
    assert [(e.name, e.ok) for e in audit_trail(world)][-1] == ("RELOAD", True)

    world.ring.add_fault(Fault(at_s=0, kind="line", device=3, um=500, hz=3))
    world.run(1)
    assert world.get("Y:STATE") == "Tripped" and world.put("Y:COMPUTE")
    assert "tripped the loop within a minute of its load" in world.get("Y:GATE:WARNING")


def test_a_load_that_no_ioc_saw_end_is_put_on_trial_by_the_next(world, tmp_path):
    np.save(tmp_path / "y.npy", 1.02 * small_lattice_matrix())
    world.cut_link(1, after=ticket_of(world, "LOAD"))
    assert not world.put("RELOAD")
    world.kill_ioc()
    for _ in range(50):
        world.play_block()
    world.start_ioc()
    world.ring.add_fault(Fault(at_s=0.5, kind="line", device=3, um=500, hz=3))
    world.run(1.5)
    assert world.get("Y:STATE") == "Tripped" and world.put("Y:COMPUTE")
    assert "tripped the loop within a minute of its load" in world.get("Y:GATE:WARNING")


def test_an_open_that_was_undecided_raises_no_alarm_when_it_turns_out_to_have_acted(world):
    world.cut_link(2, after=ticket_of(world, "LOOP"))
    assert not world.put("Y:LOOP", "Open") and "Y:LOOP undecided" in world.get("LOG")
    world.run(3)
    assert (world.get("Y:STATE"), world.get("ALARMS")) == ("Open", "")
    assert "which was undecided, took effect: the loop is open" in world.get("LOG")


def test_a_trip_in_a_long_cut_has_its_post_mortem_and_its_true_time(world):
    world.cut_link(15)
    world.ring.add_fault(Fault(at_s=2, kind="inhibit", for_s=0.01))
    tripped_at = time.time() + 2
    world.run(17)
    (entry,) = [entry for entry in audit_trail(world) if entry.value == "Tripped"]
    assert entry.time == pytest.approx(tripped_at, abs=0.1)
    with np.load(world.get("Y:POSTMORTEM")) as file:
        assert "no frames" not in str(file["cause"])
        outputs = file["samples"][:, list(file["channels"]).index("y:corrector:1")]
    assert outputs[0] and not outputs[-1]


def test_a_store_that_is_locked_after_a_power_cut_loses_nothing(world):
    assert world.put("Y:REF", GOLDEN_UM) and world.put("Y:MU", 2)
    world.kill_ioc()
    world.restart_dsp()
    world.lock_store(15)
    world.start_ioc()
    world.run(1)
    assert "locked" in world.get("ALARM:STORE")
    assert world.get("Y:REF") is None and world.get("Y:MU") is None
    assert not world.put("Y:LOOP", "Closed") and not world.put("Y:BW", 100)
    world.run(18)
    assert "the DSP restarted" in world.get("Y:ALARM:LOOP")
    assert world.put("Y:LOOP", "Closed") and world.get("Y:MU") == 2
    np.testing.assert_allclose(world.get("Y:REF_RBV"), GOLDEN_UM, atol=1e-3)


def test_a_running_loop_can_be_steered_and_opened_before_the_store_is_read(world):
    world.kill_ioc()
    world.lock_store(3)
    world.start_ioc()
    world.run(0.2)
    assert world.put("Y:REF", GOLDEN_UM) and world.put("Y:LOOP", "Open")
    world.run(5)
    assert world.get("ALARMS") == ""
    assert [entry.name for entry in audit_trail(world)[-2:]] == ["Y:REF", "Y:LOOP"]
    world.kill_ioc()
    world.restart_dsp()
    world.start_ioc()
    world.run(1)
    np.testing.assert_allclose(world.get("Y:REF_RBV"), GOLDEN_UM, atol=1e-3)
