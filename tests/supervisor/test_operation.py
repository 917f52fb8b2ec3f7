"""An operation's verdict, its turn at a resource, and its cancelling."""

import asyncio
from concurrent.futures import Future

import pytest

from fofb_service.dsp import OfflineError, UndecidedError
from fofb_service.errors import FofbError, OverdueError
from fofb_service.supervisor import Client, Operation, Verdict
from fofb_service.supervisor.operation import Resource


def start(work, **options):
    operation = Operation("TEST", Client("test"), **options)
    return operation, asyncio.ensure_future(operation.perform(work))


async def raising(error):
    raise error


def holder_of(resource, until):
    async def work(operation):
        async with operation.holding(resource), operation.holding(resource):
            await until
        return "held"

    return work


@pytest.mark.parametrize("error", [FofbError("no"), OfflineError("no"), ZeroDivisionError("no")])
@pytest.mark.parametrize(("acts", "verdict"), [(False, Verdict.REFUSED), (True, Verdict.FAILED)])
async def test_the_verdict_does_not_depend_on_the_kind_of_error(error, acts, verdict):
    async def work(operation):
        if acts:
            await operation.act("the request", asyncio.sleep(0))
        raise error

    outcome = await start(work)[1]
    assert outcome.verdict is verdict and "no" in outcome.words
    assert ("the request had taken effect" in outcome.words) == acts


@pytest.mark.parametrize("took_effect", [False, True])
async def test_an_undecided_one_lets_others_run_and_goes_on_when_the_answer_comes(took_effect):
    queue, answer, books = Resource(), Future(), []

    async def work(operation):
        async with operation.holding(queue):
            await operation.act("the load", raising(UndecidedError("the link is down", answer)))
            books.append("kept")
        return "loaded"

    operation, last = start(work)
    assert (await operation.first_outcome).verdict is Verdict.UNDECIDED
    assert (await start(holder_of(queue, asyncio.sleep(0)))[1]).ok and not books
    answer.set_result(took_effect)
    assert (await last).verdict is (Verdict.DONE if took_effect else Verdict.REFUSED)
    assert books == ["kept"] * took_effect and not queue.lock.locked()


async def test_a_waiting_one_expires_unless_it_is_patient_and_stops_when_cancelled():
    queue, gate = Resource(wait_s=0.05), asyncio.Future()
    _, first = start(holder_of(queue, gate))
    _, scheduled = start(holder_of(queue, gate), patient=True)
    close, overtaken = start(holder_of(queue, gate), patient=True)
    assert "is dropped" in (await start(holder_of(queue, gate))[1]).words
    close.cancel("overtaken by Open")
    assert ((await overtaken).verdict, (await overtaken).words) == ("refused", "overtaken by Open")
    gate.set_result(None)
    assert (await first).ok and (await scheduled).ok


async def test_what_waited_behind_stuck_work_is_dropped_and_a_taken_resource_refuses():
    queue, alone, gate = Resource(), Resource(taken="it is under way"), asyncio.Future()
    lasts = [start(holder_of(resource, gate))[1] for resource in (queue, queue, alone, alone)]
    assert (await lasts[3]).words == "it is under way"
    gate.set_exception(OverdueError("it hung"))
    outcomes = await asyncio.gather(*lasts)
    assert "the work ahead of it was stuck" in outcomes[1].words
