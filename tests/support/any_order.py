"""The state machine of commands, faults and restarts, on a small ring, under the judge."""

import os
from contextlib import contextmanager
from functools import partial

import numpy as np
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
)
from judged_history import DEVICES, TALLY, TWO_RATES, JudgedHistory
from rings import small_lattice_matrix

from fofb_service.dsp.link import Write
from fofb_service.dsp.native import LIBRARY

MOST_IDLE_STEPS = 2
HEARD_S = 0.2
"""The IOC hears a DSP this soon after its restart, or after the end of a cut."""
bpms = st.sampled_from([1, 7, 13])
many_bpms = st.sampled_from(["all", "1-17", "1-9", "1,7,13"])
"""They are 12, 9, 5 and 3 of the controlled BPMs. The shipped keys mask up to 4."""
correctors = st.sampled_from([3, 6, 15])
waits = st.sampled_from([0.0, 0.03, 0.1, 0.3, 0.8])
ioc_is_up = precondition(lambda self: self.world.supervisor)


class AnyOrder(JudgedHistory, RuleBasedStateMachine):
    """Each history starts with the loop closed. A step may end while its command is under way."""

    def __init__(self, library=LIBRARY, overrides=()):
        RuleBasedStateMachine.__init__(self)
        JudgedHistory.__init__(self, library, overrides)
        self.idle_steps = 0
        self.world.start_ioc()
        self.compute_and_load(0.3)
        self.close(0.4)
        assert self.judge.status.state.feedback

    def teardown(self):
        self.end()
        TALLY["steps"] -= 1  # the invariant also runs before the first step

    @invariant()
    def keep_the_loop_in_use(self):
        """As operators would, or histories would spend most of their time open or in alarm."""
        TALLY["steps"] += 1
        status = self.judge.status
        in_use = status.state.feedback and self.world.supervisor and not status.masked
        self.idle_steps = 0 if in_use else self.idle_steps + 1
        if self.idle_steps > MOST_IDLE_STEPS:
            self.idle_steps = 0
            self.bring_back_the_loop()

    def bring_back_the_loop(self):
        if not self.world.supervisor:
            self.world.start_ioc()
        if self.judge.status.masked:
            self.unmask(0)
        self.reset(0.05)
        close = self.ask("Close", "closed", self.plane.loop.close, 0.3)
        if close.verdict in ("refused", "failed") and self.world.ioc_sees_dsp:
            self.start_opening(0.3)
            self.bump(1, 0, 0)
            self.reset(0)
            self.close(0.3)

    @ioc_is_up
    @rule()
    def open(self):
        """Open must work, whatever else is going on, if only the link is up."""
        world = self.world
        world.run(HEARD_S)
        began, command = world.now, self.ask("Open", "open", self.plane.loop.open, 0)
        for _ in range(10):
            if command.verdict is None:
                world.run(0.05)
        if world.cut_until < began - HEARD_S:
            assert command.verdict == "done", command
            queued = [c for c in self.judge.outcomes.commands if "closed" in c.may_change]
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
        self.send_reference(1000 * um * (np.arange(DEVICES) == bpm - 1))
        self.wait(wait_s)

    @rule(hz=st.sampled_from([1, 2, 10, 20]), for_s=st.sampled_from([2, 6]), wait_s=waits)
    def stream_references(self, hz, for_s, wait_s):
        """The stream goes on across later steps, restarts included."""
        self.stream_times = list(self.world.now + np.arange(for_s * hz) / hz)
        self.wait(wait_s)

    @ioc_is_up
    @rule(undo=st.booleans(), wait_s=waits)
    def capture(self, undo, wait_s):
        plane = self.plane

        async def work(operation):
            words = await (plane.capture.undo if undo else plane.capture.capture)(operation)
            self.judge.outcomes.note_write("reference", plane.reference.nm.tolist())
            return words

        self.ask("CAPTURE", "reference", work, wait_s)

    @ioc_is_up
    @rule(off=st.sampled_from([(0, 0), (1, 0), (7, 0), (0, 3), (0, 6), (13, 15)]), wait_s=waits)
    def switch_off(self, off, wait_s):
        typed = self.plane.settings
        for key, device in zip(("bpms", "correctors"), off, strict=True):
            mask = [on and i + 1 != device for i, on in enumerate(getattr(typed.configured, key))]
            self.ask("OFF", "", partial(typed.set, key=key, value=mask), 0, **{key: mask})
        self.compute_and_load(wait_s)

    @ioc_is_up
    @rule(mu=st.sampled_from([0.5, 2.0]), wait_s=waits)
    def retune(self, mu, wait_s):
        self.ask("MU", "", partial(self.plane.settings.set, key="mu", value=mu), 0, mu=mu)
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
        os.utime(self.folder / "y.npy", (self.asked,) * 2)  # real time may not have ticked
        self.ask("RELOAD", "gains", self.world.supervisor.shift_reload.reload, wait_s)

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

    @rule(
        devices=many_bpms,
        fault=st.sampled_from(
            [
                {"kind": "frozen"},
                {"kind": "fade", "decay_s": 0.01},
                {"kind": "fade", "decay_s": 0.3},
                {"kind": "stale", "buffer_s": 0.002},
                {"kind": "stale", "buffer_s": 0.1},
                {"kind": "jump", "um": 40.0},
                {"kind": "jump", "um": -200.0},
            ]
        ),
        for_s=st.sampled_from([0.3, 2.0]),
        wait_s=waits,
    )
    def spoil_many_bpms(self, devices, fault, for_s, wait_s):
        self.strike(wait_s, devices=devices, for_s=for_s, **fault)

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

    @rule(for_s=st.sampled_from([0.001, 0.3, 2.0]), wait_s=waits)
    def cut_the_link(self, for_s, wait_s):
        self.world.cut_link(for_s)
        self.wait(wait_s)

    @rule(for_s=st.sampled_from([0.001, 0.3, 2.0]), accesses=st.sampled_from(range(16)))
    def cut_the_link_in_a_request(self, for_s, accesses):
        """The cut falls this many accesses after the next write, whichever command makes that."""
        since_write = []

        def is_due(access):
            if since_write or isinstance(access, Write):
                since_write.append(access)
            return len(since_write) > accesses

        self.world.cut_link(for_s, after=is_due)

    @rule(for_s=st.sampled_from([0.1, 1.0, 3.0]), wait_s=waits)
    def lock_the_store(self, for_s, wait_s):
        self.world.lock_store(for_s)
        self.wait(wait_s)

    @rule(wait_s=waits)
    def restart_the_dsp(self, wait_s):
        self.world.restart_dsp()
        self.wait(wait_s)

    @rule(wait_s=waits)
    def kill_or_start_the_ioc(self, wait_s):
        self.kill_the_ioc() if self.world.supervisor else self.world.start_ioc()
        self.wait(wait_s)

    @rule(power_cut=st.booleans(), locked_s=st.sampled_from([0.0, 0.5, 2.0]), wait_s=waits)
    def restart(self, power_cut, locked_s, wait_s):
        """The IOC restarts, with the DSP if the power was cut, and may find its store locked."""
        if self.world.supervisor:
            self.kill_the_ioc()
        if power_cut:
            self.world.restart_dsp()
        if locked_s:
            self.world.lock_store(locked_s)
        self.world.start_ioc()
        self.wait(wait_s)


class AnyOrderAtTwoRates(AnyOrder):
    """The same steps, on a ring whose arrays differ in rate, delay and limits."""

    def __init__(self):
        super().__init__(LIBRARY, TWO_RATES)


@contextmanager
def a_history(library=LIBRARY, *overrides):
    history = AnyOrder(library, overrides)
    try:
        yield history
    finally:
        history.teardown()
