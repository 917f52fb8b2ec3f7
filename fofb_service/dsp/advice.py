"""The form of a row in the table of stops, and how its advice is put into words."""

import enum
from dataclasses import KW_ONLY, dataclass
from typing import Literal

Suspect = Literal["gains", "BPM", "other"]
DeviceKind = Literal["BPM", "corrector"]


class Fill(enum.Enum):
    """A value that the operator works out before writing it. Each member's value is its words."""

    DEVICE = "add {device} to {pv}"
    """The device that the stop names joins those that the PV lists already."""
    FAULTY = "add each faulty device to {pv}"
    HALF = "halve {pv}"


@dataclass(frozen=True)
class Step:
    """A step in the recovery from a stop: a write to one of the plane's PVs, or else work outside
    the IOC."""

    pv: str | None
    """The name after `X:` or `Y:`, or None if the step is no write."""
    value: int | str | Fill = 1
    """A command takes 1, and an enum the name of a state."""
    words: str = ""
    """The purpose of the write or, without a PV, the whole instruction."""

    def describe(self, device: str, quote: str = "{}") -> str:
        """Return the instruction. `quote` is a format that turns a PV's name into its text."""
        if self.pv is None:
            return self.words.format(device=device)
        pv = quote.format(self.pv)
        if isinstance(self.value, Fill):
            action = self.value.value.format(device=device, pv=pv)
        else:
            action = f"press {pv}" if self.value == 1 else f"write {self.value} to {pv}"
        return f"{action} {self.words}".strip()


@dataclass(frozen=True)
class Reason:
    """A likely reason for a stop, the sign by which it is told from the others, and its cure."""

    name: str
    """A short name, which is unique within its cause."""
    what: str
    sign: str
    steps: tuple[Step, ...]

    def way_back(self, device: str, quote: str = "{}") -> str:
        """Return the steps as one sentence. The arguments are those of `Step.describe`."""
        words = "; ".join(step.describe(device, quote) for step in self.steps)
        return f"{words[0].upper()}{words[1:]}."


@dataclass(frozen=True)
class StopCause:
    """A row of the table of stops."""

    name: str
    """The value of TRIP:CAUSE, and of a post-mortem's `stop`. It never changes."""
    title: str
    words: str
    """The description of the stop. {bpm} or {corrector} is the device, and {um}, {amps} or {count}
    its value."""
    check: str
    """The first thing to check, which the alarm's text gives. {device} is the device."""
    reasons: tuple[Reason, ...]
    _: KW_ONLY
    suspect: Suspect = "other"
    """The part that is most likely at fault. Only a trip that blames the gains counts against a
    matrix."""
    masked_words: str = ""
    """The description of what a BPM did to be masked for this cause."""
    alarm: str = "ALARM:TRIP"
    """The plane's alarm that announces it."""
    span_s: float = 0.1
    """The time before the stop that a close view needs, to show the fault with the default keys."""

    @property
    def device_kind(self) -> DeviceKind | None:
        """The kind of device that the stop names, if it names one."""
        if "{bpm}" in self.words:
            return "BPM"
        return "corrector" if "{corrector}" in self.words else None

    @property
    def some_device(self) -> str:
        """The words that stand for the device, where the advice is not for one particular stop."""
        return f"the named {self.device_kind or 'device'}"

    def first_check(self, device: str = "") -> str:
        return self.check.format(device=device or self.some_device)

    def advice(self, device: str = "") -> str:
        """Return the whole advice as plain text, with a line for each reason."""
        device = device or self.some_device
        lines = [
            f"{number}. {reason.what} {reason.sign} {reason.way_back(device)}"
            for number, reason in enumerate(self.reasons, 1)
        ]
        return "\n".join([self.first_check(device), *lines])
