"""The host's side of one plane of the window. The card and the emulator look alike from here."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Literal

import numpy as np

from ..arrays import Int32s, Words
from ..config import PLANES, Plane
from ..errors import FofbError
from .bank import Bank
from .excitation import Excitation
from .mailbox import Mailbox
from .native import LAYOUT as L
from .native import read_word, read_words, write_words
from .protection import Protection
from .status import SILENCE_S, OfflineError, Status, nap, read_status

Command = Literal["open", "close", "reset", "hold", "unmask", "stop_excitation"]

_NEW_COMMANDS = {
    "hold": "hold the currents",
    "unmask": "mask BPMs",
    "stop_excitation": "excite the beam",
}
_NO_EVENT = 2**32 - 1


class UnsupportedError(FofbError):
    """The DSP's firmware is too old for this."""


class PlanePort:
    """Calls block until the DSP answers, and one that raises has no effect, then or later.

    A load, an excitation and a loop command may be under way at once, but only one of each. Ports
    that share `command_lock` keep their loop commands apart by themselves. `pause` is called
    between looks at the status.
    """

    def __init__(
        self,
        window: Words,
        plane: Plane,
        pause: Callable[[], None] = nap,
        command_lock: AbstractContextManager[object] | None = None,
    ) -> None:
        self._command_lock = command_lock or nullcontext()
        header, index = read_words(window[: L.HEADER_WORDS]).tolist(), PLANES.index(plane)
        descriptor = header[L.HEADER_PLANES + index * L.PLANE_WORDS :]
        more = header[L.HEADER_AREAS + index * L.AREA_WORDS :]  # zeros, in layout 1
        self.layout: int = header[L.HEADER_VERSION]
        self.rate_hz: int = header[L.HEADER_RATE_HZ]
        self.shape: tuple[int, int] = descriptor[L.PLANE_BPMS], descriptor[L.PLANE_CORRECTORS]
        bank_words = descriptor[L.PLANE_BANK_WORDS]

        def area(offset: int, length: int) -> Words:
            if offset + length > len(window):
                raise OfflineError("the window's header is damaged")
            return window[offset:][:length]

        status_words = L.STATUS_WORDS if self.layout == 1 else L.STATUS_USED_WORDS
        self._command = area(descriptor[L.PLANE_COMMAND], L.COMMAND_WORDS)
        self._status = area(descriptor[L.PLANE_STATUS], status_words)
        self._setpoints = area(descriptor[L.PLANE_SETPOINTS], self.shape[1])
        self._banks = area(descriptor[L.PLANE_BANKS], 2 * bank_words).reshape(2, -1)
        self._masks = area(more[L.AREA_MASKS], self.shape[0])
        self._means = area(more[L.AREA_MEANS], self.shape[1])
        self._excitation = area(more[L.AREA_EXCITATION], more[L.AREA_EXCITATION_WORDS])
        # The runtime reads at least a word of a bank, or of an excitation, each sample.
        patience = bank_words + len(self._excitation) + 10 * self.rate_hz
        self._mailbox = partial(
            Mailbox,
            layout=self.layout,
            command=self._command,
            status=self._status,
            pause=pause,
            patience_samples=patience,
        )

    def require_layout_2(self, to: str) -> None:
        """Raise UnsupportedError on layout 1. `to` completes "it cannot"."""
        if self.layout == 1:
            raise UnsupportedError(
                f"the DSP's firmware has window layout 1, so it cannot {to}; that needs firmware "
                "built with this release's runtime"
            )

    @property
    def capacity(self) -> tuple[int, int]:
        """The most BPMs, and slow and fast correctors together, that gains may use."""
        if self.layout == 1:
            return self.shape
        words = read_status(self._status)
        return words[L.STATUS_MAX_BPMS], words[L.STATUS_MAX_CORRECTORS]

    def status(self, patience_s: float = SILENCE_S) -> Status:
        """Raises MidUpdateError if the DSP is still writing its status after `patience_s`."""
        try:
            return Status.decode(read_status(self._status, patience_s), self._masks)
        except ValueError as error:
            raise OfflineError("the window's status area is damaged") from error

    def read_bank(self, status: Status) -> Bank:
        """What was running at `status`, from the window's copy."""
        words = read_words(self._banks[status.bank])
        if words[L.BANK_CRC] != status.crc:
            raise FofbError("the running bank's copy in the window has been overwritten")
        return Bank.decode(words, *self.shape)

    def load(self, bank: Bank) -> None:
        """Fill the idle bank, read it back, ask for it, and wait until it runs.

        Layout 1 takes the bank without its `Guards`.
        """
        if lacking := bank.beyond_layout_1:
            self.require_layout_2(f"run {lacking}")
        used = len(bank.gains.selection.bpms), len(bank.gains.selection.correctors)
        if np.greater(used, room := self.capacity).any():
            raise FofbError(
                "the gains use {} BPMs and {} correctors, but the DSP's firmware has room for {} "
                "and {}".format(*used, *room)
            )
        self.load_words(bank.encode(self.layout))

    def load_words(self, words: Words) -> None:
        mailbox = self._mailbox("LOAD")
        mailbox.settle()  # or the idle bank might be about to become the running one
        before = self.status()
        idle = int(before.bank == 0)
        _fill(self._banks[idle], words, "bank")
        last = len(words) - 1

        def spoil() -> None:
            write_words(self._banks[idle], last, ~words[last:])

        try:
            mailbox.ask({L.COMMAND_LOAD_BANK: idle, L.COMMAND_LOAD_CRC: words[L.BANK_CRC]}, spoil)
        except OfflineError:
            if self.layout == 1 and read_word(self._status, L.STATUS_BOOT) == before.boot:
                # It may have read the last word already. It refuses this unless it then swaps.
                mailbox.post({L.COMMAND_LOAD_BANK: before.bank, L.COMMAND_LOAD_CRC: before.crc})
            raise
        write_words(self._banks[idle], last, words[last:])  # in case it was spoiled too late

    def command(self, command: Command) -> None:
        """Returns when the DSP has taken the command, which may start a ramp."""
        if command in _NEW_COMMANDS:
            self.require_layout_2(_NEW_COMMANDS[command])
        with self._command_lock:
            self._mailbox("LOOP").ask(
                _event(command),
                spoil=lambda: write_words(self._command, L.COMMAND_LOOP_EVENT, [_NO_EVENT]),
            )

    def post(self, command: Command) -> None:
        """For a runtime in this thread: leave a command for its next sample, and do not wait."""
        self._mailbox("LOOP").post(_event(command))

    def excite(self, excitation: Excitation, limits: Protection) -> None:
        """Send an excitation, and return when it has begun. `status().excitation` follows it.

        It needs no gains, so it brings the limits on the currents with it.
        """
        self.require_layout_2("excite the beam")
        words, mailbox = excitation.encode(self.shape, limits), self._mailbox("EXCITE")
        mailbox.settle()
        _fill(self._excitation, words, "excitation")
        mailbox.ask({L.COMMAND_EXCITE_CRC: words[L.EXCITE_CRC]})

    @property
    def mean_outputs_ua(self) -> Int32s:
        """Each corrector's recent mean output, without excitation. The magnet gets it negated."""
        self.require_layout_2("give its mean outputs")
        return read_words(self._means).view(np.int32)

    @property
    def setpoints_ua(self) -> Int32s:
        """The slow feedback's current in each magnet, which the watchdog allows for."""
        return read_words(self._setpoints).view(np.int32)

    @setpoints_ua.setter
    def setpoints_ua(self, values: Int32s) -> None:
        write_words(self._setpoints, 0, values.view(np.uint32))


def _event(command: Command) -> dict[int, int]:
    return {L.COMMAND_LOOP_EVENT: getattr(L, f"EVENT_{command.upper()}")}


def _fill(area: Words, words: Words, what: str) -> None:
    if len(words) > len(area):
        raise FofbError(f"the {what} has {len(words)} words, and the window room for {len(area)}")
    write_words(area, 0, words)
    if len(wrong := np.flatnonzero(read_words(area[: len(words)]) != words)):
        raise FofbError(f"word {wrong[0]} of the {what} did not read back as it was written")
