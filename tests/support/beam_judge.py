"""Judges the true beam, and every change of the loop, against what operators asked for."""

from collections import Counter

import numpy as np
from outcome_judge import LINGER_S, OutcomeJudge

BOUND_UM = 10.0
"""RMS over the controlled BPMs. The beam may be this much further from where operators put it than
it has ever been since they did, unless an alarm stands."""
UNNAMED_CURRENT_RATIO = 5
"""The loop may wind a dead corrector up by this many times `dead_alarm_ma` before it is named."""
NAMING_S = 0.5
"""A watch that has just started needs two looks of 0.2 s, and a poll, to name a corrector."""
FADED_SHARE = 0.25
"""A fading reading steers the beam by this share of `trip_um` before the DSP finds it."""
NOISE_HEARD_S = 0.1
"""A DSP that has just started must run on live readings for this long to hear their noise."""
STUCK_BOUND_UM = 200.0
"""Stuck or faded readings move no controlled BPM further than this, whatever alarms stand."""
MASKED_SHARE = 0.5
"""Nothing holds a masked BPM, so it goes along with a move that is asked of the others, by up to
this share. The small ring gives 0.4."""
STALE_BOUND_RATIO = 2
"""The same for a stale buffer, in units of `correction_limit_um`."""
GRACE_S = 0.15
"""The time from an event in the DSP to its alarm, which takes a poll."""
AFTERMATH_S = 5.0
"""A trip or a mask may come this long after the fault that caused it."""
NO_EXCUSE = "y.held", "y.pauses", "y.firmware", "y.dsp", "reload", "store", "stream", "compute"
"""Alarms that do not say that the beam may move."""


def unnamed_kick_um(world):
    """Return the largest RMS kick of a corrector that dies, is wound up unnamed, and returns.

        kick = UNNAMED_CURRENT_RATIO x dead_alarm_ma x the RMS of the corrector's column of R

    That is 5 x 40 mA x 1.5 um/mA = 300 um for the shipped keys on the small ring.
    """
    column_um_per_ma = np.sqrt(np.mean(world.true.response**2, axis=0)).max()
    return UNNAMED_CURRENT_RATIO * world.config.planes["y"].dead_alarm_ma * column_um_per_ma


def _steady_um(block_nm):
    """The median of nine samples, which passes over an injection."""
    return np.sort(block_nm[::31], axis=0)[4] / 1e3


def _rms(values):
    return float(np.sqrt(values @ values / max(len(values), 1)))


