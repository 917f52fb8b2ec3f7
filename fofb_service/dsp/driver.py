"""The host's side of one plane of the window. The card and the emulator look alike from here."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from ..arrays import Int32s, Words
from ..config import Plane
from ..counters import wrapped
from ..errors import FofbError
from .areas import HEADER, Areas
from .bank import Bank
from .capabilities import Capabilities, UnsupportedError
from .excitation import Excitation
from .fit import check_bank
from .link import Area, Link, LinkError, OfflineError
from .mailbox import Mailbox, UndecidedError
from .native import LAYOUT as L
from .native import crc_after_first
from .protection import Protection
from .status import Status

Command = Literal["open", "close", "reset", "hold", "unmask", "stop_excitation"]

_NO_EVENT = 2**32 - 1
_LARGEST_NM = 2**31 - 1


def short_sleep() -> None:
    time.sleep(0.002)


class PlanePort:
    """A port is the host's interface to one plane of the DSP.

    Its calls block until the DSP answers. A call that raises has no effect, then or later, unless
    it raises UndecidedError.

    A load, a reference, an excitation and a loop command may be under way at once, but only one
    each of the first three. `pause` is called between looks at the status. A port is good for as
    long as the window keeps its header.
    """

    def __init__(self, link: Link, plane: Plane, pause: Callable[[], object] = short_sleep) -> None:
        self.areas = areas = Areas.from_header(link, link.transfer(HEADER)[0], plane)
        Area(link, areas.total_words - 1, 1).read()  # raises if the window is cut short
        self.layout, self.rate_hz, self.shape = areas.layout, areas.rate_hz, areas.shape
        self._loop, self._loads = Mailbox("LOOP", areas, pause), Mailbox("LOAD", areas, pause)
        self._excitations = Mailbox("EXCITE", areas, pause)
        self._references = Mailbox("REFERENCE", areas, pause)
        self.mailboxes = self._loop, self._loads, self._excitations, self._references
        self._masks: tuple[tuple[int, int], list[int]] = (0, -1), []
        self._features: int | None = None

    @property
    def can(self) -> Capabilities:
        """The firmware's abilities, by the last status that was read."""
        if self._features is None:
            self.status()
        return Capabilities.of(self.layout, self._features or 0)

    def capacity(self, words: list[int]) -> tuple[int, int]:
        """Return the most BPMs, and slow and fast correctors together, that gains may use.

        `words` are those of the DSP's status.
        """
        if self.layout == 1:
            return self.shape
        return words[L.STATUS_MAX_BPMS], words[L.STATUS_MAX_CORRECTORS]

    def status(self) -> Status:
        return self.decode_status(self._loop.status_words())

    def decode_status(self, words: list[int]) -> Status:
        """Decode the status area's words, and read the BPMs' masks if they may have changed."""
        self._features = words[L.STATUS_FEATURES]
        revision, (known, masks) = (words[L.STATUS_BOOT], words[L.STATUS_REVISION]), self._masks
        if revision != known:
            masks = self.areas.read_masks() if words[L.STATUS_MASKED] else []
            self._masks = revision, masks
        try:
            return Status.decode(words, masks, self.can.reference_requests)
        except ValueError as error:
            raise OfflineError("the window's status area is damaged") from error

    def read_bank(self, status: Status) -> Bank:
        """Read the bank that was running at `status`, with the reference of that moment, from the
        window."""
        return self.with_running_reference(self.read_loaded_bank(status), status)

    def with_running_reference(self, loaded: Bank, status: Status) -> Bank:
        """Return the loaded bank, with any reference that had replaced its own at `status`."""
        if status.reference_slot is None:
            return loaded
        words = self.areas.references[status.reference_slot].read()
        whole = len(words) == L.REFERENCE_ORBIT + self.shape[0]
        if not whole or crc_after_first(words) != status.reference_crc:
            raise FofbError("the running reference's copy in the window has been overwritten")
        return replace(loaded, reference_nm=words[L.REFERENCE_ORBIT :].view(np.int32))

    def read_loaded_bank(self, status: Status) -> Bank:
        """Read the bank that was running at `status`, with the reference that it brought."""
        area = self.areas.banks[status.bank]
        head = area.read(0, L.BANK_HEAD_WORDS)
        if head[L.BANK_CRC] != status.crc:
            raise FofbError("the running bank's copy in the window has been overwritten")
        return Bank.decode(area.read(0, max(int(head[L.BANK_LENGTH]), len(head))), *self.shape)

    def load(self, bank: Bank) -> None:
        """Fill the idle bank, read it back, ask for it, and wait until it runs.

        Layout 1 takes the bank without its `Guards`.
        """
        can, words = self.can, self._loop.status_words()
        check_bank(bank, can, words, self.capacity(words))
        self.load_words(bank.encode(self.layout))

    def load_words(self, words: Words) -> None:
        self._loads.await_idle()  # or the idle bank might be about to become the running one
        before = self.status()
        idle = int(before.bank == 0)
        area, last = self.areas.banks[idle], len(words) - 1
        spoilable = not self.can.withdrawal
        _fill(area, words, "bank")
        try:
            self._loads.ask(_load(idle, words[L.BANK_CRC]), area.writing(last, ~words[last:]))
        except UndecidedError:
            raise
        except OfflineError:
            if spoilable and self.areas.status.read(L.STATUS_BOOT, 1)[0] == before.boot:
                # It may have read the last word already. It refuses this unless it then swaps.
                self._loads.post(_load(before.bank, before.crc))
            raise
        if spoilable:
            with suppress(LinkError):
                area.write(last, words[last:])  # in case it was spoiled too late

    def set_reference(self, reference_nm: Int32s) -> None:
        """Send a reference for every BPM of the ring, and wait until the running gains have it.

        A closed loop ramps to it, as to a bank's. It stands until the next load takes effect.
        """
        self.can.require(self.can.reference_requests, "take a reference without gains")
        if reference_nm.shape != self.shape[:1] or reference_nm.dtype != np.int32:
            raise ValueError(f"expected an int32 for each of {self.shape[0]} BPMs")
        words = slot_words(reference_nm)
        self._references.await_idle()  # or the idle slot might be about to become the running one
        idle = int(self.status().reference_slot == 0)
        _fill(self.areas.references[idle], words, "reference")
        crc = words[L.REFERENCE_CRC]
        self._references.ask({L.COMMAND_REFERENCE_SLOT: idle, L.COMMAND_REFERENCE_CRC: crc})

    def trip(self, bpm: int, nm: float) -> None:
        """Trip a closing or closed loop, because its currents have moved a zero-based BPM by `nm`.

        In any other state it succeeds, and changes nothing.
        """
        self.can.require(self.can.host_trips, "trip the loop for the IOC")
        value = wrapped(round(min(max(nm, -_LARGEST_NM), _LARGEST_NM)))
        where = {L.COMMAND_TRIP_BPM: bpm, L.COMMAND_TRIP_NM: value}
        self._loop.ask(where | {L.COMMAND_LOOP_EVENT: L.EVENT_HOST_TRIP})

    def command(self, command: Command) -> None:
        """Send a command, and return when the DSP has taken it. It may start a ramp."""
        self.check_command(command)
        spoil = self.areas.command.writing(L.COMMAND_LOOP_EVENT, [_NO_EVENT])
        self._loop.ask(_event(command), spoil)

    def check_command(self, command: Command) -> None:
        """Raise UnsupportedError if the firmware does not know the command."""
        can = self.can
        needs = {
            "hold": (can.guards, "hold the currents"),
            "unmask": (can.guards, "mask BPMs"),
            "stop_excitation": (can.excitation, "excite the beam"),
        }
        if command in needs:
            can.require(*needs[command])

    def release(self, ua_per_sample: int) -> None:
        """Start to ramp out left-out correctors' currents. `status().releasing` follows it."""
        if not self.can.release:
            raise UnsupportedError(
                "the DSP's firmware is too old to release currents; opening the loop takes them out"
            )
        step = {L.COMMAND_RELEASE_UA: ua_per_sample}
        self._loop.ask(step | {L.COMMAND_LOOP_EVENT: L.EVENT_RELEASE})

    def post(self, command: Command) -> None:
        """Leave a command for the next sample of a runtime in this thread, and do not wait."""
        self._loop.post(_event(command))

    def excite(self, excitation: Excitation, limits: Protection) -> None:
        """Send an excitation, and return when it has begun. `status().excitation` follows it.

        It needs no gains, so it brings the limits on the currents with it.
        """
        self.can.require(self.can.excitation, "excite the beam")
        if limits.has_unequal_clips:
            self.can.require(self.can.unequal_arrays, "give each array its own output_limit_amps")
        words = excitation.encode(self.shape, limits, self.can.unequal_arrays)
        self._excitations.await_idle()
        _fill(self.areas.excitation, words, "excitation")
        self._excitations.ask({L.COMMAND_EXCITE_CRC: words[L.EXCITE_CRC]})

    def renew_lease(self) -> None:
        """Tell the DSP that the host which started its excitation is alive."""
        self.areas.command.write(L.COMMAND_HEARTBEAT, [wrapped(time.monotonic_ns() // 1000)])

    @property
    def mean_outputs_ua(self) -> Int32s:
        """Return each corrector's recent mean output, without excitation.

        The magnet gets it negated.
        """
        self.can.require(self.can.mean_outputs, "give its mean outputs")
        return self.areas.means.read().view(np.int32)

    @property
    def setpoints_ua(self) -> Int32s:
        """The slow feedback's current in each magnet, which the watchdog allows for."""
        return self.areas.setpoints.read().view(np.int32)

    @setpoints_ua.setter
    def setpoints_ua(self, values: Int32s) -> None:
        self.areas.setpoints.write(0, values.view(np.uint32))


def slot_words(reference_nm: Int32s) -> Words:
    """Encode a reference for every BPM of the ring as the words of one of the window's slots."""
    words = np.insert(reference_nm, L.REFERENCE_CRC, 0).view(np.uint32)
    words[L.REFERENCE_CRC] = crc_after_first(words)
    return words


def _event(command: Command) -> dict[int, int]:
    return {L.COMMAND_LOOP_EVENT: getattr(L, f"EVENT_{command.upper()}")}


def _load(bank: int, crc: int) -> dict[int, int]:
    return {L.COMMAND_LOAD_BANK: bank, L.COMMAND_LOAD_CRC: crc}


def _fill(area: Area, words: Words, what: str) -> None:
    if len(words) > area.length:
        raise FofbError(f"the {what} has {len(words)} words, and the window room for {area.length}")
    (back,) = area.link.transfer(area.writing(0, words), area.reading(0, len(words)))
    if len(wrong := np.flatnonzero(back != words)):
        raise FofbError(f"word {wrong[0]} of the {what} did not read back as it was written")
