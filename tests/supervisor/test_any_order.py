"""Commands, faults, injections and restarts in any order, judged on the true beam.

`FOFB_STEPS=20000 pytest -s tests/supervisor/test_any_order.py` runs it for longer, and
`FOFB_SEED` draws other histories.
"""

import os
import re
import shutil
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from beam_judge import GRACE_S, Command, Judge
from beam_time import World
from firmware import released_library
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from rings import small_lattice_matrix

from fofb_service.config import load_config
from fofb_service.config.emulator import Fault
from fofb_service.dsp.native import LIBRARY
from fofb_service.errors import FofbError
from fofb_service.supervisor.beam.device_detector import WORST_GAIN_ERROR

DEVICES, STEPS_IN_A_HISTORY, MOST_IDLE_STEPS = 24, 25, 2
CONFIG = """
[dsp]
window = "window"
ramp_s = 0.2
[stream]
corrector_first_id = 100
[monitor]
resolution_hz = 10
update_s = 0.1
average_s = 0.1
[emulator]
seed = 1
vibration = 0.1
offset_um = 100
gain_error = 0.02
[emulator.y]
delay_samples = 10
fast_chamber_hz = 3000
[planes.y]
response = { file = "y.npy", units = "mm/A" }
bpms = "1,3,5,7,9,11,13,15,17,19,21,23"
slow = "1,3,5,7,9,11,13,15,17,19,21,23"
fast = "2,6,10,14,18,22"
delay_samples = 9
slow_corrector_hz = 500
fast_corrector_hz = 900
bandwidth_hz = 120
slow_bandwidth_hz = 10
input_compensator = "weighted"
mu = 0.5
matrix_error = 0.01
gain_error = 0.02
on_trip = "hold"
on_bad_bpm = "mask"
jump_um = 10
capture_um = 1000
dead_alarm_ma = 1  # no gap moves here. Five times this is 7 um RMS, within the judge's bound.
reference_um_per_s = 1000
"""
TALLY = Counter()
bpms = st.sampled_from([1, 7, 13])
correctors = st.sampled_from([3, 6, 15])
waits = st.sampled_from([0.0, 0.03, 0.1, 0.3, 0.8])
ioc_is_up = precondition(lambda self: self.world.supervisor)


