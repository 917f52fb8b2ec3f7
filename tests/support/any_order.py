"""The state machine of commands, faults and restarts, on a small ring, under the judge."""

import os
import shutil
import tempfile
from collections import Counter
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from beam_judge import Command, Judge
from beam_time import World
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
)
from rings import small_lattice_matrix

from fofb_service.config import load_config
from fofb_service.config.emulator import Fault
from fofb_service.dsp.native import LIBRARY
from fofb_service.supervisor import Client, Operation
from fofb_service.supervisor.beam.device_detector import WORST_GAIN_ERROR

DEVICES, MOST_IDLE_STEPS = 24, 2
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
            assert "internal" not in self.world.supervisor.annunciator.alarms
            self.check_the_named_correctors()
        judge.look(block)

    def check_the_named_correctors(self):
        """A false alarm would excuse the beam. The watch can be right only with a fair matrix."""
        running = self.world.supervisor.monitoring.views["y"].machine.known_response
        self.misled |= np.abs(running).max() > (1 + WORST_GAIN_ERROR) * self.strongest
        killed = {f.device - 1 for _, f in self.faults if f.kind == "dead_corrector"}
        watcher = self.plane.device_watch.watcher
        assert self.misled or not watcher or set(watcher.dead_correctors) <= killed

    def wait(self, seconds):
        self.world.run(seconds)
        for task in [task for task in self.tasks if task.done()]:
            self.tasks.remove(task)
            task.cancelled() or task.result()

    def ask(self, name, may_change, work, wait_s):
        command = Command(name, set(may_change.split()))

        def host_state():
            return self.plane.settings.current, self.plane.reference.nm.tolist()

        async def in_words(operation):
            return await work(operation) or "done"

        async def carry_out():
            alone, before = not self.judge.commands, (host_state(), self.asked)
            self.judge.commands.append(command)
            try:
                operation = Operation(name, Client("test"), "y")
                outcome = await self.world.supervisor.operations.start(operation, in_words)
                command.verdict, command.reason = outcome.verdict, outcome.words
                assert "internal error" not in outcome.words, outcome
                if outcome.verdict == "refused" and alone and self.asked == before[1]:
                    assert host_state() == before[0], outcome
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
        self.ask("REF", "reference", lambda op: self.plane.reference.set(op, reference_um), wait_s)

    @ioc_is_up
    @rule(undo=st.booleans(), wait_s=waits)
    def capture(self, undo, wait_s):
        work = self.plane.capture.undo if undo else self.plane.capture.capture
        self.ask("CAPTURE", "reference", work, wait_s)

    @ioc_is_up
    @rule(off=st.sampled_from([(0, 0), (1, 0), (7, 0), (0, 3), (0, 6), (13, 15)]), wait_s=waits)
    def switch_off(self, off, wait_s):
        typed = self.plane.settings
        for key, device in zip(("bpms", "correctors"), off, strict=True):
            mask = [on and i + 1 != device for i, on in enumerate(getattr(typed.configured, key))]
            self.ask("OFF", "", partial(typed.set, key=key, value=mask), 0)
        self.compute_and_load(wait_s)

    @ioc_is_up
    @rule(mu=st.sampled_from([0.5, 2.0]), wait_s=waits)
    def retune(self, mu, wait_s):
        self.ask("MU", "", lambda op: self.plane.settings.set(op, "mu", mu), 0)
        self.compute_and_load(wait_s)

    def compute_and_load(self, wait_s):
        self.ask("COMPUTE", "", self.plane.candidate.compute, 0)
        self.ask("LOAD", "gains devices", self.plane.candidate.load, wait_s)

    @ioc_is_up
    @rule(wait_s=waits)
    def roll_back(self, wait_s):
        self.ask("ROLLBACK", "gains devices", self.plane.running.rollback, wait_s)

    @ioc_is_up
    @rule(file=st.sampled_from([(1.0, None), (1.0, 7), (1.02, None), (1.5, None)]), wait_s=waits)
    def reload(self, file, wait_s):
        scale, dead = file
        alive = np.arange(DEVICES) + 1 != dead
        np.save(self.folder / "y.npy", scale * small_lattice_matrix() * alive[:, None])
        self.ask("RELOAD", "gains", self.world.supervisor.shift_reload.reload, wait_s)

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


@contextmanager
def a_history(library=LIBRARY, *overrides):
    history = AnyOrder(library, overrides)
    try:
        yield history
    finally:
        history.teardown()
