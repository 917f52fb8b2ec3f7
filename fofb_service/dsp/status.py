"""The status that the runtime reports of itself."""

import enum
from dataclasses import dataclass, field
from typing import Self

from ..counters import wrapped
from .native import LAYOUT as L
from .trips import Trip, TripCause


class LoopState(enum.Enum):
    OPEN = L.STATE_OPEN
    CLOSING = L.STATE_CLOSING
    CLOSED = L.STATE_CLOSED
    OPENING = L.STATE_OPENING
    TRIPPED = L.STATE_TRIPPED
    HELD = L.STATE_HELD

    @property
    def driving(self) -> bool:
        """True if the correctors may be away from zero. For a trip, see `Status.energised`."""
        return self not in (LoopState.OPEN, LoopState.TRIPPED)

    @property
    def feedback(self) -> bool:
        """True if the outputs follow the BPMs."""
        return self in (LoopState.CLOSING, LoopState.CLOSED)


class ExcitationState(enum.Enum):
    RUNNING = L.EXCITATION_RUNNING
    FINISHED = L.EXCITATION_FINISHED
    STOPPED = L.EXCITATION_STOPPED
    LOOP_COMMAND = L.EXCITATION_LOOP_COMMAND
    """Open or HOLD, or a Close that changed the state."""
    TRIPPED = L.EXCITATION_TRIPPED
    CLIPPED = L.EXCITATION_CLIPPED
    OUT_OF_BOUND = L.EXCITATION_OUT_OF_BOUND
    NEW_GAINS = L.EXCITATION_NEW_GAINS
    BAD_BPM = L.EXCITATION_BAD_BPM
    LEASE_ENDED = L.EXCITATION_LEASE_ENDED

    @classmethod
    def _missing_(cls, value: object) -> "ExcitationState":
        return cls.STOPPED  # newer firmware may have more ways to end one


@dataclass(frozen=True)
class ExcitationStatus:
    state: ExcitationState
    start: int
    """The value of `Status.sample` just before the first excited sample."""
    planned: int
    """The planned length in samples, with both fades included."""
    played: int
    device: int
    """The zero-based device that ended the excitation: the corrector for CLIPPED, and the BPM for
    OUT_OF_BOUND and BAD_BPM."""


