"""A `DeviceDetector` on the emulator's ring, with the runtime closing the loop."""

import numpy as np
from beam import Beam

from fofb_service.config.emulator import Fault
from fofb_service.supervisor.beam.baselines import OrbitSnapshot
from fofb_service.supervisor.beam.device_detector import DeviceDetector
from fofb_service.supervisor.beam.device_watch import AVERAGING_S

RING = {"gain_error": 0.02, "gap_move_um": 30, "offset_um": 20}
SETTLE_S, GAP_PERIOD_S = 4, 20


class Watched:
    """Each seed draws its own ring, gap, device and moment. It starts closed."""

    def __init__(self, beam: Beam, seed):
        settings = beam.config.emulator.model_copy(update={"seed": seed})
        beam.config = beam.config.model_copy(update={"emulator": settings})
        self.beam, self.selection = beam.restart(settings), beam.bank.gains.selection
        table = beam.config.planes[beam.plane]
        limits = table.drift_alarm_um, table.dead_alarm_ma
        self.detector = DeviceDetector(beam.machine, self.selection, *limits)
        self.rng, self.time_s = np.random.default_rng(seed), 0.0
        beam.closed()

    def look(self):
        """The samples that went into it."""
        block = self.beam.ring.play(round(AVERAGING_S * 1e4))
        self.time_s += AVERAGING_S
        orbit_um, loop_ma = block.bpm_nm.mean(axis=0) / 1e3, -block.out_ua.mean(axis=0) / 1e3
        look = OrbitSnapshot(self.time_s, orbit_um, loop_ma, np.zeros_like(loop_ma))
        self.detector.update(look, self.beam.status.state.feedback)
        return block

    def alarms_in(self, seconds):
        """`last` is then the last look's samples."""
        alarms = set()
        for _ in range(round(seconds / AVERAGING_S)):
            self.last = self.look()
            alarms.add(self.detector.alarm)
        return alarms - {None}

    def _fail(self, kind, devices, **keys):
        """At any moment of the gap's cycle."""
        assert not self.alarms_in(SETTLE_S + self.rng.uniform(0, GAP_PERIOD_S))
        device, at_s = int(self.rng.choice(devices)), self.rng.uniform(0, AVERAGING_S)
        self.beam.ring.add_fault(Fault(at_s=at_s, kind=kind, device=device + 1, **keys))
        return device

    def drift(self):
        """A BPM drifts at 1 µm/s. How far the true beam has been by its naming, in µm.

        That is the furthest that any BPM's place has been from where it was, in any sample.
        """
        bpm = self._fail("drift", self.selection.bpms, um=self.rng.choice([-1.0, 1.0]))
        before_nm, worst_um = self.last.beam_nm.mean(axis=0), 0.0
        while not self.detector.alarm and worst_um < 100:
            worst_um = max(worst_um, float(np.abs(self.look().beam_nm - before_nm).max()) / 1e3)
        named = list(self.detector.drifts) == [bpm] and not self.detector.dead
        return worst_um if named else np.inf

    def death(self, patience_s=300):
        """A slow corrector dies. The most that it has gained by its naming in mA, and whether it
        was named at all. One that carried next to nothing is hardly wound up."""
        corrector = self._fail("dead_corrector", self.selection.slow)
        before_ua, worst_ma = self.last.out_ua[:, corrector].mean(), 0.0
        end_s = self.time_s + patience_s
        while not self.detector.alarm and worst_ma < 200 and self.time_s < end_s:
            gained_ua = np.abs(self.look().out_ua[:, corrector] - before_ua).max()
            worst_ma = max(worst_ma, float(gained_ua) / 1e3)
        if self.detector.drifts or set(self.detector.dead) - {corrector}:
            return np.inf, False
        return worst_ma, bool(self.detector.dead)
