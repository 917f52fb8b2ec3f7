import asyncio
import timeit
from contextlib import closing

import pytest

from fofb_service.config.service import CommandsConfig
from fofb_service.errors import FofbError, OverdueError
from fofb_service.supervisor.command_queue import CommandQueue
from fofb_service.supervisor.compute_process import ComputeProcess


async def test_a_waiting_command_expires_unless_it_is_patient():
    queue, ran = CommandQueue(wait_s=0.05), []

    async def command(name, patient=False):
        async with queue.slot(patient), queue.slot():
            ran.append(name)

    async with queue.slot():
        scheduled = asyncio.ensure_future(command("scheduled", patient=True))
        with pytest.raises(FofbError, match="is dropped"):
            await asyncio.ensure_future(command("typed"))
    await scheduled
    await command("later")
    assert ran == ["scheduled", "later"]


async def test_a_computation_that_never_ends_is_stopped_with_the_one_behind_it():
    with closing(ComputeProcess(CommandsConfig(compute_s=1.0))) as process:
        endless, behind = await asyncio.gather(
            process.run(timeit.timeit, "while True: pass"),
            process.run(abs, -1),
            return_exceptions=True,
        )
    assert isinstance(endless, OverdueError) and "took over 1 s" in process.fault
    assert isinstance(behind, OverdueError) and "behind the other plane" in str(behind)
