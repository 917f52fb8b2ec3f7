"""The handling of one kind of request to the runtime: its ticket, the wait for the answer, and
withdrawal."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

from ..counters import wrapped
from ..errors import FofbError
from .areas import Areas, is_blank
from .link import LinkError, OfflineError, Write
from .native import LAYOUT as L

Kind = Literal["LOOP", "LOAD", "EXCITE", "REFERENCE"]

SILENCE_S = 1.5
"""A DSP whose sample counter stands still for this long is offline."""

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
    L.RESULT_INHIBITED: "the enable line is low, so the magnets would not get the outputs",
    L.RESULT_TOO_MANY_MASKED: "more BPMs are masked than on_bad_bpm and max_masked allow: switch "
    "them off, or BPM:UNMASK to trust them",
    L.RESULT_BPM_MASKED: "more BPMs are masked than on_bad_bpm and max_masked allow, starting with "
    "BPM {bpm}: switch them off, or BPM:UNMASK to trust them",
    L.RESULT_BPM_FROZEN: "more BPMs are frozen than on_bad_bpm and max_masked allow, starting with "
    "BPM {bpm}: mend them, or switch them off",
    L.RESULT_BPM_STALE: "BPM {bpm} is repeating earlier readings, as from a stale buffer: mend the "
    "BPMs' data, or switch it off",
    L.RESULT_OTHER_DECIMATION: "the gains are designed for another slow_decimation",
    L.RESULT_NOT_CLOSED: "the loop must be closed, and its ramp over",
}
_NOT_STEADY = "the loop must be closed, or for the correctors open or held, with no ramp or trip"


class UndecidedError(OfflineError):
    """A request is neither done nor refused, as the link or the DSP stopped at the wrong moment."""

    def __init__(self, cause: object, took_effect: Future[bool]) -> None:
        super().__init__(
            f"it may yet take effect, as {cause}; it is undecided until the DSP is back, when "
            "MESSAGE says which"
        )
        self.took_effect = took_effect
        """A future that says whether the request took effect, once the request is settled."""


@dataclass(frozen=True)
class _Request:
    ticket: int
    before: list[int]
    """The status area's words just before the request was made."""
    withdrawal: Write
    took_effect: Future[bool] = field(default_factory=Future)


