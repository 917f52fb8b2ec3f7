"""Runs an IOC until it is told to stop."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from typing import Any

from fofb_service.config import Config
from fofb_service.errors import FofbError
from fofb_service.machine import load_machines
from fofb_service.supervisor import Monitoring, Supervisor

from .channel_access import serve_channel_access
from .gains_history import follow_history
from .health import Health, notify_systemd
from .permit import follow_permit
from .records import Records
from .table import Scope

log = logging.getLogger(__name__)

Work = Coroutine[Any, Any, None]
Server = Callable[[Records], Work]


def import_pva_server() -> Server:
    """Return the pvAccess server. Call this before any thread starts.

    p4p imports setuptools, which puts a finder at the head of `sys.meta_path` and takes it out
    again. A thread that is going through that list meanwhile skips a finder, and fails to import
    even a module of the standard library.
    """
    from .pv_access import serve_pv_access

    return serve_pv_access


def run_until_signal(work: Work) -> None:
    """Run `work` until it ends, or until SIGINT or SIGTERM cancels it, which is a clean exit."""

    async def main() -> None:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, _cancel_once, task)
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    # Clients wait for the event loop, which otherwise waits 5 ms at a time for a busy thread.
    sys.setswitchinterval(0.0005)
    asyncio.run(main())


def _cancel_once(task: asyncio.Task[None]) -> None:
    if not task.cancelling():
        notify_systemd("STOPPING=1")
        task.cancel()


async def serve_control(
    config: Config,
    pva: Server | None,
    prepare: Callable[[Supervisor], Awaitable[None]] | None = None,
    on_ready: Callable[[Records], Work] | None = None,
) -> None:
    """Run the whole service. `prepare` runs before any client can connect."""
    async with Supervisor.start(config) as supervisor:
        if prepare:
            await prepare(supervisor)
        records = Records(Scope(supervisor.monitoring, Health(), supervisor))
        keep_running = supervisor.monitoring.tasks.keep_running
        history = partial(follow_history, supervisor, records.scope.histories)
        work: list[Callable[[], Work]] = [supervisor.run]
        work.append(lambda: keep_running("the reading of HISTORY", history))
        if permit := config.permit:
            client = partial(follow_permit, permit, supervisor.permit.report)
            work.append(lambda: keep_running("the reading of the permit", client))
        await _serve(records, work, pva, on_ready)


async def serve_monitor(config: Config, pva: Server | None) -> None:
    """Run an IOC that serves only the spectra, with no window and no store."""
    async with Monitoring(config, load_machines(config)) as monitoring:
        await _serve(Records(Scope(monitoring, Health())), [monitoring.run], pva)


async def _serve(
    records: Records,
    work: list[Callable[[], Work]],
    pva: Server | None,
    on_ready: Callable[[Records], Work] | None = None,
) -> None:
    def ready() -> None:
        log.info("serving %d PVs under %s", len(records.by_name), records.config.prefix)
        notify_systemd("READY=1")
        gc.freeze()  # so that later collections, which stall every client, have little to scan
        if on_ready:
            tasks.create_task(on_ready(records))

    try:
        async with asyncio.TaskGroup() as tasks:
            if pva:
                tasks.create_task(pva(records))
            tasks.create_task(serve_channel_access(records, ready))
            tasks.create_task(records.run())
            for start in work:
                tasks.create_task(start())
    except* FofbError as errors:
        raise errors.exceptions[0] from None
