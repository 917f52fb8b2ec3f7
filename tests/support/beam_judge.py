"""Judges the true beam, and every change of the loop, against what operators asked for."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

BOUND_UM = 10.0
"""RMS over the controlled BPMs. The beam may be this much further from where operators put it than
it has ever been since they did, unless an alarm stands."""
GRACE_S = 0.15
"""From an event in the DSP to its alarm, which takes a poll."""
NEXT_BLOCK_S = 0.03
"""A command at the end of one block of samples may show its effect in the next."""
NO_EXCUSE = "y.held", "y.pauses", "y.firmware", "reload", "store", "stream", "compute"
"""Alarms that do not say that the beam may move."""


def _steady_um(block_nm):
    """The median of nine samples, which passes over an injection."""
    return np.sort(block_nm[::31], axis=0)[4] / 1e3


@dataclass(eq=False)
class Command:
    name: str
    may_change: set[str]
    """Of `Judge.facts`. For the mode, the one that it may bring about."""
    verdict: str | None = None


@dataclass
class Judge:
    world: object = None
    commands: list[Command] = field(default_factory=list)
    """Those under way."""
    offsets_um: np.ndarray | float = 0.0
    """What the faults add to the readings."""
    faulted_at: float = -np.inf
    """The last time at which some fault was at work. An injection is none."""

    def __post_init__(self):
        self._changes, self._facts, self._port = [], None, self.world.dsp.port("y")
        self._accepted_um = np.zeros(self.world.model.shape[0])
        self._bank, self._crc, self._place_um = None, None, None
        self._radius_um, self._astray_at, self._beam_um = np.inf, None, None
        self._out_of_reach_at, self._device_named = -np.inf, False
        self.tally = Counter()

    def allow(self, um):
        """A fault's own effect, which no loop could have prevented."""
        self._radius_um += um

    def look(self, block):
        status, beam_um = self._port.status(), _steady_um(block.beam_nm)
        if (crc := (status.crc, status.reference_crc)) != self._crc:
            self._crc, self._bank = crc, status.gains_id and self._port.read_bank(status)
        self.status, facts, before = status, self.facts(status), self._facts
        changed = {key for key in facts if before and facts[key] != before[key]}
        self._facts = facts
        if before and before["mode"] == "open" and self._is_out_of_reach(beam_um):
            self._out_of_reach_at = self.world.now
        self._explain(changed, before, facts)
        self._judge_beam(beam_um, _steady_um(block.open_nm), changed)

    def facts(self, status):
        bank = self._bank or None
        mode = "closed" if status.state.feedback else "held" if status.held else "open"
        return {
            "boot": status.boot,
            "trip": status.trip,
            "mode": mode,
            "gains": status.gains_id,
            "reference": bank and bank.reference_nm.tolist(),
            "devices": bank and [each.tolist() for each in bank.gains.selection.named.values()],
            "masks": sorted(status.masked),
            "releasing": status.releasing,
        }

    def _is_out_of_reach(self, beam_um):
        """Whether the reference is beyond `capture_um`, so that closing must trip at once."""
        if not (bank := self._bank):
            return False
        errors_nm = (bank.reference_nm - 1e3 * beam_um)[bank.gains.selection.bpms]
        return np.abs(errors_nm).max() > 1e3 * self.world.config.planes["y"].capture_um

    def _explain(self, changed, before, facts):
        """A change needs a command that may make it, and that is not then refused."""
        if "boot" in changed or not (before and before["gains"]):
            return
        recent = self.world.now - self.faulted_at < 5
        assert recent or set(facts["masks"]) <= set(before["masks"]), "with no fault, a mask"
        if facts["trip"] and "trip" in changed:
            closed_out_of_reach = self.world.now - self._out_of_reach_at < NEXT_BLOCK_S
            assert recent or closed_out_of_reach, (
                f"with no fault, the loop {facts['trip'].describe(self.world.model)}"
            )
            changed = changed - {"mode", "trip"}
        for key in changed - {"masks", "releasing"}:
            what = facts["mode"] if key == "mode" else key
            self._changes.append((what, [c for c in self.commands if what in c.may_change]))
        for what, authors in self._changes:
            assert any(c.verdict != "refused" for c in authors), f"nobody asked: {what}, {authors}"
        self._changes = [
            c for c in self._changes if all(a.verdict in (None, "refused") for a in c[1])
        ]

    def _judge_beam(self, beam_um, open_um, changed):
        world, status, mode = self.world, self.status, self._facts["mode"]
        if not self._bank:
            return
        alarms = world.supervisor.annunciator.alarms if world.supervisor else {}
        excused = any(name not in NO_EXCUSE for name in alarms)
        if world.supervisor:
            self._device_named = "y.device" in alarms
        else:  # which is an alarm too, and clears no other. The DSP must still do its part.
            excused = bool(status.trip or status.masked or self._device_named)
        if excused or mode == "open":  # operators have been told of the readings, or close on them
            self._accepted_um[:] = self.offsets_um
        bpms = np.setdiff1d(self._bank.gains.selection.bpms, list(status.masked))
        if "mode" in changed or self._place_um is None or status.releasing:
            self._place_um = beam_um
        wanted_um = {
            "closed": self._bank.reference_nm / 1e3 - self._accepted_um,
            "held": self._place_um,
            "open": open_um,
        }[mode]
        before_um, self._beam_um = beam_um if self._beam_um is None else self._beam_um, beam_um
        was_um, distance_um = (
            float(np.sqrt(np.mean((um - wanted_um)[bpms] ** 2))) for um in (before_um, beam_um)
        )
        asked = changed & {"boot", "mode", "reference", "devices", "masks"} or status.releasing
        if excused or asked:
            self._radius_um, self._astray_at = distance_um if excused else was_um, None
        self.tally[f"blocks {mode}, {'excused' if excused else 'judged'}"] += 1
        if distance_um > self._radius_um + BOUND_UM:
            self._astray_at = self._astray_at or world.now
            self._astray = (
                f"{distance_um:.1f} um out, after {self._radius_um:.1f}; {mode}, {alarms}"
            )
        elif world.now > self.faulted_at + 1:
            self._radius_um = min(self._radius_um, distance_um)
        assert not self._astray_at or world.now < self._astray_at + GRACE_S, self._astray
