"""A small ring and its service under the judge, and the means to command and upset them."""

import os
import shutil
import tempfile
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from beam_judge import Judge
from beam_time import World
from outcome_judge import Command
from ring_faults import RingFaults
from rings import small_lattice_matrix

from fofb_service.config import for_array, load_config
from fofb_service.config.emulator import Fault
from fofb_service.config.write import PROTECTIONS
from fofb_service.store import StoreError
from fofb_service.supervisor import Client, Operation
from fofb_service.supervisor.beam.device_detector import WORST_GAIN_ERROR

DEVICES = 24
FAST = slice(1, DEVICES, 4)
"""These are the fast correctors of `CONFIG`, counted from zero."""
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
"""
CONFIG += PROTECTIONS
TWO_RATES = (
    "planes.y.slow_decimation=4",
    "planes.y.delay_samples={slow=30, fast=9}",
    "emulator.y.delay_samples={slow=32, fast=10}",
    "planes.y.output_limit_amps={slow=4.99, fast=0.0099}",
    "planes.y.corrector_limit_amps={slow=5, fast=0.01}",
)
"""These overrides give the ring a late slow array, and fast magnets weak enough to clip."""
STREAM_STEP_UM = 0.5
TALLY = Counter()
WORST_UM = Counter()
"""The largest value that any history has held against each of the judge's bounds."""


class JudgedOperation(Operation):
    """It gives its `Command` its last outcome, which the client of an undecided one never hears."""

    def __init__(self, command, world):
        super().__init__(command.name, Client("test"), "y")
        self._command, self._world = command, world

    async def perform(self, work):
        outcome = await super().perform(work)
        command = self._command
        command.verdict, command.reason = outcome.verdict, outcome.words
        command.ended_at = self._world.now
        TALLY[f"{command.name} {command.verdict}"] += 1
        return outcome


class JudgedHistory:
    """Every block of samples is judged as it is played. The IOC has yet to be started."""

    def __init__(self, library, overrides):
        in_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # the store syncs often
        self.folder = Path(tempfile.mkdtemp(dir=in_memory))
        np.save(self.folder / "y.npy", small_lattice_matrix())
        (self.folder / "ring.toml").write_text(CONFIG)
        self.world = World(load_config(self.folder / "ring.toml", overrides), self.look, library)
        self.faults = RingFaults(self.world)
        self.judge, self.tasks = Judge(self.world, self.faults), []
        self.asked, self.stream_times = 0, []
        self.misled, self.strongest = False, np.abs(self.world.true.response).max()

    def end(self):
        self.world.close()
        shutil.rmtree(self.folder)
        TALLY.update(self.judge.tally)
        WORST_UM.update(self.judge.worst_um - WORST_UM)

    @property
    def plane(self):
        return self.world.supervisor.planes["y"]

    def look(self, block):
        self.judge.look(block)
        fast_limit_ua = 1e6 * for_array(self.world.config.planes["y"].output_limit_amps, "fast")
        TALLY["fast clips"] += int(np.abs(block.out_ua[:, FAST]).max() >= round(fast_limit_ua))
        if self.world.supervisor:
            alarms = self.world.supervisor.annunciator.alarms
            assert "internal" not in alarms, alarms["internal"]
            assert "does not know" not in alarms.get("y.gains", ""), alarms["y.gains"]
            self.check_the_named_correctors()
        if self.stream_times and self.stream_times[0] <= self.world.now:
            self.stream_times.pop(0)
            self.write_the_next_reference()

    def check_the_named_correctors(self):
        """A false alarm would excuse the beam. The watch needs a fair matrix and live readings."""
        running = self.world.supervisor.monitoring.views["y"].machine.known_response
        self.misled |= np.abs(running).max() > (1 + WORST_GAIN_ERROR) * self.strongest
        watcher = self.plane.device_watch.watcher
        named = set(watcher.dead_correctors) if watcher else set()
        assert self.misled or named <= self.faults.ever_dead, f"correctors {named} are sound"

    def check_the_settings(self):
        with suppress(StoreError):
            for key in ("mu", "bpms", "correctors"):
                settings = self.plane.settings.current
                value = settings.tuning.mu if key == "mu" else list(getattr(settings, key))
                self.judge.outcomes.check_stored(key, value)

    def wait(self, seconds):
        self.world.run(seconds)
        for task in [task for task in self.tasks if task.done()]:
            self.tasks.remove(task)
            task.cancelled() or task.result()
        if self.world.supervisor:
            self.check_the_settings()

    def host_state(self):
        with suppress(StoreError):
            return self.plane.settings.current, self.plane.reference.nm.tolist()

    def send(self, command, work):
        """Start a command as a client's put does. No time passes."""
        outcomes, operations = self.judge.outcomes, self.world.supervisor.operations

        async def in_words(operation):
            return await work(operation) or "done"

        async def put():
            before = self.host_state() if outcomes.commands == [command] else None
            first = await operations.perform(JudgedOperation(command, self.world), in_words)
            if first.verdict == "undecided":
                command.undecided_at = self.world.now
                TALLY["undecided"] += 1
            elif first.verdict == "done":
                outcomes.told(command)
            elif first.verdict == "refused" and before and self.asked == number:
                assert self.host_state() == before, command

        self.asked = number = self.asked + 1
        outcomes.begin(command)
        self.tasks.append(self.world.loop.create_task(put()))

    def ask(self, name, may_change, work, wait_s, **writes):
        self.send(command := Command(name, set(may_change.split()), writes), work)
        self.wait(wait_s)
        return command

    def send_reference(self, reference_nm):
        command = Command("REF", {"reference"}, {"reference": reference_nm.tolist()})
        self.send(command, partial(self.plane.reference.set, reference_um=reference_nm / 1e3))

    def write_the_next_reference(self):
        """A slow feedback adds a small step to the running reference, and waits for no put."""
        if self.world.supervisor and self.judge.bank:
            step_nm = 1e3 * STREAM_STEP_UM * np.cos(np.arange(DEVICES) + self.asked)
            self.send_reference(self.judge.bank.reference_nm + step_nm.astype(int))

    def strike(self, wait_s, **keys):
        self.faults.add(fault := Fault(at_s=keys.pop("at_s", 0), **keys))
        TALLY[fault.kind + " of many" * bool(fault.devices)] += 1
        self.wait(wait_s)

    def kill_the_ioc(self):
        self.world.kill_ioc()
        for command in self.judge.outcomes.commands:
            if command.verdict is None:
                command.verdict, command.ended_at = "killed", self.world.now
