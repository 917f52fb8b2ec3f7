"""Judges what operators were told against what the DSP did, and against what a restart brings."""

from dataclasses import dataclass, field

import numpy as np

LINGER_S = 0.03
"""A command at the end of one block of samples may show its effect in the next."""
STORED_S = 0.5
"""With the link up and the store sound, whatever has run for this long is on the disk."""
GIVE_BACK_S = 3.0
"""A restarted DSP then has its gains back within this time, which allows for one retry."""
ANSWER_S = 1.0
"""An undecided command ends this soon after the link is back, unless it waits for the beam."""
BEAM_WAIT_S = 8.0
"""The longest that a command waits for the beam: a ramp of 1 mm, and 5 s without progress."""
WAIT_FOR_THE_BEAM = "Close", "REF", "CAPTURE", "UNMASK", "RELEASE"
CLAIMS = {
    "the loop is closed": ("mode", "closed"),
    "the currents are held": ("mode", "held"),
    "the loop is open": ("mode", "open"),
    "the trip is cleared": ("trip", None),
}
"""The words of a command that is done, and the fact that must then have held."""


@dataclass(eq=False)
class Command:
    name: str
    may_change: set[str]
    """The facts that it may change. For the mode, it has the one that it may bring about."""
    writes: dict = field(default_factory=dict)
    """The values that it gives to settings or to the reference, where the operator chose them."""
    verdict: str | None = None
    """The last verdict, or "killed" if the IOC did not live to give one."""
    reason: str = ""
    undecided_at: float | None = None
    ended_at: float = np.inf
    seen: list[dict] = field(default_factory=list, repr=False)
    """The facts in each block since it began."""

    def may_bring(self, key, value):
        wanted = value if key == "mode" else key
        return wanted in self.may_change and self.writes.get(key, value) == value


class OutcomeJudge:
    def __init__(self, world):
        self._world, self._facts, self._changes, self._since = world, None, [], {}
        self.commands = []
        """The commands that are under way, or have only just ended."""
        self._may_be_stored = {}
        """For each stored value, what a restart may bring back, and the command that wrote that."""

    def begin(self, command):
        command.seen += filter(None, [self._facts])
        self.commands.append(command)
        for key, value in command.writes.items():
            self.note_write(key, value, command)

    def note_write(self, key, value, command=None):
        """From now on, a restart may bring back this value, unless `command` is refused."""
        self._may_be_stored.setdefault(key, []).append((value, command))

    def told(self, command):
        """Its client has heard that it is done, so no restart may bring back an earlier value."""
        for key in command.writes:
            writers = [writer for _, writer in self._may_be_stored[key]]
            only_in_the_dsp = key == "reference" and self._world.store_is_locked
            if command in writers and not only_in_the_dsp:
                del self._may_be_stored[key][: writers.index(command)]

    def check_stored(self, key, value):
        kept = self._may_be_stored.setdefault(key, [(value, None)])
        allowed = [each for each, writer in kept if not (writer and writer.verdict == "refused")]
        assert value in allowed or not allowed, f"{key} is lost: it is {value}, not in {allowed}"

    def look(self, facts, explained):
        """`explained` are the facts whose change in this block needs no command."""
        before, self._facts = self._facts, facts
        for command in self.commands:
            command.seen.append(facts)
            self._check_patience(command)
        self._check_given_back()
        if before and facts["gains"]:
            changed = {key for key in facts if facts[key] != before[key]}
            if before["gains"] and "boot" not in changed:
                self._check_authors(changed - explained)
            else:
                self._check_restored()
            self._note_stored(changed)
        for command in [c for c in self.commands if c.ended_at + LINGER_S < self._world.now]:
            self.commands.remove(command)
            assert "internal error" not in command.reason, command
            if command.verdict == "done":
                self._check_claims(command)

    def _check_authors(self, changed):
        """A change needs a command that may make it, and that is not then refused."""
        for key in changed:
            authors = [c for c in self.commands if c.may_bring(key, self._facts[key])]
            self._changes.append((f"{key} {self._facts[key]}", authors))
        for what, authors in self._changes:
            assert any(c.verdict != "refused" for c in authors), f"nobody asked: {what}, {authors}"
        self._changes = [
            c for c in self._changes if all(a.verdict in (None, "refused") for a in c[1])
        ]

    def _check_restored(self):
        """A DSP that has restarted gets back the gains and the reference that it had."""
        assert self._facts["mode"] == "open" or any("closed" in c.may_change for c in self.commands)
        for key in ("gains", "reference"):
            if not any(c.may_bring(key, self._facts[key]) for c in self.commands):
                self.check_stored(key, self._facts[key])

    def _is_sound(self):
        """Return whether the IOC has both its link and its store."""
        world = self._world
        usable = world.ioc_sees_dsp and not world.store_is_locked
        return usable and "store" not in world.supervisor.annunciator.alarms

    def _check_given_back(self):
        now = self._world.now
        if self._facts["gains"] or not self._is_sound():
            self._since["no gains"] = now
        assert now < self._since.setdefault("no gains", now) + GIVE_BACK_S, "the DSP has no gains"

    def _note_stored(self, changed):
        world, sound = self._world, self._is_sound()
        for key in ("gains", "reference"):
            busy = any(key in c.may_change for c in self.commands)
            if key in changed:
                self.note_write(key, self._facts[key])
            if key in changed or busy or not sound:
                self._since[key] = world.now
            elif world.now > self._since[key] + STORED_S:
                self._may_be_stored[key] = [(self._facts[key], None)]

    def _check_patience(self, command):
        if command.undecided_at is not None and command.verdict is None:
            most_s = ANSWER_S + BEAM_WAIT_S * (command.name in WAIT_FOR_THE_BEAM)
            since = max(command.undecided_at, self._world.cut_until)
            assert self._world.now < since + most_s, f"it has no last outcome: {command}"

    def _check_claims(self, command):
        claims = [claim for words, claim in CLAIMS.items() if words in command.reason]
        if "loaded " in command.reason:
            claims.append(("gains", command.reason.split("loaded ")[1][:16]))
        if "the reference orbit is set" in command.reason:
            claims.append(("reference", command.writes["reference"]))
        # Another command or a trip may undo a fact within one block, and a restart undoes all.
        others = [c for c in self.commands if c.may_change and c.name != "REF"]
        restarted = any(not facts["gains"] for facts in command.seen)
        for key, value in claims:
            undone = restarted or any(key != "reference" or key in c.may_change for c in others)
            undone |= key in ("mode", "trip") and any(facts["trip"] for facts in command.seen[1:])
            assert undone or any(facts[key] == value for facts in command.seen), (
                f"it is not true: {command}"
            )
