"""The Channel Access server: caproto's, with its weak points replaced.

This and channels.py are the only code that relies on caproto's internals.
"""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from caproto import CaprotoError
from caproto.asyncio.server import Context, VirtualCircuit

from fofb_service.errors import FofbError

from .channels import PEER, make_channel
from .records import PAUSE_S, Records

log = logging.getLogger(__name__)

STALLED_UPDATES = 2000
HURRY_UPDATES = 1000  # with this many waiting, nothing else runs, so the queue cannot grow
# Every fourth update of a short queue. A busy scheduler favours a thread that sometimes sleeps.
PAUSE_AT = range(4, 250, 4)


class _Circuit(VirtualCircuit):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # When caproto's bounded queue fills, every client's monitors stop for good.
        self.subscription_queue: asyncio.Queue[object] = asyncio.Queue()

    async def get_from_sub_queue(self, timeout: float | None = None) -> object:
        """Sends what there is, without waiting for a batch.

        caproto waits a fixed time, so all clients' batches fall due together and hold up reads.
        """
        if timeout is not None and self.subscription_queue.empty():
            return None
        return await self.subscription_queue.get()

    async def command_queue_loop(self) -> None:
        PEER.set(self.circuit.address[0])
        await super().command_queue_loop()

    async def _on_disconnect(self) -> None:
        """caproto's waits for the sending task, even from within that task."""
        sender, self._sub_task = self._sub_task, None  # type: ignore[has-type]
        await super()._on_disconnect()
        self.unexpired_updates.clear()  # or they would wait for the garbage collector
        self.subscription_queue = asyncio.Queue()
        if sender is not None and sender is not asyncio.current_task():
            sender.cancel()


class _Dispatcher:
    """Stands in for the queue between channels and circuits.

    caproto looks up an update's monitors when it leaves that queue, so a client that subscribes
    meanwhile gets it twice. It also ignores their masks, which the archive deadband needs.
    """

    def __init__(self, monitors: dict[Any, Any]) -> None:
        self._monitors = monitors
        self.waiting: asyncio.Queue[tuple[Any, ...]] = asyncio.Queue()

    async def put(self, update: Any) -> None:
        specs, metadata, values, events, newcomer = update
        for spec in specs:
            for monitor in [newcomer] if newcomer else self._monitors[spec]:
                if not events or events & monitor.mask:
                    self.waiting.put_nowait((spec, monitor, metadata, values, events))


class _Context(Context):  # type: ignore[misc]
    CircuitClass = _Circuit

    def __init__(self, channels: dict[str, Any]) -> None:
        super().__init__(channels)
        self.subscription_queue = _Dispatcher(self.subscriptions)

    async def subscription_queue_loop(self) -> None:
        """One monitor at a time, so that a read does not wait behind a whole second's spectra."""
        while True:
            spec, monitor, *update = await self.subscription_queue.waiting.get()
            if monitor.circuit.connected:
                await self._subscription_queue_send(spec, monitor, *update)
                waiting = self.subscription_queue.waiting.qsize()
                if waiting < HURRY_UPDATES:
                    await asyncio.sleep(PAUSE_S if waiting in PAUSE_AT else 0)


def _is_news(record: logging.LogRecord) -> bool:
    """A refused put is already reported, and a beacon that no repeater hears is harmless."""
    return not str(record.msg).startswith(("Invalid write request", "Failed to send beacon"))


async def serve_channel_access(records: Records, on_ready: Callable[[], None]) -> None:
    """Serve until cancelled, where the EPICS_CA and EPICS_CAS variables say."""
    for name in ("caproto.circ", "caproto.ctx"):
        logging.getLogger(name).setLevel(logging.ERROR)
        logging.getLogger(name).addFilter(_is_news)
    prefix = records.config.prefix
    context = _Context({prefix + n: make_channel(records, r) for n, r in records.by_name.items()})
    records.scope.health.count_clients = lambda: (
        len(context.circuits),
        sum(len(client.circuit.channels) for client in context.circuits),
    )

    async def started(_: object) -> None:
        on_ready()
        await _drop_stalled_clients(context)

    try:
        await context.run(startup_hook=started)
    except (CaprotoError, OSError) as error:
        raise FofbError(
            f"cannot serve Channel Access on {', '.join(context.interfaces)}: "
            f"{error.__cause__ or error}"
        ) from error


async def _drop_stalled_clients(context: _Context) -> None:
    """A client that has stopped reading would grow its queue without end."""
    suspects: set[_Circuit] = set()
    while True:
        await asyncio.sleep(2)
        behind = {c for c in context.circuits if c.subscription_queue.qsize() > STALLED_UPDATES}
        for client in behind & suspects:
            log.warning("dropped the client at %s:%d: it stopped reading", *client.circuit.address)
            client.client.writer.transport.abort()
        suspects = behind