class AnyOrder(RuleBasedStateMachine):
    """Each history starts with the loop closed. A step may end while its command is under way."""

    def __init__(self, library=LIBRARY, overrides=()):
        super().__init__()
        in_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # the store syncs often
        self.folder = Path(tempfile.mkdtemp(dir=in_memory))
        np.save(self.folder / "y.npy", small_lattice_matrix())
        (self.folder / "ring.toml").write_text(CONFIG)
        self.world = World(load_config(self.folder / "ring.toml", overrides), self.look, library)
        self.judge, self.tasks, self.faults = Judge(self.world), [], []
        self.dead, self.idle_steps, self.asked = np.zeros(DEVICES, bool), 0, 0
        self.misled, self.strongest = False, np.abs(self.world.true.response).max()
        self.world.start_ioc()
        self.compute_and_load(0.4)
        self.close(0.6)
        assert self.judge.status.state.feedback

    def teardown(self):
        self.world.close()
        shutil.rmtree(self.folder)
        TALLY.update(self.judge.tally)
        TALLY["steps"] -= 1  # the invariant also runs before the first step

    @invariant()
    def keep_the_loop_in_use(self):
        """As operators would, or histories would spend most of their time open."""
        TALLY["steps"] += 1
        self.idle_steps = 0 if self.judge.status.state.feedback else self.idle_steps + 1
        if self.idle_steps > MOST_IDLE_STEPS:
            if not self.world.supervisor:
                self.world.start_ioc()
            self.reset(0.1)
            self.close(0.5)
            self.idle_steps = 0

    @property
    def plane(self):
        return self.world.supervisor.planes["y"]

    def look(self, block):
        """Tells the judge what the faults are doing."""
        now, judge = self.world.now, self.judge
        judge.offsets_um, dead = np.zeros(DEVICES), np.zeros(DEVICES, bool)
        for start, fault in self.faults:
            if start < now and now - 0.03 < start + (fault.for_s or np.inf):
                judge.faulted_at = now
                if fault.kind in ("jump", "drift"):
                    age_s = now - start if fault.kind == "drift" else 1
                    judge.offsets_um[fault.device - 1] += fault.um * age_s
                dead[(fault.device or 1) - 1] |= fault.kind == "dead_corrector"
        died = dead & ~self.dead  # the magnet's current goes, and the loop may not make it up
        lost_um = self.world.true.response[:, died] @ block.out_ua[0, died] / 1e3
        judge.allow(np.sqrt(np.mean(lost_um**2)))
        self.dead = dead
        if self.world.supervisor:
            self.check_the_named_correctors()
        judge.look(block)

    def check_the_named_correctors(self):
        """A false alarm would excuse the beam. The watch can be right only with a fair matrix."""
        running = self.world.supervisor.monitoring.views["y"].machine.known_response
        self.misled |= np.abs(running).max() > (1 + WORST_GAIN_ERROR) * self.strongest
        killed = {f.device - 1 for _, f in self.faults if f.kind == "dead_corrector"}
        assert self.misled or set(self.plane.device_watch.dead_correctors) <= killed

    def wait(self, seconds):
        self.world.run(seconds)
        for task in [task for task in self.tasks if task.done()]:
            self.tasks.remove(task)
            task.cancelled() or task.result()

    def ask(self, name, may_change, work, wait_s):
        command = Command(name, set(may_change.split()))

        def host_state():
            return self.plane.settings.current, self.plane.reference.nm.tolist()

        async def carry_out():
            alone, before = not self.judge.commands, (host_state(), self.asked)
            self.judge.commands.append(command)
            try:
                await work()
                command.verdict = "done"
            except FofbError as error:
                command.verdict, command.reason = error.verdict, str(error)
                if error.verdict == "refused" and alone and self.asked == before[1]:
                    assert host_state() == before[0], error
            finally:
                command.verdict = command.verdict or "killed"
                TALLY[f"{name} {command.verdict}"] += 1
                self.world.loop.call_later(0.03, self.judge.commands.remove, command)

        self.asked += 1
        self.tasks.append(self.world.loop.create_task(carry_out()))
        self.wait(wait_s)
        return command

    @ioc_is_up
    @rule()
    def open(self):
        self.world.run(0.2)  # in which a DSP that has just restarted is heard
        command = self.ask("Open", "open", self.plane.loop.open, 0)
        for _ in range(10):
            if command.verdict is None:
                self.world.run(0.05)
        assert command.verdict == "done", vars(command)
        queued = [c for c in self.judge.commands if "closed" in c.may_change]
        assert queued or not self.judge.status.energised

    @ioc_is_up
    @rule(wait_s=waits)
    def start_opening(self, wait_s):
        self.ask("Open", "open", self.plane.loop.open, wait_s)

    @ioc_is_up
    @rule(wait_s=waits)
    def close(self, wait_s):
        self.ask("Close", "closed", self.plane.loop.close, wait_s)

    @ioc_is_up
    @rule(wait_s=waits)
    def hold(self, wait_s):
        self.ask("HOLD", "held", self.plane.loop.hold, wait_s)

    @ioc_is_up
    @rule(wait_s=waits)
    def reset(self, wait_s):
        self.ask("RESET", "trip", self.plane.loop.reset, wait_s)

    @ioc_is_up
    @rule(wait_s=waits)
    def unmask(self, wait_s):
        self.ask("UNMASK", "", self.plane.loop.unmask, wait_s)

    @ioc_is_up
    @rule(wait_s=waits)
    def release(self, wait_s):
        self.ask("RELEASE", "", self.plane.left_out.release, wait_s)

    @ioc_is_up
    @rule(bpm=bpms, um=st.sampled_from([0, 30, -400, 20_000]), wait_s=waits)
    def bump(self, bpm, um, wait_s):
        reference_um = um * (np.arange(DEVICES) == bpm - 1.0)
        self.ask("REF", "reference", lambda: self.plane.reference.set(reference_um), wait_s)

    @ioc_is_up
    @rule(undo=st.booleans(), wait_s=waits)
    def capture(self, undo, wait_s):
        work = self.plane.reference.undo_capture if undo else self.plane.reference.capture
        self.ask("CAPTURE", "reference", work, wait_s)

    @ioc_is_up
    @rule(off=st.sampled_from([(0, 0), (1, 0), (7, 0), (0, 3), (0, 6), (13, 15)]), wait_s=waits)
    def switch_off(self, off, wait_s):
        typed = self.plane.settings
        for key, device in zip(("bpms", "correctors"), off, strict=True):
            mask = [on and i + 1 != device for i, on in enumerate(getattr(typed.configured, key))]
            self.ask("OFF", "", lambda key=key, mask=mask: typed.set(key, mask), 0)
        self.compute_and_load(wait_s)

    @ioc_is_up
    @rule(mu=st.sampled_from([0.5, 2.0]), wait_s=waits)
    def retune(self, mu, wait_s):
        self.ask("MU", "", lambda: self.plane.settings.set("mu", mu), 0)
        self.compute_and_load(wait_s)

    def compute_and_load(self, wait_s):
        self.ask("COMPUTE", "", self.plane.candidate.compute, 0)
        self.ask("LOAD", "gains devices", lambda: self.plane.candidate.load("test"), wait_s)

    @ioc_is_up
    @rule(wait_s=waits)
    def roll_back(self, wait_s):
        self.ask("ROLLBACK", "gains devices", lambda: self.plane.running.rollback("test"), wait_s)

    @ioc_is_up
    @rule(file=st.sampled_from([(1.0, None), (1.0, 7), (1.02, None), (1.5, None)]), wait_s=waits)
    def reload(self, file, wait_s):
        scale, dead = file
        alive = np.arange(DEVICES) + 1 != dead
        np.save(self.folder / "y.npy", scale * small_lattice_matrix() * alive[:, None])
        self.ask("RELOAD", "gains", lambda: self.world.supervisor.shift_reload.reload("t"), wait_s)

    def strike(self, wait_s, **keys):
        self.world.ring.add_fault(fault := Fault(at_s=keys.pop("at_s", 0), **keys))
        TALLY[fault.kind] += 1
        if fault.kind != "injection":
            self.faults.append((self.world.now, fault))
        self.wait(wait_s)

    @rule(
        bpm=bpms,
        kind=st.sampled_from(["jump", "glitch", "frozen"]),
        um=st.sampled_from([40.0, -800.0]),
        for_s=st.sampled_from([0.5, 3.0]),
        wait_s=waits,
    )
    def spoil_a_bpm(self, bpm, kind, um, for_s, wait_s):
        for_s = 0.0005 if kind == "glitch" else for_s
        self.strike(wait_s, kind=kind, device=bpm, um=um, for_s=for_s)

    @rule(bpm=bpms, um_per_s=st.sampled_from([3.0, -10.0]), wait_s=waits)
    def let_a_bpm_drift(self, bpm, um_per_s, wait_s):
        self.strike(wait_s, kind="drift", device=bpm, um=um_per_s, for_s=5.0)

    @rule(corrector=correctors, for_s=st.sampled_from([1.0, 5.0]), wait_s=waits)
    def kill_a_corrector(self, corrector, for_s, wait_s):
        self.strike(wait_s, kind="dead_corrector", device=corrector, for_s=for_s)

    @rule(um=st.sampled_from([50.0, 500.0]), at_s=st.sampled_from([0.0, 0.0252, 0.2]))
    def inject(self, um, at_s):
        """No time passes, so the next command may meet it."""
        self.strike(0, kind="injection", um=um, at_s=at_s, for_s=0.03)

    @rule(for_s=st.sampled_from([0.01, 0.5]), wait_s=waits)
    def drop_the_enable(self, for_s, wait_s):
        self.strike(wait_s, kind="inhibit", for_s=for_s)

    @rule(wait_s=waits)
    def restart_the_dsp(self, wait_s):
        self.world.restart_dsp()
        self.wait(wait_s)

    @rule(wait_s=waits)
    def kill_or_start_the_ioc(self, wait_s):
        self.world.kill_ioc() if self.world.supervisor else self.world.start_ioc()
        self.wait(wait_s)


