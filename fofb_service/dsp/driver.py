"""The host's side of one plane of the window. The card and the emulator look alike from here."""

import enum
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Int32s, Words
from ..config import PLANES, Plane
from ..errors import FofbError
from .bank import Bank
from .native import LAYOUT as L
from .native import read_words, write_words

SILENCE_S = 1.5
"""A DSP whose sample counter stands still for this long is offline."""

Command = Literal["open", "close", "reset"]


class OfflineError(FofbError):
    """The DSP is not there, or does not answer."""


class MidUpdateError(OfflineError):
    """The status could not be read whole, which is normal for an instant."""


class LoopState(enum.Enum):
    OPEN = L.STATE_OPEN
    CLOSING = L.STATE_CLOSING
    CLOSED = L.STATE_CLOSED
    OPENING = L.STATE_OPENING
    TRIPPED = L.STATE_TRIPPED

    @property
    def driving(self) -> bool:
        """Whether the correctors may be away from zero."""
        return self not in (LoopState.OPEN, LoopState.TRIPPED)


@dataclass(frozen=True)
class Trip:
    is_bpm: bool
    device: int
    """Zero-based."""
    value: int
    """nm from the reference, or the magnet's µA."""
    sample: int


@dataclass(frozen=True)
class Status:
    boot: int
    sample: int
    state: LoopState
    ramp: float
    """0 to 1."""
    gains_id: str | None
    bank: int
    crc: int
    trip: Trip | None


_REFUSALS = {
    L.RESULT_BAD_REQUEST: "the request made no sense to it",
    L.RESULT_BAD_SIZE: "the bank's sizes do not fit",
    L.RESULT_BAD_INDEX: "the bank names a device twice, or one that is not there",
    L.RESULT_BAD_NUMBER: "the bank holds a number that is out of range",
    L.RESULT_BAD_CRC: "the bank fails its CRC",
    L.RESULT_DEVICES_CHANGED: "changing which BPMs or correctors take part needs the loop open",
    L.RESULT_NO_GAINS: "it has no gains: COMPUTE and LOAD first",
    L.RESULT_WRONG_STATE: "the loop is tripped (RESET it first) or still opening",
}


def _nap() -> None:
    time.sleep(0.002)


