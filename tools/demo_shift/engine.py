"""A stand-in for the Archiver Appliance's engine, which samples PVs over Channel Access."""

import time
from typing import Any

from caproto import ChannelType, SubscriptionType
from caproto.threading.client import PV, Context

from .appliance import Event


class Channel:
    """Keeps a PV's samples as the appliance's ArchiveChannel and PVMetrics do.

    Unlike them, it drops none for coming faster than the request's period.
    """

    def __init__(self, context: Context, request: dict[str, str]) -> None:
        if request["samplingmethod"] != "MONITOR":
            raise ValueError(f"the stand-in only monitors, so it cannot take {request}")
        self.events: list[Event] = []
        self._lost_s = 0
        (pv,) = context.get_pvs(request["pv"], connection_state_callback=self._connection_changed)
        self._monitor = pv.subscribe("time", mask=SubscriptionType.DBE_LOG)
        self._monitor.add_callback(self._sample)

    def _connection_changed(self, _: PV, state: str) -> None:
        if state == "disconnected":
            self._lost_s = int(time.time())

    def _sample(self, _: object, reply: Any) -> None:
        stamp, now_s = reply.metadata.timestamp, int(time.time())
        if self.events and stamp <= self.events[-1].time:
            if stamp == self.events[-1].time:  # nothing was missed, so the loss is forgotten
                self._lost_s = 0
            return
        fields = {"cnxlostepsecs": str(self._lost_s), "cnxregainedepsecs": str(now_s)}
        if not self.events:
            fields["startup"] = "true"
        elif self._lost_s in (0, now_s):
            fields = {}
        self._lost_s = 0
        self.events.append(Event(stamp, _value(reply), int(reply.metadata.severity), fields))


def _value(reply: Any) -> Any:
    """An enum is its number, and a long string is Java's bytes, which are signed."""
    if reply.data_type == ChannelType.TIME_STRING:
        return reply.data[0].decode()
    if reply.data_type == ChannelType.TIME_CHAR:
        return memoryview(bytes(reply.data)).cast("b").tolist()
    return reply.data.tolist() if reply.data_count > 1 else reply.data[0].item()
