"""The runtime's trips, by its own numbers. `stops.py` has the words and the advice for each."""

import enum
from dataclasses import dataclass

from ..machine import RingPlane
from .advice import StopCause, Suspect
from .native import LAYOUT as L
from .stops import stop_cause


class TripCause(enum.Enum):
    """The reason why the runtime trips the loop, or masks a BPM.

    Each name has a row in the table of stops.
    """

    BPM = L.TRIP_BPM
    CORRECTOR = L.TRIP_CORRECTOR
    FROZEN = L.TRIP_FROZEN
    JUMP = L.TRIP_JUMP
    TOO_MANY = L.TRIP_TOO_MANY
    OSCILLATION = L.TRIP_OSCILLATION
    SATURATION = L.TRIP_SATURATION
    INHIBIT = L.TRIP_INHIBIT
    CORRECTION = L.TRIP_CORRECTION
    STALE = L.TRIP_STALE
    TIMING = L.TRIP_TIMING

    @property
    def row(self) -> StopCause:
        return stop_cause(self.name)

    @property
    def suspect(self) -> Suspect:
        return self.row.suspect

    @property
    def masked_words(self) -> str:
        return self.row.masked_words or f"had fault {self.value} of newer firmware"

    @classmethod
    def _missing_(cls, value: object) -> "TripCause":
        """Add a member for a cause that only newer firmware knows, and name it by its number."""
        assert isinstance(value, int)
        cause = object.__new__(cls)
        cause._name_, cause._value_ = f"CAUSE_{value}", value
        cls._value2member_map_[value] = cause
        return cause


@dataclass(frozen=True)
class Trip:
    cause: TripCause
    device: int
    """The zero-based number of the BPM or corrector, if the cause names one."""
    value: int
    """The nm of a distance, a jump or a move; a count of bad BPMs; or the magnet's µA."""
    sample: int

    def name_device(self, machine: RingPlane) -> str:
        """Return the device as in `BPM 44 [name]`, or nothing if the cause names none."""
        names = {"BPM": machine.name_bpms, "corrector": machine.name_correctors}
        kind = self.cause.row.device_kind
        return names[kind]([self.device]) if kind else ""

    def describe(self, machine: RingPlane) -> str:
        named = self.name_device(machine)
        what = self.cause.row.words.format(
            bpm=named,
            corrector=named,
            device=self.device + 1,
            um=f"{self.value / 1e3:+.1f} um",
            amps=f"{self.value / 1e6:+.3f} A",
            count=self.value,
        )
        return f"tripped: {what} (sample {self.sample})"