class PlanePort:
    """Calls block until the DSP answers. One load and one loop command may be under way at once.

    `pause` is called between looks at the status.
    """

    def __init__(self, window: Words, plane: Plane, pause: Callable[[], None] = _nap) -> None:
        header = read_words(window[: L.HEADER_WORDS]).tolist()
        descriptor = header[L.HEADER_PLANES + PLANES.index(plane) * L.PLANE_WORDS :]
        self.rate_hz: int = header[L.HEADER_RATE_HZ]
        self.shape: tuple[int, int] = descriptor[L.PLANE_BPMS], descriptor[L.PLANE_CORRECTORS]

        def area(offset: int, length: int) -> Words:
            if descriptor[offset] + length > len(window):
                raise OfflineError("the window's header is damaged")
            return window[descriptor[offset] :][:length]

        self._command = area(L.PLANE_COMMAND, L.COMMAND_WORDS)
        self._status = area(L.PLANE_STATUS, L.STATUS_WORDS)
        self._setpoints = area(L.PLANE_SETPOINTS, self.shape[1])
        self._banks = area(L.PLANE_BANKS, 2 * descriptor[L.PLANE_BANK_WORDS]).reshape(2, -1)
        self._pause = pause

    def status(self, patience_s: float = SILENCE_S) -> Status:
        """Raises MidUpdateError if the DSP is still writing its status after `patience_s`."""
        words = self._status_words(patience_s)
        if words[L.STATUS_STATE] > L.STATE_TRIPPED or words[L.STATUS_BANK] > L.NO_BANK:
            raise OfflineError("the window's status area is damaged")
        trip = Trip(
            words[L.STATUS_TRIP_CAUSE] == L.TRIP_BPM,
            words[L.STATUS_TRIP_DEVICE],
            int(np.uint32(words[L.STATUS_TRIP_VALUE]).view(np.int32)),
            words[L.STATUS_TRIP_SAMPLE],
        )
        gains_id = f"{words[L.STATUS_ID + 1]:08x}{words[L.STATUS_ID]:08x}"
        return Status(
            boot=words[L.STATUS_BOOT],
            sample=words[L.STATUS_SAMPLE],
            state=LoopState(words[L.STATUS_STATE]),
            ramp=words[L.STATUS_RAMP] / 1000,
            gains_id=None if words[L.STATUS_BANK] == L.NO_BANK else gains_id,
            bank=words[L.STATUS_BANK],
            crc=words[L.STATUS_CRC],
            trip=None if words[L.STATUS_TRIP_CAUSE] == L.TRIP_NONE else trip,
        )

    def read_bank(self, status: Status) -> Bank:
        """What was running at `status`, from the window's copy."""
        words = read_words(self._banks[status.bank])
        if words[L.BANK_CRC] != status.crc:
            raise FofbError("the running bank's copy in the window has been overwritten")
        return Bank.decode(words, *self.shape)

    def load(self, bank: Bank) -> None:
        """Fill the idle bank, read it back, ask for it, and wait until it runs."""
        self.load_words(bank.encode())

    def load_words(self, words: Words) -> None:
        # A host that died may have left a request, whose bank is about to become the active one.
        self._await_ticket(L.COMMAND_LOAD_TICKET, L.STATUS_LOAD_TICKET)
        idle = int(self.status().bank == 0)
        write_words(self._banks[idle], 0, words)
        if len(wrong := np.flatnonzero(read_words(self._banks[idle][: len(words)]) != words)):
            raise FofbError(f"word {wrong[0]} of the bank did not read back as it was written")
        write_words(self._command, L.COMMAND_LOAD_BANK, [idle])
        write_words(self._command, L.COMMAND_LOAD_CRC, [words[L.BANK_CRC]])
        self._ask(L.COMMAND_LOAD_TICKET, L.STATUS_LOAD_TICKET, L.STATUS_LOAD_RESULT)

    def command(self, command: Command) -> None:
        """Returns when the DSP has taken the command, which may start a ramp."""
        write_words(self._command, L.COMMAND_LOOP_EVENT, [getattr(L, f"EVENT_{command.upper()}")])
        try:
            self._ask(L.COMMAND_LOOP_TICKET, L.STATUS_LOOP_TICKET, L.STATUS_LOOP_RESULT)
        except OfflineError:
            # A DSP that wakes later must not close the loop with nobody expecting it.
            write_words(self._command, L.COMMAND_LOOP_EVENT, [L.EVENT_OPEN])
            raise

    @property
    def setpoints_ua(self) -> Int32s:
        """The slow feedback's current in each magnet, which the watchdog allows for."""
        return read_words(self._setpoints).view(np.int32)

    @setpoints_ua.setter
    def setpoints_ua(self, values: Int32s) -> None:
        write_words(self._setpoints, 0, values.view(np.uint32))

    def _status_words(self, patience_s: float = SILENCE_S) -> list[int]:
        revision = self._status[L.STATUS_REVISION :][:1]
        deadline = time.monotonic() + patience_s
        while True:
            before, words, after = map(read_words, (revision, self._status, revision))
            if before[0] == after[0] and before[0] % 2 == 0:
                return list(words.tolist())
            if time.monotonic() >= deadline:
                raise MidUpdateError("the DSP stopped in the middle of a status update")
            _nap()

    def _ask(self, ticket_at: int, answer_at: int, result_at: int) -> None:
        ticket = (int(read_words(self._command)[ticket_at]) + 1) % 2**32
        write_words(self._command, ticket_at, [ticket])
        if result := self._await_ticket(ticket_at, answer_at)[result_at]:
            raise FofbError(f"the DSP refused: {_REFUSALS.get(result, f'code {result}')}")

    def _await_ticket(self, ticket_at: int, answer_at: int) -> list[int]:
        first = words = self._status_words()
        ticket = read_words(self._command)[ticket_at]
        heard = time.monotonic()
        # The runtime reads at least a word of a bank each sample.
        allowed = self._banks.shape[1] + 10 * self.rate_hz
        while words[answer_at] != ticket:
            self._pause()
            sample, words = words[L.STATUS_SAMPLE], self._status_words()
            if words[L.STATUS_BOOT] != first[L.STATUS_BOOT]:
                raise OfflineError("the DSP restarted before it answered")
            if words[L.STATUS_SAMPLE] != sample:
                heard = time.monotonic()
            ignored = (sample - first[L.STATUS_SAMPLE]) % 2**32 > allowed
            if ignored or time.monotonic() - heard > SILENCE_S:
                raise OfflineError("the DSP did not answer")
        return words