class Mailbox:
    """The channel for one kind of request.

    Any thread may use it. One request is under way at a time.
    """

    def __init__(self, kind: Kind, areas: Areas, pause: Callable[[], object]) -> None:
        self._kind, self._areas, self._link, self._pause = kind, areas, areas.command.link, pause
        self._busy = threading.Lock()
        self._in_doubt: _Request | None = None

    def status_words(self) -> list[int]:
        """Read the status area's words, all from one revision."""
        deadline = time.monotonic() + SILENCE_S
        while (words := self._areas.try_read_status()) is None:
            if time.monotonic() > deadline:
                raise OfflineError("the DSP stopped in the middle of a status update")
            self._pause()
        return words

    def await_idle(self) -> None:
        """Wait until the last request is answered, as a host that died may have left one."""
        with self._busy:
            self._settle(patient=True)
            before = self.status_words()
            self._await(self._last_ticket(), before)

    def ask(self, arguments: dict[int, int], spoil: Write | None = None) -> None:
        """Send a request, and return once it has taken effect. If this raises, it never will.

        The exception is UndecidedError. `arguments` are words of the command area. Layout 1 has no
        withdrawal, so there `spoil` must turn the request into one that the DSP refuses.
        """
        with self._busy:
            self._settle(patient=True)
            before, last = self.status_words(), self._last_ticket()
            if not last and before[self._word_offset("STATUS", "TICKET")]:
                raise OfflineError("the window has just been wiped")
            ticket = _ticket_after(last)
            withdrawal = self._withdrawal(ticket) or spoil
            assert withdrawal
            request = _Request(ticket, before, withdrawal)
            try:
                self._post(arguments, last)
                words = self._await(ticket, before)
            except OfflineError:
                if not self._give_up(request):
                    raise
                return
        if result := words[self._word_offset("STATUS", "RESULT")]:
            if words[L.STATUS_WIPES] != before[L.STATUS_WIPES]:
                raise OfflineError("the window was wiped before the DSP answered")
            unsteady = (self._kind, result) == ("EXCITE", L.RESULT_WRONG_STATE)
            reason = _NOT_STEADY if unsteady else _REFUSALS.get(result, f"code {result}")
            raise FofbError(f"the DSP refused: {reason.format(bpm=words[L.STATUS_FAR_BPM] + 1)}")

    def post(self, arguments: dict[int, int]) -> None:
        """Leave a request for the DSP to find."""
        self._post(arguments, self._last_ticket())

    def settle(self) -> None:
        """Decide a request that was left in doubt, if that can be done without waiting."""
        if self._in_doubt and self._busy.acquire(blocking=False):
            try:
                with suppress(OfflineError):
                    self._settle(patient=False)
            finally:
                self._busy.release()

    def abandon(self) -> None:
        """Settle any undecided request as not done, as the window has been formatted afresh."""
        if request := self._in_doubt:
            self._in_doubt = None
            request.took_effect.set_result(False)

    def _settle(self, patient: bool) -> None:
        if request := self._in_doubt:
            took_effect = self._withdraw(request, patient)
            self._in_doubt = None
            request.took_effect.set_result(took_effect)

    def _give_up(self, request: _Request) -> bool:
        """Withdraw an unanswered request, and return whether it took effect after all."""
        try:
            return self._withdraw(request, patient=True)
        except OfflineError as error:
            self._in_doubt = request
            stalled = "the DSP stopped while it was deciding"
            cause = error if isinstance(error, LinkError) else stalled
            raise UndecidedError(cause, request.took_effect) from error

    def _withdraw(self, request: _Request, patient: bool) -> bool:
        """Withdraw a request, and return whether it was too late. Raise OfflineError if unknown.

        The DSP claims a ticket before it looks for a withdrawal. Layout 1 answers as it decides.
        """
        (words,) = self._link.transfer(request.withdrawal, self._areas.status.reading())
        if is_blank(words):
            raise OfflineError("the window has been wiped")
        claim = self._word_offset("STATUS", "TICKET" if self._areas.layout == 1 else "CLAIM")
        restarted = words[L.STATUS_BOOT] != request.before[L.STATUS_BOOT]
        if restarted or words[claim] != request.ticket:
            return False
        answer = self._await(request.ticket, request.before, SILENCE_S if patient else 0)
        return bool(answer[self._word_offset("STATUS", "RESULT")] == L.RESULT_DONE)

    def _post(self, arguments: dict[int, int], last: int) -> None:
        """Post a request. The last is withdrawn first, so that it cannot meet these arguments."""
        words = arguments | {self._word_offset("COMMAND", "TICKET"): _ticket_after(last)}
        writes = [self._areas.command.writing(offset, [word]) for offset, word in words.items()]
        self._link.transfer(*filter(None, [self._withdrawal(last)]), *writes)

    def _withdrawal(self, ticket: int) -> Write | None:
        if self._areas.layout == 1:
            return None
        return self._areas.command.writing(self._word_offset("COMMAND", "WITHDRAWN"), [ticket])

    def _last_ticket(self) -> int:
        return int(self._areas.command.read(self._word_offset("COMMAND", "TICKET"), 1)[0])

    def _word_offset(self, area: str, name: str) -> int:
        return int(getattr(L, f"{area}_{self._kind}_{name}"))

    def _await(self, ticket: int, before: list[int], silence_s: float | None = None) -> list[int]:
        areas, silence_s = self._areas, SILENCE_S if silence_s is None else silence_s
        # A running DSP reads at least a word of a bank, or of an excitation, each sample.
        patience = areas.banks[0].length + areas.excitation.length + 10 * areas.rate_hz
        heard, sample = time.monotonic(), before[L.STATUS_SAMPLE]
        while True:
            if words := areas.try_read_status():
                if words[L.STATUS_BOOT] != before[L.STATUS_BOOT]:
                    raise OfflineError("the DSP restarted before it answered")
                if words[self._word_offset("STATUS", "TICKET")] == ticket:
                    return words
                if words[L.STATUS_WIPES] != before[L.STATUS_WIPES]:
                    raise OfflineError("the window was wiped before the DSP answered")
                if words[L.STATUS_SAMPLE] != sample:
                    heard, sample = time.monotonic(), words[L.STATUS_SAMPLE]
            ignored = wrapped(sample - before[L.STATUS_SAMPLE]) > patience
            if ignored or time.monotonic() - heard >= silence_s:
                raise OfflineError("the DSP did not answer")
            self._pause()


def _ticket_after(ticket: int) -> int:
    return wrapped(ticket + 1) or 1  # never 0, which a fresh window has as its claims
