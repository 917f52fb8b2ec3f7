"""The polling of every plane of a link, into frozen values. An idle poll is a single transfer."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from ..arrays import Int32s, Words
from ..config import Plane
from ..errors import FofbError
from .areas import HEADER, whole_status
from .bank import Bank
from .driver import PlanePort
from .link import Link, OfflineError, Read
from .mailbox import SILENCE_S
from .native import LAYOUT as L
from .status import Status

CURRENTS_PER_POLL = 103
"""The number of a plane's means and setpoints that each poll reads, in turn. With the header and
two planes' status, that just fits one IPbus packet."""


def _no_currents() -> Int32s:
    return np.zeros(0, np.int32)


@dataclass(frozen=True, eq=False)
class Poll:
    fault: str | None = "the DSP has not been heard yet"
    """The reason why the DSP is offline, or None. The rest is then as it was last seen, if ever."""
    port: PlanePort | None = None
    status: Status | None = None
    bank: Bank | None = None
    """The bank that runs, if there are gains and the window's copy of them is whole. It has the
    reference that runs now. A new reference makes a new `Bank`, with the same `gains` object."""
    means_ua: Int32s = field(default_factory=_no_currents)
    """The mean outputs, as from `PlanePort.mean_outputs_ua`. It is empty with layout 1."""
    setpoints_ua: Int32s = field(default_factory=_no_currents)
    """The correctors' setpoints. They are kept up to date only while the firmware gives them, and
    are otherwise as at the last change of status."""


class Poller:
    """A poller of the planes of one link. Only one thread at a time may use it."""

    def __init__(self, link: Link, planes: Sequence[Plane]) -> None:
        self._link, self._header = link, np.zeros(0, np.uint32)
        self._planes: dict[Plane, _PlanePoller] = {}
        self._polls = dict.fromkeys(planes, Poll())
        self.error: OfflineError | None = OfflineError(Poll.fault)
        """The reason why the last poll found no window."""

    def poll(self) -> dict[Plane, Poll]:
        try:
            if self.error:  # the window may have shrunk, so only its header is safe to read
                self._follow_header(self._link.transfer(HEADER)[0])
            self._polls, self.error = self._poll_planes(), None
        except OfflineError as error:
            self.error, fault = error, f"the DSP is offline: {error}"
            self._polls = {name: replace(poll, fault=fault) for name, poll in self._polls.items()}
            for plane in self._planes.values():
                plane.forget_counter()
        return self._polls

    def _poll_planes(self) -> dict[Plane, Poll]:
        reads = {name: plane.next_reads() for name, plane in self._planes.items()}
        header, *found = self._link.transfer(HEADER, *chain(*reads.values()))
        if self._follow_header(header):
            raise OfflineError(f"the window {self._link.name} has been formatted afresh")
        rest = iter(found)
        return {
            name: plane.take(self._polls[name].fault, [next(rest) for _ in reads[name]])
            for name, plane in self._planes.items()
        }

    def _follow_header(self, header: Words) -> bool:
        """Make new ports if the window's header has changed, and return whether it has."""
        if np.array_equal(header, self._header):
            return False
        for plane in self._planes.values():
            for mailbox in plane.port.mailboxes:
                mailbox.abandon()
        self._header = header[:0]
        self._planes = {name: _PlanePoller(PlanePort(self._link, name)) for name in self._polls}
        self._header = header
        return True


class _PlanePoller:
    def __init__(self, port: PlanePort) -> None:
        self.port, self._last = port, Poll(port=port)
        self._sample: int | None = None
        """The counter at the last poll, if that found the window."""
        self._heard, self._cursor = time.monotonic(), 0
        self._revision: tuple[int, int] | None = None
        self._bank_key: tuple[int, ...] | None = None
        self._loaded: Bank | None = None
        """The bank of that key, with the reference that it brought."""
        self._reference_key: tuple[object, ...] | None = None

    def forget_counter(self) -> None:
        """Forget the DSP's sample counter, which cannot be timed across a failure of the link."""
        self._sample, self._heard = None, time.monotonic()

    def next_reads(self) -> list[Read]:
        areas, status = self.port.areas, self._last.status
        in_turn = [areas.means] if areas.means.length else []
        in_turn += [areas.setpoints] if status and status.own_setpoints else []
        share = CURRENTS_PER_POLL // max(len(in_turn), 1)
        return [*areas.status_reads, *(area.reading(self._cursor, share) for area in in_turn)]

    def take(self, fault: str | None, found: list[Words]) -> Poll:
        """Return the new poll.

        `found` holds the results of `next_reads`, and `fault` is the last poll's fault.
        """
        poll, words = self._last, whole_status(*found[:3])
        if words:
            poll = replace(poll, status=(status := self.port.decode_status(words)))
            revision = words[L.STATUS_BOOT], words[L.STATUS_REVISION]
            if revision == self._revision:
                poll = self._with_currents(poll, found[3:])
            elif fresh := self._read_afresh(poll, status):
                poll, self._revision = fresh, revision
            else:
                poll = self._last
            if self._sample not in (None, status.sample):
                self._heard, fault = time.monotonic(), None
            self._sample = status.sample
            for mailbox in self.port.mailboxes:
                mailbox.settle()
        # A window left by a dead DSP looks sound, so only a moving counter counts.
        if time.monotonic() - self._heard > SILENCE_S:
            name = self.port.areas.status.link.name
            fault = f"the DSP is offline: its sample counter in {name} has stopped"
        self._last = replace(poll, fault=fault)
        return self._last

    def _with_currents(self, poll: Poll, pieces: list[Words]) -> Poll:
        if not pieces:
            return poll
        start, stop = self._cursor, self._cursor + len(pieces[0])
        self._cursor = stop if stop < self.port.shape[1] else 0
        currents = [poll.means_ua.copy(), poll.setpoints_ua.copy()]
        for whole, piece in zip(currents, pieces, strict=False):
            whole[start:stop] = piece.view(np.int32)
        return replace(poll, means_ua=currents[0], setpoints_ua=currents[1])

    def _read_afresh(self, poll: Poll, status: Status) -> Poll | None:
        """Re-read the bank and currents.

        Return None if newer requests have overwritten what ran at `status`.
        """
        areas, bank, key = self.port.areas, poll.bank, _reference_key(status)
        both = areas.means.reading(), areas.setpoints.reading()
        means, setpoints = (words.view(np.int32) for words in areas.means.link.transfer(*both))
        if key != self._reference_key:
            try:
                bank = self._running_bank(status)
            except OfflineError:
                raise
            except FofbError:
                if _reference_key(self.port.status()) != key:
                    return None
                bank = None
        self._reference_key = key
        return replace(poll, bank=bank, means_ua=means, setpoints_ua=setpoints)

    def _running_bank(self, status: Status) -> Bank | None:
        """Return the running bank, which is read only once however many references follow it."""
        if (key := _bank_key(status)) != self._bank_key:
            try:
                self._loaded = self.port.read_loaded_bank(status) if status.gains_id else None
            except OfflineError:
                raise
            except FofbError:
                self._loaded = None
            self._bank_key = key
        return self._loaded and self.port.with_running_reference(self._loaded, status)


def _bank_key(status: Status) -> tuple[int, ...]:
    return status.boot, status.wipes, status.bank, status.crc


def _reference_key(status: Status) -> tuple[object, ...]:
    return *_bank_key(status), status.reference_slot, status.reference_crc
