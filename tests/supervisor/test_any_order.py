"""Commands, faults, injections and restarts in any order, judged on the true beam.

`FOFB_STEPS=25000 pytest -s -m long tests/supervisor/test_any_order.py` runs it for longer, and
`FOFB_SEED` draws other histories. A seed always gives the same ones. Some histories end early, so
it prints how many steps it made. `-k one_rate` or `-k two_rates` chooses one of the two rings.
"""

import os
import re

import numpy as np
import pytest
from any_order import AnyOrder, AnyOrderAtTwoRates, a_history
from beam_judge import GRACE_S
from firmware import released_library
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import (
    run_state_machine_as_test,
)
from judged_history import TALLY, WORST_UM

from fofb_service.dsp.native import LIBRARY

STEPS_IN_A_HISTORY = 25
LEAST_JUDGED_SHARE = 0.2
"""For at least this share of the time, the loop must be closed with no alarm to excuse the beam."""
KEEN_WATCH = "planes.y.dead_alarm_ma=1"
"""A site without gap moves may set this. Only the directed tests of the device watch use it."""


def run_histories(machine, steps):
    TALLY.clear()
    WORST_UM.clear()
    histories = settings(
        max_examples=max(steps // STEPS_IN_A_HISTORY, 1),
        stateful_step_count=STEPS_IN_A_HISTORY,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],  # a history takes a second, so shrinking one would take an hour
    )
    seeded = seed(int(os.getenv("FOFB_SEED", "0")))(lambda: machine())
    run_state_machine_as_test(seeded, settings=histories)
    print(dict(sorted(TALLY.items())), dict(WORST_UM))
    blocks = sum(count for name, count in TALLY.items() if name.endswith(("judged", "excused")))
    assert TALLY["blocks closed, judged"] > LEAST_JUDGED_SHARE * blocks


def resume_in_an_injection(history):
    history.hold(0.3)
    history.inject(500.0, 0.0)
    history.close(0.8)


def resume_after_a_jump(history):
    history.hold(0.3)
    history.spoil_a_bpm(7, "jump", -800.0, 3.0, 0.03)
    history.close(0.8)


@pytest.mark.parametrize("steps", [resume_in_an_injection, resume_after_a_jump])
def test_the_judge_finds_the_faults_of_the_second_release(steps):
    unwatched = "planes.y.drift_alarm_um=0"  # as in that release, so only the runtimes differ
    with a_history(LIBRARY, unwatched) as history:
        steps(history)
    fails = pytest.raises(AssertionError, match=r"um out|with no fault")
    with a_history(released_library(2), unwatched) as history, fails:
        steps(history)


def all_bpms_stick_in_a_pause(history):
    history.bump(7, 30, 0.3)
    history.inject(50.0, 0.0)
    history.strike(0.8, at_s=0.001, kind="frozen", devices="all", for_s=2.0)


def close_on_stuck_bpms(history):
    history.open()
    history.spoil_many_bpms("1-17", {"kind": "frozen"}, 2.0, 0.3)
    history.close(0.8)


def the_readings_fade(history):
    history.bump(7, 30, 0.3)
    history.spoil_many_bpms("all", {"kind": "fade", "decay_s": 0.01}, 2.0, 0.8)


def a_stale_buffer_meets_a_bump(history):
    history.spoil_many_bpms("all", {"kind": "stale", "buffer_s": 0.1}, 2.0, 0)
    history.bump(7, -400, 0.8)


@pytest.mark.parametrize(
    "steps",
    [
        all_bpms_stick_in_a_pause,
        close_on_stuck_bpms,
        the_readings_fade,
        a_stale_buffer_meets_a_bump,
    ],
)
def test_the_judge_finds_the_faults_of_the_third_release(steps):
    with a_history() as history:
        steps(history)
    fails = pytest.raises(AssertionError, match="readings took the beam")
    with a_history(released_library(3)) as history, fails:
        steps(history)


def two_bpms_drift(history):
    history.let_a_bpm_drift(1, -10.0, 0.3)
    history.let_a_bpm_drift(13, -10.0, 2.5)
    return "BPM 1 drifts.*BPM 13 drifts"


def a_supply_dies_unwatched_and_returns(history):
    history.kill_or_start_the_ioc(0)
    history.let_a_bpm_drift(7, -7.0, 0.9)
    history.kill_a_corrector(3, 1.0, 0.3)
    history.kill_or_start_the_ioc(1.2)
    return "corrector 3 does not act"


def a_bpm_drifts_across_a_restart(history):
    history.wait(1)
    history.let_a_bpm_drift(7, 3.0, 2)
    history.kill_or_start_the_ioc(1)
    history.kill_or_start_the_ioc(1.5)
    return "BPM 7 drifts"


@pytest.mark.parametrize("delay_s", [0.0, 0.05, 0.1, 0.15])
def test_a_corrector_that_winds_up_fast_is_named_at_the_next_poll(delay_s):
    with a_history(LIBRARY, KEEN_WATCH) as history:
        history.wait(1 + delay_s)
        history.kill_a_corrector(15, 5.0, GRACE_S)
        assert history.plane.device_watch.alarm == "corrector 15 does not act"


@pytest.mark.parametrize(
    "steps", [two_bpms_drift, a_supply_dies_unwatched_and_returns, a_bpm_drifts_across_a_restart]
)
def test_a_device_is_named_before_the_beam_strays(steps):
    with a_history(LIBRARY, KEEN_WATCH) as history:
        assert re.search(steps(history), history.plane.device_watch.alarm or "")


def test_a_look_that_a_dump_has_blurred_names_no_corrector():
    with a_history(LIBRARY, KEEN_WATCH) as history:
        history.open()
        history.bump(13, -400, 0.3)
        for wait_s in (0.5, 0.525, 0.55, 0.575):
            history.close(wait_s)
            history.drop_the_enable(0.01, 0.8)
            history.reset(0.1)
        history.close(0.5)
        assert history.judge.status.state.feedback and not history.plane.device_watch.alarm


def test_closing_on_a_reference_beyond_reach_trips_before_the_beam_moves():
    with a_history() as history:
        history.open()
        history.bump(7, 20_000, 0.8)
        strays_um, judge_look = [], history.judge.look

        def look(block):
            strays_um.append(np.abs(block.beam_nm - block.open_nm).max() / 1e3)
            judge_look(block)

        history.judge.look = look
        history.close(0.5)
        assert history.judge.status.trip and max(strays_um) < 1


@pytest.mark.timeout(0)
@pytest.mark.long
@pytest.mark.parametrize("machine", [AnyOrder, AnyOrderAtTwoRates], ids=["one_rate", "two_rates"])
def test_nothing_moves_the_beam_unasked(machine):
    run_histories(machine, int(os.getenv("FOFB_STEPS", "200")))
    assert TALLY["fast clips"] or machine is AnyOrder, "the unequal limits were never reached"