@dataclass(frozen=True)
class Status:
    boot: int
    sample: int
    state: LoopState
    ramp: float
    """The level of the ramp that closes and opens the loop, from 0 to 1."""
    gains_id: str | None
    bank: int
    crc: int
    trip: Trip | None
    holding: bool = False
    """True if the currents stay on without feedback: the loop is held, or has tripped and kept
    them."""
    masked: dict[int, TripCause] = field(default_factory=dict)
    """The zero-based BPMs that the DSP has set aside, and why."""
    pauses: int = 0
    """The number of times that the outputs have waited after a jump of the whole beam."""
    pending_nm: int = 0
    """The distance that the reference has still to move."""
    excitation: ExcitationStatus | None = None
    """The status of the latest excitation since the DSP started."""
    features: int = 0
    """The firmware's abilities beyond its layout, as the bits FOFB_FEATURE_."""
    inhibited: bool = False
    """The firmware says that the magnets are not getting the outputs."""
    own_setpoints: bool = False
    """The firmware writes the slow feedback's currents too, so they may change unasked."""
    releasing: bool = False
    """The currents of left-out correctors are being ramped to zero."""
    reference_crc: int = 0
    """The CRC of the request or the bank that brought the running reference. It changes whenever
    that reference does."""
    reference_slot: int | None = None
    """The window's slot that has the running reference, or None if it is the bank's own."""
    stalled_samples: int = 0
    """The number of samples for which an unfinished ramp of the reference has waited for the orbit,
    since it last made real progress. A new target clears it only if the orbit can then go on."""
    load: float | None = None
    """The largest share of its time that any core took in the last second, by the firmware's own
    clock. It is None if the firmware gives no clock, and in its first second."""
    overruns: int = 0
    """The number of samples that have been late or missed since the DSP started. It wraps at
    2^32."""
    wipes: int = 0
    """The number of times that the runtime has found its areas of the window wiped, and has written
    them again."""

    @property
    def energised(self) -> bool:
        """True if the correctors may be away from zero."""
        return self.state.driving or self.holding

    @property
    def held(self) -> bool:
        """True if the currents stand still without feedback, as against fading after a trip."""
        return self.holding and self.ramp == 1

    @property
    def exciting(self) -> bool:
        return self.excitation is not None and self.excitation.state is ExcitationState.RUNNING

    @classmethod
    def decode(cls, words: list[int], masks: list[int], has_slots: bool) -> Self:
        """Decode the status area's words and each BPM's mask. Raises ValueError on nonsense.

        `has_slots` says whether the firmware takes references without a bank.
        """
        slot = words[L.STATUS_REFERENCE_SLOT] if has_slots else L.NO_SLOT
        if slot > L.NO_SLOT:
            raise ValueError("there is no such slot")
        if words[L.STATUS_BANK] > L.NO_BANK:
            raise ValueError("there is no such bank")
        gains_id = f"{words[L.STATUS_ID + 1]:08x}{words[L.STATUS_ID]:08x}"
        return cls(
            boot=words[L.STATUS_BOOT],
            sample=words[L.STATUS_SAMPLE],
            state=LoopState(words[L.STATUS_STATE]),
            ramp=words[L.STATUS_RAMP] / 1000,
            gains_id=None if words[L.STATUS_BANK] == L.NO_BANK else gains_id,
            bank=words[L.STATUS_BANK],
            crc=words[L.STATUS_CRC],
            trip=_trip(words),
            holding=bool(words[L.STATUS_HOLDING]),
            masked={bpm: TripCause(cause) for bpm, cause in enumerate(masks) if cause},
            pauses=words[L.STATUS_PAUSES],
            pending_nm=words[L.STATUS_PENDING_NM],
            excitation=_excitation(words),
            features=words[L.STATUS_FEATURES],
            inhibited=bool(words[L.STATUS_INHIBITED]),
            own_setpoints=bool(words[L.STATUS_OWN_SETPOINTS]),
            releasing=bool(words[L.STATUS_RELEASING]),
            reference_crc=words[L.STATUS_REFERENCE_CRC if has_slots else L.STATUS_CRC],
            reference_slot=None if slot == L.NO_SLOT else slot,
            stalled_samples=words[L.STATUS_STALLED],
            load=words[L.STATUS_LOAD] / 1000 or None,
            overruns=words[L.STATUS_OVERRUNS],
            wipes=words[L.STATUS_WIPES],
        )


def _trip(words: list[int]) -> Trip | None:
    if words[L.STATUS_TRIP_CAUSE] == L.TRIP_NONE:
        return None
    return Trip(
        TripCause(words[L.STATUS_TRIP_CAUSE]),
        words[L.STATUS_TRIP_DEVICE],
        wrapped(words[L.STATUS_TRIP_VALUE], signed=True),
        words[L.STATUS_TRIP_SAMPLE],
    )


def _excitation(words: list[int]) -> ExcitationStatus | None:
    if words[L.STATUS_EXCITE_STATE] == L.EXCITATION_NONE:
        return None
    state = ExcitationState(words[L.STATUS_EXCITE_STATE])
    start, planned = words[L.STATUS_EXCITE_START], words[L.STATUS_EXCITE_PLANNED]
    played = words[L.STATUS_EXCITE_PLAYED]
    if state is ExcitationState.RUNNING:
        # With two rates it starts at the next block, which may be still to come.
        since = wrapped(words[L.STATUS_SAMPLE] - start + L.MAX_DECIMATION) - L.MAX_DECIMATION
        played = min(max(since, 0), planned)
    return ExcitationStatus(state, start, planned, played, words[L.STATUS_EXCITE_DEVICE])
