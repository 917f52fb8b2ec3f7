"""Queues what is to go to one client, and limits that client's share of the event loop."""

import asyncio
import time
from collections import deque
from typing import Any

from .channel import Monitor

SLICE_S = 0.001  # of processor time, after which a client rests for as long as it has worked
LONGEST_REST_S = 0.1
STALLED_UPDATES = 2000
STALLED_S = 2.0


class BadClient(Exception):
    """A client has broken the protocol, or gone past a limit, and loses its connection."""


class Outbox:
    def __init__(self, circuit: Any, writer: asyncio.StreamWriter, turn: asyncio.Lock) -> None:
        """Start with an empty queue.

        `circuit` is caproto's, and checks and frames what is sent. All clients share `turn`.
        """
        self._circuit, self._writer, self._turn = circuit, writer, turn
        self._queue: deque[Any] = deque()
        """Monitors that have an update, and the completions of puts."""
        self._filled = asyncio.Event()
        self._held: dict[Monitor, None] | None = None
        self._updates = 0
        self._worked_s, self._last_work = 0.0, time.monotonic()

    def send(self, *replies: Any) -> None:
        """Send replies at once, ahead of the queue."""
        buffers = self._circuit.send(*replies)
        if buffers and not self._writer.is_closing():
            self._writer.write(b"".join(buffers))

    def complete_after_updates(self, *replies: Any) -> None:
        """Queue a put's replies behind the waiting updates. The last one is its completion."""
        self._queue.append(replies)
        self._filled.set()

    def add_update(self, monitor: Monitor) -> None:
        self._updates += 1
        if monitor.turns < len(monitor.backlog):
            monitor.turns += 1
            self._queue.append(monitor)
            self._filled.set()

    def hold_updates(self) -> None:
        """Hold back monitors' updates, as a client that has fallen behind asks."""
        self._held = self._held or {}

    def release_updates(self) -> None:
        """Resume updates, and give each monitor that has missed any its latest value."""
        held, self._held = self._held or {}, None
        for monitor in held:
            while len(monitor.backlog) > 1:
                monitor.backlog.popleft()
            self.add_update(monitor)

    def forget(self, monitor: Monitor) -> None:
        monitor.stop()
        if self._held:
            self._held.pop(monitor, None)

    async def run(self) -> None:
        while True:
            await self._filled.wait()
            while self._queue:
                # One update for each pass of the event loop, so that a read does not wait behind
                # a whole second's spectra.
                async with self._turn:
                    await asyncio.sleep(0)
                    began = time.thread_time()
                    self._send_next()
                await self.pace(began)
            self._filled.clear()

    def _send_next(self) -> None:
        item = self._queue.popleft()
        if not isinstance(item, Monitor):
            if item[-1].ioid in self._circuit._ioids:  # or its channel has been cleared
                self.send(*item)
            return
        item.turns -= 1
        if item.backlog and self._held is not None:
            self._held[item] = None
        elif item.backlog:
            self.send(item.channel.reply(item.request, item.backlog.popleft()))

    async def pace(self, began: float) -> None:
        """Rest if this client has had its share of the processor, and wait until it has room.

        `began` is the `time.thread_time` at which the latest work for it began.
        """
        work_s, now = time.thread_time() - began, time.monotonic()
        idle_s, self._last_work = max(now - self._last_work - work_s, 0), now
        self._worked_s = max(self._worked_s - idle_s, 0) + work_s
        if self._worked_s > SLICE_S:
            await asyncio.sleep(min(self._worked_s, LONGEST_REST_S))
        updates = self._updates
        while self._writer.transport.get_write_buffer_size():
            try:
                async with asyncio.timeout(STALLED_S):
                    return await self._writer.drain()
            except TimeoutError:
                if self._updates - updates > STALLED_UPDATES:
                    raise BadClient("it stopped reading") from None
        return None
