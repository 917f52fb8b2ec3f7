"""One kind of request to the runtime: its ticket, the wait for the answer, and withdrawal."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from ..arrays import Words
from ..errors import FofbError
from .native import LAYOUT as L
from .native import read_word, write_words
from .status import SILENCE_S, MidUpdateError, OfflineError, read_status

_REFUSALS = {
    L.RESULT_BAD_REQUEST: "the request made no sense to it",
    L.RESULT_BAD_SIZE: "the sizes do not fit",
    L.RESULT_BAD_INDEX: "the bank names a device twice, or one that is not there",
    L.RESULT_BAD_NUMBER: "a number is out of range, or a filter is unstable",
    L.RESULT_BAD_CRC: "what it read fails its CRC",
    L.RESULT_DEVICES_CHANGED: "with its layout 1 firmware, changing which BPMs or correctors take "
    "part needs the loop open",
    L.RESULT_NO_GAINS: "it has no gains: COMPUTE and LOAD first",
    L.RESULT_WRONG_STATE: "the loop is tripped (RESET it first) or still opening",
    L.RESULT_WITHDRAWN: "the request had been withdrawn",
    L.RESULT_TOO_FAR: "BPM {bpm} would join the feedback further from its reference than "
    "trip_um and capture_um allow",
    L.RESULT_BUSY: "an excitation is already running",
    L.RESULT_INTERRUPTED: "a stop, a trip or a loop command came before the excitation began",
}
_NOT_STEADY = "the loop must be closed, or for the correctors open or held, with no ramp or trip"


class UndecidedError(OfflineError):
    """The DSP stopped within the very sample in which it decides a request."""


@dataclass(frozen=True, eq=False)
class Mailbox:
    kind: Literal["LOOP", "LOAD", "EXCITE"]
    layout: int
    command: Words
    status: Words
    pause: Callable[[], None]
    patience_samples: int
    """How long a DSP that is running may take to answer."""

    def settle(self) -> None:
        """Wait until the last request is answered, as a host that died may have left one."""
        self._await(self._ticket, read_status(self.status))

    def ask(self, arguments: dict[int, int], spoil: Callable[[], None] = lambda: None) -> None:
        """Returns once the request has taken effect. If it raises, the request never will.

        The exception is UndecidedError. `arguments` are words of the command area. Layout 1 has no
        withdrawal, so there `spoil` must turn the request into one that the DSP refuses.
        """
        before = read_status(self.status)
        self._withdraw(self._ticket, lambda: None)  # the last one must not meet these arguments
        ticket = self.post(arguments)
        try:
            words = self._await(ticket, before)
        except BaseException as error:
            self._withdraw(ticket, spoil)
            if not isinstance(error, OfflineError) or not self._took_effect(ticket, before):
                raise
            return
        if result := words[self._at("STATUS", "RESULT")]:
            unsteady = (self.kind, result) == ("EXCITE", L.RESULT_WRONG_STATE)
            reason = _NOT_STEADY if unsteady else _REFUSALS.get(result, f"code {result}")
            raise FofbError(f"the DSP refused: {reason.format(bpm=words[L.STATUS_FAR_BPM] + 1)}")

    def post(self, arguments: dict[int, int]) -> int:
        """Leave a request for the DSP to find, and return its ticket."""
        ticket = self._ticket % (2**32 - 1) + 1  # never 0, which a fresh window has as its claims
        for offset, word in (*arguments.items(), (self._at("COMMAND", "TICKET"), ticket)):
            write_words(self.command, offset, [word])
        return ticket

    @property
    def _ticket(self) -> int:
        return read_word(self.command, self._at("COMMAND", "TICKET"))

    def _at(self, area: str, name: str) -> int:
        return int(getattr(L, f"{area}_{self.kind}_{name}"))

    def _withdraw(self, ticket: int, spoil: Callable[[], None]) -> None:
        if self.layout == 1:
            spoil()
        else:
            write_words(self.command, self._at("COMMAND", "WITHDRAWN"), [ticket])

    def _took_effect(self, ticket: int, before: list[int]) -> bool:
        """For a withdrawn request. The DSP claims a ticket before it looks for a withdrawal."""
        answered_at = self._at("STATUS", "TICKET")
        if self.layout == 1:
            claimed = read_word(self.status, answered_at) == ticket
        else:
            claimed = read_word(self.status, self._at("STATUS", "CLAIM")) == ticket
        if not claimed or read_word(self.status, L.STATUS_BOOT) != before[L.STATUS_BOOT]:
            return False
        with suppress(OfflineError):
            words = self._await(ticket, before)
            return bool(words[self._at("STATUS", "RESULT")] == L.RESULT_DONE)
        raise UndecidedError(
            "the DSP stopped while it was deciding the request, which may yet take effect: look "
            "at the loop when the DSP is back"
        )

    def _await(self, ticket: int, before: list[int]) -> list[int]:
        heard, sample = time.monotonic(), before[L.STATUS_SAMPLE]
        while True:
            with suppress(MidUpdateError):
                words = read_status(self.status, patience_s=0)
                if words[L.STATUS_BOOT] != before[L.STATUS_BOOT]:
                    raise OfflineError("the DSP restarted before it answered")
                if words[self._at("STATUS", "TICKET")] == ticket:
                    return words
                if words[L.STATUS_SAMPLE] != sample:
                    heard, sample = time.monotonic(), words[L.STATUS_SAMPLE]
            ignored = (sample - before[L.STATUS_SAMPLE]) % 2**32 > self.patience_samples
            if ignored or time.monotonic() - heard > SILENCE_S:
                raise OfflineError("the DSP did not answer")
            self.pause()
