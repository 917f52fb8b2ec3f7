import asyncio
import timeit
from contextlib import closing

from fofb_service.config.service import CommandsConfig
from fofb_service.errors import OverdueError
from fofb_service.supervisor.compute_process import ComputeProcess


async def test_a_computation_that_never_ends_is_stopped_with_the_one_behind_it():
    with closing(ComputeProcess(CommandsConfig(compute_s=1.0))) as process:
        endless, behind = await asyncio.gather(
            process.run(timeit.timeit, "while True: pass"),
            process.run(abs, -1),
            return_exceptions=True,
        )
    assert isinstance(endless, OverdueError) and "took over 1 s" in process.fault
    assert isinstance(behind, OverdueError) and "behind the other plane" in str(behind)
