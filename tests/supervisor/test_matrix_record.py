from contextlib import closing
from types import SimpleNamespace

import pytest

from fofb_service.dsp import LoopState, TripCause
from fofb_service.store import AsyncStore
from fofb_service.supervisor.context import PlaneContext
from fofb_service.supervisor.gains.matrix_record import MatrixRecord

MACHINE = SimpleNamespace(matrix_id="a", origin="a.mat")
OPEN, CLOSED, TRIPPED = LoopState.OPEN, LoopState.CLOSED, LoopState.TRIPPED


@pytest.mark.parametrize(
    ("history", "blamed"),
    [
        ([(0, CLOSED), (59, TRIPPED)], True),
        ([(0, CLOSED), (61, TRIPPED)], False),
        ([(0, OPEN), (900, OPEN), (901, CLOSED), (950, TRIPPED)], True),
        ([(0, OPEN), (900, TRIPPED)], True),
        ([(0, TRIPPED), (5, OPEN), (6, CLOSED), (70, TRIPPED)], False),
    ],
)
@pytest.mark.parametrize("first_sample", [100, 2**32 - 100])
@pytest.mark.parametrize("cause", [TripCause.BPM, TripCause.FROZEN])
async def test_a_trip_is_blamed_on_a_matrix_in_its_first_minute_unless_a_bpm_failed(
    tmp_path, history, blamed, first_sample, cause
):
    """The IOC restarts between any two looks at the DSP."""
    dsp, config = SimpleNamespace(), SimpleNamespace(sample_rate_hz=1e4)
    for seconds, state in history:
        with closing(AsyncStore(tmp_path)) as store:
            plane = PlaneContext(
                config, "y", MACHINE, dsp, None, None, SimpleNamespace(store=store)
            )
            sample = (first_sample + seconds * 10_000) % 2**32
            trip = SimpleNamespace(sample=sample - 1, cause=cause) if state is TRIPPED else None
            dsp.status = SimpleNamespace(boot=1, sample=sample, state=state, trip=trip)
            record = MatrixRecord(plane)
            await store.recall()
            if seconds == 0:
                record.loaded(MACHINE, dsp.status)
            record.observe()
            await store.catch_up()
    assert bool(record.setback(MACHINE)) == (blamed and cause is TripCause.BPM)