class Judge:
    """`look` takes each block of samples, and raises AssertionError at the first wrong."""

    def __init__(self, world, faults):
        self.world, self.faults, self.outcomes = world, faults, OutcomeJudge(world)
        self.tally = Counter()
        self.worst_um = Counter()
        """The largest value that has been held against each bound."""
        self.bank = None
        """What the DSP runs."""
        self._facts, self._port, self._crc = None, world.dsp.port("y"), None
        zeros = np.zeros(world.model.shape[0])
        self._accepted_um, self._current_at_death_ma = zeros.copy(), zeros.copy()
        self._dead, self._was_masked = zeros > 0, zeros > 0
        self._place_um = self._beam_um = self._wanted_um = self._low_um = self._high_um = zeros
        self._radius_um, self._astray_at = np.inf, None
        self._out_of_reach_at, self._device_named = -np.inf, False
        self._kick_um, self._kicked_at, self._without_gains_at = 0.0, -np.inf, -np.inf
        self._held_since, self._stale = {}, False

    def look(self, block):
        self.faults.advance()
        self.status, beam_um, before = self._port.status(), _steady_um(block.beam_nm), self._facts
        self._facts = facts = self._read_facts(self.status)
        changed = {key for key in facts if before and facts[key] != before[key]}
        if before and before["mode"] == "open" and self._is_out_of_reach(beam_um):
            self._out_of_reach_at = self.world.now
        self.outcomes.look(facts, self._explained_by_faults(changed, before))
        if self.bank:
            open_um = _steady_um(block.open_nm)
            excused = self._is_excused()
            self._judge_dead_correctors(block.out_ua[0] / 1e3, excused)
            self._judge_beam(beam_um, open_um, changed, excused)
            self._judge_blind_loop(beam_um, open_um)
        else:
            self._without_gains_at = self.world.now
        self._beam_um = beam_um

    def _read_facts(self, status):
        if (crc := (status.crc, status.reference_crc)) != self._crc:
            self._crc = crc
            self.bank = bank = self._port.read_bank(status) if status.gains_id else None
            devices = bank and bank.gains.selection.named.values()
            self._bank_facts = {
                "reference": bank and bank.reference_nm.tolist(),
                "devices": bank and [each.tolist() for each in devices],
            }
        return self._bank_facts | {
            "boot": status.boot,
            "trip": status.trip,
            "mode": "closed" if status.state.feedback else "held" if status.held else "open",
            "gains": status.gains_id,
            "masks": sorted(status.masked),
            "releasing": status.releasing,
        }

    def _is_out_of_reach(self, beam_um):
        """Whether the reference is beyond `capture_um`, so that closing must trip at once."""
        if not (bank := self.bank):
            return False
        errors_nm = (bank.reference_nm - 1e3 * beam_um)[bank.gains.selection.bpms]
        return np.abs(errors_nm).max() > 1e3 * self.world.config.planes["y"].capture_um

    def _explained_by_faults(self, changed, before):
        """A mask or a trip needs a fault. Return the facts whose change needs no command."""
        facts, now = self._facts, self.world.now
        recent = now - self.faults.last_at_work < AFTERMATH_S
        if "masks" in changed:
            assert recent or set(facts["masks"]) <= set(before["masks"]), "with no fault, a mask"
        if not (facts["trip"] and "trip" in changed):
            return {"masks", "releasing"}
        assert recent or now - self._out_of_reach_at < LINGER_S, (
            f"with no fault, the loop {facts['trip'].describe(self.world.model)}"
        )
        self.tally[f"trips {facts['trip'].cause.name}"] += 1
        return {"masks", "releasing", "mode", "trip"}

    def _note_worst(self, name, um):
        self.worst_um[name] = max(self.worst_um[name], round(float(um), 1))

    def _outlasts(self, seconds, name, holds):
        """Return whether the named condition has held for so many seconds."""
        if not holds:
            self._held_since.pop(name, None)
            return False
        return self.world.now >= self._held_since.setdefault(name, self.world.now) + seconds

    def _judge_dead_correctors(self, outputs_ma, excused):
        """A magnet kicks the beam by its current as it dies, and again as it returns.

        No loop could prevent those kicks. What is bounded is the current that builds up unalarmed.
        """
        dead, was_dead = self.faults.devices("dead_corrector"), self._dead
        self._dead, response = dead, self.world.true.response
        if (switched := dead != was_dead).any():
            self._current_at_death_ma[switched] = outputs_ma[switched]
            self._kick_um = _rms(response[:, switched] @ outputs_ma[switched])
            self._radius_um += self._kick_um
            self._kicked_at = self.world.now
        kick_um, watched = 0.0, self._outlasts(NAMING_S, "watched", self.world.ioc_sees_dsp)
        if dead.any() and watched and not excused:
            gained_ma = outputs_ma - self._current_at_death_ma
            kick_um = max(_rms(response[:, c] * gained_ma[c]) for c in np.flatnonzero(dead))
            self._note_worst("unnamed wind-up", kick_um)
        too_far = kick_um > 0 and kick_um > unnamed_kick_um(self.world)
        assert not self._outlasts(GRACE_S, "wind-up", too_far), f"{kick_um:.0f} um wound up"

    def _is_excused(self):
        world, status = self.world, self.status
        if world.ioc_sees_dsp:
            alarms = world.supervisor.annunciator.alarms
            self._device_named = "y.device" in alarms
            return any(name not in NO_EXCUSE for name in alarms)
        # That is an alarm too, and clears no other. The DSP must still do its part.
        return bool(status.trip or status.masked or self._device_named)

    def _believed_offsets_um(self, excused):
        """Return the offsets of the readings that the loop may follow without blame."""
        faults = self.faults
        offsets = faults.at_work("jump", "drift")
        # A jump of half of the BPMs looks like the beam's own, and only the IOC can see a drift.
        bpms = self.bank.gains.selection.bpms
        unknowable = [each for each in offsets if each.devices[bpms].mean() >= 0.5]
        if excused or self._facts["mode"] == "open":  # operators were told, or close on them
            self._accepted_um = faults.offsets_um(set(offsets) - set(unknowable))
        elif not self.world.ioc_sees_dsp:
            drifting = faults.devices("drift")
            self._accepted_um[drifting] = faults.offsets_um(faults.at_work("drift"))[drifting]
        return self._accepted_um + faults.offsets_um(unknowable)

    def _fades_unheard(self):
        """Whether every reading has been fading since before the DSP could hear any noise.

        That looks just like a drift in a ring without noise, so only the IOC's limit stops it.
        """
        heard_at = self._without_gains_at + NOISE_HEARD_S
        return any(f.devices.all() and f.start < heard_at for f in self.faults.at_work("fade"))

    def _judge_beam(self, beam_um, open_um, changed, excused):
        """Hold the beam to BOUND_UM, unless an alarm stands or a stale buffer is at work."""
        world, faults, status, mode = self.world, self.faults, self.status, self._facts["mode"]
        offsets_um = self._believed_offsets_um(excused)
        if faults.at_work("stale") or self._fades_unheard():
            excused |= mode == "closed" or "mode" in changed
        bpms = [bpm for bpm in self.bank.gains.selection.bpms if bpm not in status.masked]
        if "mode" in changed or status.releasing:
            self._place_um = beam_um
        wanted_um = {
            "closed": self.bank.reference_nm / 1e3 - offsets_um,
            "held": self._place_um,
            "open": open_um,
        }[mode]
        step_um, self._wanted_um = _rms((wanted_um - self._wanted_um)[bpms]), wanted_um
        was_um, distance_um = (_rms((um - wanted_um)[bpms]) for um in (self._beam_um, beam_um))
        kick_um = self._kick_um * (world.now < self._kicked_at + LINGER_S)
        if changed & {"boot", "mode", "devices", "masks"} or status.releasing:
            self._radius_um, self._astray_at = was_um + kick_um, None
        elif mode == "closed" and step_um:  # a stream of references must earn no more than it moves
            self._radius_um = np.clip(was_um, self._radius_um, self._radius_um + step_um)
        if excused:  # a beam that a fault has put ahead of a ramp will go back to that ramp
            on_its_way_um = self._radius_um if status.pending_nm else 0
            self._radius_um, self._astray_at = max(distance_um + kick_um, on_its_way_um), None
        self.tally[f"blocks {mode}, {'excused' if excused else 'judged'}"] += 1
        fading_um = FADED_SHARE * world.config.planes["y"].trip_um * bool(faults.at_work("fade"))
        if distance_um > self._radius_um + BOUND_UM + fading_um:
            self._astray_at = self._astray_at or world.now
            self._astray = f"{distance_um:.1f} um out, after {self._radius_um:.1f}; {mode}"
        elif world.now > self.faults.last_at_work + 1:
            self._radius_um = min(self._radius_um, distance_um)
        assert not self._astray_at or world.now < self._astray_at + GRACE_S, self._astray

    def _judge_blind_loop(self, beam_um, open_um):
        """While readings do not answer, bound each BPM's distance from where it had reason to be.

        That is the range between its place when they stopped, and wherever it has been sent since.
        """
        faults, mode, bpms = self.faults, self._facts["mode"], self.bank.gains.selection.bpms
        was_stale, self._stale = self._stale, (stale := bool(faults.at_work("stale")))
        # The peak of a returning corrector's kick is no place that the beam has reason to keep.
        kicked = self.world.now < self._kicked_at + LINGER_S
        moved_otherwise = kicked or faults.at_work("dead_corrector") or self.status.releasing
        if (
            not faults.at_work("frozen", "fade", "stale")
            or moved_otherwise
            or self._fades_unheard()
            or (was_stale and not stale)
        ):
            self._low_um = self._high_um = beam_um
            self._was_masked[:] = False
            return
        sent_um = beam_um.copy()
        sent_um[bpms] = self._low_um[bpms]
        if mode == "closed":
            offsets_um = faults.offsets_um(faults.at_work("jump", "drift"))
            sent_um[bpms] = (self.bank.reference_nm / 1e3 - offsets_um)[bpms]
        elif mode == "open":
            sent_um = open_um
        self._low_um = np.minimum(self._low_um, sent_um)
        self._high_um = np.maximum(self._high_um, sent_um)
        outside_um = np.maximum(self._low_um - beam_um, beam_um - self._high_um)
        self._was_masked[list(self.status.masked)] = True
        outside_um[self._was_masked] -= MASKED_SHARE * (self._high_um - self._low_um)[bpms].max()
        beyond_um = outside_um[bpms].max()
        name = "stale" if stale else "stuck"
        self.tally[f"blocks {name}"] += 1
        self._note_worst(name, beyond_um)
        limit_um = self.world.config.planes["y"].correction_limit_um
        bound_um = STALE_BOUND_RATIO * limit_um if stale else STUCK_BOUND_UM
        assert beyond_um < bound_um, f"{name} readings took the beam {beyond_um:.0f} um out"
