"""Why the loop trips, or masks a BPM: the one table of causes."""

import enum
from dataclasses import dataclass
from typing import Literal, Self

from ..machine import RingPlane
from .native import LAYOUT as L

Suspect = Literal["gains", "BPM", "other"]


class TripCause(enum.Enum):
    """Each row has the runtime's number, what is most likely at fault, and the words.

    In the words, {bpm} or {corrector} is the trip's device, and {um}, {amps} or {count} its value.
    """

    BPM = L.TRIP_BPM, "gains", "{bpm} was {um} from its reference, at or past its limit"
    CORRECTOR = L.TRIP_CORRECTOR, "gains", "{corrector} reached {amps}, at or past its limit"
    FROZEN = L.TRIP_FROZEN, "BPM", "{bpm} froze, {um} from its reference", "froze"
    JUMP = L.TRIP_JUMP, "BPM", "{bpm} jumped by {um}, without the beam", "jumped"
    TOO_MANY = L.TRIP_TOO_MANY, "BPM", "{bpm} made {count} bad BPMs, too many to mask"
    OSCILLATION = L.TRIP_OSCILLATION, "gains", "{bpm} oscillated, to {um} from its reference"
    SATURATION = L.TRIP_SATURATION, "gains", "{corrector} stayed saturated, at {amps}"
    INHIBIT = L.TRIP_INHIBIT, "other", "the enable line went low, so the magnets lost the outputs"
    CORRECTION = (
        L.TRIP_CORRECTION,
        "BPM",
        "the loop's own currents moved {bpm} by {um}, past correction_limit_um",
    )
    STALE = L.TRIP_STALE, "BPM", "{bpm} repeated earlier readings, as from a stale buffer"

    suspect: Suspect
    words: str
    masked_words: str
    """What a BPM did, to be masked for this cause."""

    def __new__(cls, number: int, *_: str) -> Self:
        cause = object.__new__(cls)
        cause._value_ = number
        return cause

    def __init__(
        self, number: int, suspect: Suspect = "other", words: str = "", masked_words: str = ""
    ) -> None:
        self.suspect = suspect
        self.words = words or f"cause {number} of newer firmware, at device {{device}} ({{count}})"
        self.masked_words = masked_words or f"had fault {number} of newer firmware"

    @classmethod
    def _missing_(cls, value: object) -> "TripCause":
        """A cause from newer firmware joins the table under its number."""
        assert isinstance(value, int)
        cause = object.__new__(cls)
        cause._name_, cause._value_ = f"CAUSE_{value}", value
        TripCause.__init__(cause, value)
        cls._value2member_map_[value] = cause
        return cause


@dataclass(frozen=True)
class Trip:
    cause: TripCause
    device: int
    """Zero-based."""
    value: int
    """The nm of a distance, a jump or a move; a count of bad BPMs; or the magnet's µA."""
    sample: int

    def describe(self, machine: RingPlane) -> str:
        words, device = self.cause.words, [self.device]
        what = words.format(
            bpm="{bpm}" in words and machine.name_bpms(device),
            corrector="{corrector}" in words and machine.name_correctors(device),
            device=self.device + 1,
            um=f"{self.value / 1e3:+.1f} um",
            amps=f"{self.value / 1e6:+.3f} A",
            count=self.value,
        )
        return f"tripped: {what} (sample {self.sample})"
