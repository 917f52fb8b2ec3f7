"""Claims the links and loads each plane's machine, which the service needs to make its planes."""

import asyncio
import logging
from contextlib import suppress
from functools import partial

from ..config import Config, Plane
from ..dsp import WindowTakenError
from ..dsp.link import MappedLink
from ..errors import FofbError
from ..machine import RingPlane, load_machine
from .card import WAIT_POLL_S, PolledLink
from .context import Facilities

log = logging.getLogger(__name__)

FIRST_POLLS = 25
"""The most polls that the IOC makes before it serves. They are enough to see a sample counter
move."""


async def claim_link(link: PolledLink) -> None:
    """Poll once. Raises if another IOC is known to have the window."""
    await link.refresh()
    # A lock is sure. On a network the other host may only seem to be there.
    if isinstance(link.error, WindowTakenError) and isinstance(link.link, MappedLink):
        raise link.error


async def await_first_status(link: PolledLink) -> None:
    """Poll until the link's planes are online, or it is plain that they are not."""
    for _ in range(FIRST_POLLS):
        await link.refresh()
        if link.error or link.online:
            return
        await asyncio.sleep(WAIT_POLL_S)


async def first_machine(
    config: Config, plane: Plane, shared: Facilities, link: PolledLink
) -> RingPlane:
    """Return the configured machine or, so that no file can keep the IOC down, the last one loaded.

    A file is bad, too, if the DSP's ring has the shape of the last matrix and not the file's.
    """

    async def last_loaded() -> RingPlane | None:
        loads = await shared.store.call(lambda s: s.loads(plane, 1))
        if not loads:
            return None
        return (await shared.store.call(lambda s: s.gated_gains(plane, loads[0].id))).machine

    read = partial(load_machine, plane, config.planes[plane], config.sample_rate_hz)
    reading = asyncio.wrap_future(shared.matrix_disk.submit(partial(read, for_hardware=True)))
    await asyncio.wait([reading], timeout=config.commands.wait_s)
    if not reading.done() and (last := await last_loaded()):
        reading.cancel()
        log.warning("a matrix file does not answer; starting with the matrix that was last loaded")
        return last
    try:
        machine = await reading
    except FofbError as error:
        if (last := await last_loaded()) is None:
            raise
        log.warning("%s; starting with the matrix that was last loaded", error)
        return last
    shape = port.shape if (port := link.polls[plane].port) else machine.shape
    with suppress(FofbError):
        if shape != machine.shape and (last := await last_loaded()) and last.shape == shape:
            log.warning(
                "%s is now %d x %d, unlike the DSP; starting with the matrix that was last loaded",
                *(machine.origin, *machine.shape),
            )
            return last
    for warning in machine.select()[1]:
        log.warning("%s: %s", plane.upper(), warning)
    return machine
