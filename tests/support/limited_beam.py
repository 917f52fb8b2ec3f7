"""An emulated ring whose loop a `CorrectionLimit` watches, polled as the IOC would poll it.

As a program it plays a healthy Diamond with the keys that we ship: MINUTES [ARRAYS [PLANE]]
"""

import sys
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from beam import Beam
from rings import write_model_configs

from fofb_service.config.emulator import Fault
from fofb_service.config.write import PROTECTIONS, toml_value
from fofb_service.dsp import LoopState
from fofb_service.dsp.link import MemoryLink
from fofb_service.dsp.poller import Poller
from fofb_service.supervisor.loop.correction import CorrectionLimit, CorrectionSnapshot

POLL_S = 0.05
SHIPPED = {key: toml_value(value) for key, value in tomllib.loads(PROTECTIONS).items()}
LIMIT_UM = float(SHIPPED["correction_limit_um"])
UNLIKE_ITS_MODEL = {"realism": "true", "matrix_error": 0.01, "offset_um": 20}
"""The demo's ring."""
DIAMOND_TUNING = {"matrix_error": 0.01, "gain_error": 0.02}
"""What deploy/site.toml tells the design of such a ring."""


class LimitedBeam(Beam):
    """`play` polls every 50 ms, and trips the loop one poll after the limit says so."""

    def __init__(self, path, emulator=(), plane="y", **keys):
        super().__init__(path, emulator, plane=plane, ramp_s=1.0, **SHIPPED | keys)
        self.limit = self.new_limit()
        self.response = self.machine.known_response
        self.stops = []
        """Each excess for which the loop was tripped."""

    def restart(self, settings, disturbance=None):
        super().restart(settings, disturbance)
        self._poller = Poller(MemoryLink(self.dsp.window), [self.plane])
        self._verdict, self.snapshot = None, None
        self.mark(np.zeros(self.machine.shape[0]))
        return self

    def new_limit(self):
        return CorrectionLimit(self.config.planes[self.plane], ramp_s=1.0)

    def mark(self, orbit_um=None):
        """Count `furthest_um` from this true orbit, or from the present one."""
        self._marked_um = self.orbit_um if orbit_um is None else orbit_um
        self.furthest_um = 0.0

    def run(self, seconds):
        block = self.ring.play(round(seconds * 1e4))
        extremes_um = np.array([block.beam_nm.min(axis=0), block.beam_nm.max(axis=0)]) / 1e3
        self.furthest_um = max(self.furthest_um, np.abs(extremes_um - self._marked_um).max())
        self.orbit_um = block.beam_nm[-1] / 1e3
        return block

    def play(self, seconds, each_poll=lambda: None):
        """Returns early once the loop has tripped, for whatever cause."""
        for _ in range(round(seconds / POLL_S)):
            was_tripped = self.snapshot and self.snapshot.status.trip
            self.run(POLL_S)
            each_poll()
            if self._verdict:
                self.stops.append(self._verdict)
                self.port.trip(self._verdict.bpm, 1e3 * self._verdict.um)
            if self.poll().trip and not was_tripped:
                break
        return self

    def poll(self):
        poll = self._poller.poll()[self.plane]
        self.snapshot = CorrectionSnapshot(
            poll.status.sample / 1e4,
            poll.status,
            poll.bank.gains.selection,
            poll.bank.reference_nm,
            self.response,
            poll.means_ua,
            self.port.setpoints_ua.copy(),
        )
        self._verdict = self.limit.observe(self.snapshot)
        return poll.status

    def command(self, *commands):
        for command in commands:
            self.poll()
            self.port.command(command)
        return self

    def steer(self, reference_um):
        self.port.set_reference(np.rint(1e3 * np.asarray(reference_um)).astype(np.int32))

    def add_fault(self, kind, **keys):
        self.ring.add_fault(Fault(at_s=0, kind=kind, **keys))

    def kicked_orbit(self, rng, peak_um, kicks=3):
        """An orbit that a few slow correctors make, by the model."""
        correctors = rng.choice(self.bank.gains.selection.slow, kicks, replace=False)
        orbit = self.response[:, correctors] @ rng.standard_normal(kicks)
        return orbit * peak_um / np.abs(orbit).max()

    @property
    def undisturbed(self):
        """Whether the loop is closed on all of its BPMs, and the limit has never stopped it."""
        status = self.status
        return status.state is LoopState.CLOSED and not status.masked and not self.stops


def diamond(folder, arrays, plane, emulator=(), **keys):
    """The built-in Diamond, `single-array` or `two-array`, on a ring that is unlike its model."""
    ring = UNLIKE_ITS_MODEL | dict(emulator)
    return LimitedBeam(folder / f"{arrays}.toml", ring, plane, **DIAMOND_TUNING | keys)


def stale_buffer(beam, seconds=60.0, **fault):
    """How far the true beam goes, in µm, from when the readings go stale until the loop trips."""
    beam.mark()
    beam.add_fault("stale", **fault)
    beam.play(seconds).run(POLL_S)
    return beam.furthest_um


@dataclass
class HealthyRun:
    seconds: float = 0.0
    injections: int = 0
    references: int = 0
    stopped_by: str | None = None


def healthy_beam(beam, seconds, seed=1):
    """Play a ring with realism, and so with gap moves, until `seconds` are up or a guard acts.

    In every 10 s there are five injections, a step of the reference of up to 1 mm, and three
    seconds of small changes to it at 20 Hz. A BPM that is masked counts as a guard's action.
    """
    rng, result = np.random.default_rng(seed), HealthyRun()
    reference_um = np.zeros(beam.machine.shape[0])

    def steer(change_um):
        reference_um[:] += change_um
        beam.steer(reference_um)
        result.references += 1

    beam.command("close").play(2)
    while result.seconds < seconds and beam.undisturbed:
        second = int(result.seconds) % 10
        if second == 0:
            step_um = beam.kicked_orbit(rng, 500) - reference_um
            steer(step_um * min(1, 1000 / np.abs(step_um).max()))
        if second % 2:
            corrector = int(rng.choice(beam.bank.gains.selection.slow)) + 1
            beam.add_fault("injection", um=rng.uniform(50, 300), device=corrector)
            result.injections += 1
        if second >= 7:
            beam.play(1, lambda: steer(beam.kicked_orbit(rng, 1)))
        else:
            beam.play(1)
        result.seconds += 1
    if not beam.undisturbed:
        status = beam.status
        trip = status.trip and status.trip.describe(beam.machine)
        result.stopped_by = trip or f"{status.state.name}, with masks {status.masked}"
    return result


def main(minutes, arrays=None, plane=None):
    stopped = False
    with tempfile.TemporaryDirectory() as name:
        folder = write_model_configs(Path(name))
        for each in [arrays] if arrays else ["single-array", "two-array"]:
            for xy in plane or "xy":
                result = healthy_beam(diamond(folder, each, xy), 60 * float(minutes))
                print(each, xy, result, flush=True)
                stopped |= bool(result.stopped_by)
    return stopped


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
