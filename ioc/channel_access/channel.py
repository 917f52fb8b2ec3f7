"""Defines one client's channel to a source, and its monitors."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import caproto as ca
import numpy as np
from caproto import CAStatus

from ..records import Event
from ..table import Value
from . import dbr
from .dbr import Plain, Sample
from .names import parse_name
from .sources import Sources

MAX_PADDING = 2**16  # elements that a client may ask for beyond those that there are
SCALAR_BACKLOG, ARRAY_BACKLOG = 20, 2  # updates kept for a slow client: the oldest give way


class Channel:
    def __init__(self, sources: Sources, text: str) -> None:
        """Open the channel named `text`. Raises KeyError or ValueError if it is not served."""
        name = parse_name(text)
        self.source = sources.find(name.record, name.field, name.as_characters)
        self.filters, self.client_id = name.filters, 0
        self._terminated = name.as_characters
        self._part = self.filters.part_of(self.source.length)
        self.length = len(range(self.source.length)[self._part])
        self.monitors: set[Monitor] = set()

    def reply(self, request: Any, sample: Sample) -> Any:
        """Build the reply to a read, or a monitor's update.

        It has as many elements as were asked for, or all of them.
        """
        data_type, wanted = request.data_type, request.data_count
        if wanted > self.length + MAX_PADDING:
            return self.error(request, CAStatus.ECA_TOLARGE, "too many elements")
        elements = sample.elements[self._part][: wanted or None]
        if self._terminated and len(elements):
            elements = np.append(elements[:-1], 0)
        time_ns = time.time_ns() if self.filters.stamp_now else sample.time_ns
        status, count = CAStatus.ECA_NORMAL, wanted or len(elements)
        try:
            sample = sample._replace(elements=elements, time_ns=time_ns)
            payload = dbr.encode(self.source.properties, sample, data_type)
        except ValueError as error:
            if isinstance(request, ca.ReadRequest):  # its reply has no room for a status
                return self.error(request, CAStatus.ECA_GETFAIL, str(error))
            status, count, payload = CAStatus.ECA_GETFAIL, wanted, b""
        # libca takes an update without a payload for the end of its monitor.
        payload = payload.ljust(dbr.size_of(data_type, max(count, 1)), b"\0")
        if isinstance(request, ca.EventAddRequest):
            return ca.EventAddResponse(payload, data_type, count, status, request.subscriptionid)
        if isinstance(request, ca.ReadRequest):
            return ca.ReadResponse(payload, data_type, count, self.client_id, request.ioid)
        return ca.ReadNotifyResponse(payload, data_type, count, status, request.ioid)

    def error(self, request: Any, status: Any, reason: str) -> Any:
        """Build an error response, with `reason` cut to the short ASCII that the protocol takes."""
        text = reason.encode("ascii", "replace").decode()[:300]
        return ca.ErrorResponse(request, self.client_id, status, f"{text}\0")

    def written(self, request: Any) -> Value:
        """Decode the value of a put, for the record to check. Raises FofbError if it cannot."""
        values = dbr.decode(request)
        if isinstance(values, list):
            return values[0] if len(values) == 1 else values
        native = self.source.properties.native
        if native is Plain.CHAR and values.tolist() == [0]:  # Phoebus clears a text with one LONG
            return ""
        if native in (Plain.CHAR, Plain.STRING) and _are_characters(values):
            return dbr.text_of(values.astype(np.int16).astype(np.uint8).tobytes())
        return values[0] if len(values) == 1 else values


def _are_characters(values: dbr.Elements) -> bool:
    """Return whether written numbers stand for text.

    Numbers wider than a byte must end in a zero, as a string does. Otherwise the number 53 would be
    the text "5".
    """
    if values.itemsize == 1:
        return True
    return len(values) > 1 and values[-1] == 0 and bool(np.isin(values, range(-128, 256)).all())


class Monitor:
    """A monitor queues samples, which all monitors share, for the client's own task to convert."""

    def __init__(
        self, channel: Channel, request: Any, on_update: Callable[["Monitor"], None]
    ) -> None:
        self.channel, self.request = channel, request
        self._mask, self._on_update = request.mask, on_update
        self._last_sent, self._updates, self._time_ns = math.nan, 0, 0
        scalar = channel.source.length == 1
        self._banded = scalar and channel.source.properties.native is not Plain.STRING
        self.backlog: deque[Sample] = deque(maxlen=SCALAR_BACKLOG if scalar else ARRAY_BACKLOG)
        self.turns = 0
        """The number of times that this monitor stands in the client's queue."""

    def start(self) -> None:
        """Subscribe to the source, and queue a first update whatever the mask and the filters."""
        source = self.channel.source
        source.monitors[self._post] = None
        self.channel.monitors.add(self)
        sample = source.sample()
        self._last_sent, self._updates = float(sample.elements[0]) if self._banded else 0, 1
        self._queue(sample)

    def stop(self) -> None:
        del self.channel.source.monitors[self._post]
        self.channel.monitors.remove(self)
        self.backlog.clear()

    def _post(self, sample: Sample, events: Event) -> None:
        wanted = self._mask & events.value
        if not wanted or sample.time_ns == self._time_ns:  # it has this one already
            return
        if not (self._leaves_deadband(sample) or wanted & Event.ALARM):
            return
        if self._updates % self.channel.filters.every == 0:
            self._queue(sample)
        self._updates += 1

    def _queue(self, sample: Sample) -> None:
        self._time_ns = sample.time_ns
        self.backlog.append(sample)
        self._on_update(self)

    def _leaves_deadband(self, sample: Sample) -> bool:
        filters = self.channel.filters
        if filters.deadband is None or not self._banded:
            return True
        value = float(sample.elements[0])
        band = filters.deadband * (abs(self._last_sent) / 100 if filters.relative else 1)
        if abs(value - self._last_sent) <= band:
            return False
        self._last_sent = value
        return True