def run_histories(steps):
    TALLY.clear()
    histories = settings(
        max_examples=max(steps // STEPS_IN_A_HISTORY, 1),
        stateful_step_count=STEPS_IN_A_HISTORY,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],  # a history takes a second, so shrinking one would take an hour
    )
    machine = seed(int(os.getenv("FOFB_SEED", "0")))(AnyOrder)
    run_state_machine_as_test(machine, settings=histories)
    print(dict(sorted(TALLY.items())))
    assert TALLY["Close done"] and TALLY["REF done"]


@contextmanager
def a_history(library=LIBRARY, *overrides):
    history = AnyOrder(library, overrides)
    try:
        yield history
    finally:
        history.teardown()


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
    with a_history() as history:
        history.wait(1 + delay_s)
        history.kill_a_corrector(15, 5.0, GRACE_S)
        assert history.plane.device_watch.alarm == "corrector 15 does not act"


@pytest.mark.parametrize(
    "steps", [two_bpms_drift, a_supply_dies_unwatched_and_returns, a_bpm_drifts_across_a_restart]
)
def test_a_device_is_named_before_the_beam_strays(steps):
    with a_history() as history:
        assert re.search(steps(history), history.plane.device_watch.alarm or "")


def test_a_look_that_a_dump_has_blurred_names_no_corrector():
    with a_history() as history:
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
def test_nothing_moves_the_beam_unasked():
    run_histories(int(os.getenv("FOFB_STEPS", "200")))
