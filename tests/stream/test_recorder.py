import asyncio
import itertools
import threading
from contextlib import contextmanager

import numpy as np
import pytest
from network import free_ports
from rig import until

from fofb_service.config import load_config
from fofb_service.errors import FofbError
from fofb_service.stream import Block, StreamIds, StreamServer
from fofb_service.stream import recorder as module
from fofb_service.stream.recorder import Recorder
from fofb_service.stream.server import BLOCK_FRAMES

SHAPE, IDS = (8, 12), StreamIds.of([(9, 13)], 100)


@pytest.fixture
def config(small_config):
    return load_config(small_config, [f"stream.port={free_ports(1)[0]}"])


@contextmanager
def archiver(config):
    """In y, every id carries 1000 times its frame's number, plus the id."""
    stop, state = threading.Event(), {"sent": 0, "skip": 0}

    def publish():
        while not stop.wait(0.005):
            first = state["sent"] + state["skip"]
            numbers = first + np.arange(BLOCK_FRAMES)[:, None]
            frames = np.zeros((BLOCK_FRAMES, len(IDS.all), 2), np.int32)
            frames[:, :, 1], frames[:, 0] = 1000 * numbers + IDS.all, numbers
            state["sent"] += BLOCK_FRAMES
            server.publish(Block(frames, first, 10**15 + 100 * first, 100 * BLOCK_FRAMES))

    with StreamServer("127.0.0.1", config.stream.port, IDS, 1e4, 10) as server:
        thread = threading.Thread(target=publish)
        thread.start()
        try:
            yield state
        finally:
            stop.set()
            thread.join()


def test_it_gives_one_planes_frames_and_finds_them_by_another_clock(config):
    pieces, offset = [], 2**32 - 3000  # the clock wraps round meanwhile
    with (
        archiver(config) as state,
        Recorder(config, "y", SHAPE, clock=lambda: (state["sent"] + offset) % 2**32) as recorder,
    ):
        recorder.record(100, pieces.append)
        recorder.record(5000, pieces.append)
        frames = np.vstack(pieces)
        first = int(frames[0, 0]) // 1000
        ids = [*range(1, 9), *range(100, 112)]
        assert np.array_equal(frames, 1000 * (first + np.arange(5100))[:, None] + ids)
        recorder.skip_to(recorder.frame_at((first + 6000 + offset) % 2**32))
        recorder.record(1, pieces.append)
    assert pieces[-1][0, 0] // 1000 == first + 6000


def test_a_gap_is_an_error(config):
    with archiver(config) as state, Recorder(config, "y", SHAPE) as recorder:
        recorder.skip_to(300)
        state["skip"] = 1
        with pytest.raises(FofbError, match="has a gap"):
            recorder.skip_to(10**6)


def test_the_backlog_is_bounded(config, monkeypatch):
    monkeypatch.setattr(module, "MAX_BACKLOG_BYTES", 1000 * 4 * sum(SHAPE))
    slow = threading.Event()
    with (
        archiver(config),
        Recorder(config, "y", SHAPE) as recorder,
        pytest.raises(FofbError, match="cannot keep up"),
    ):
        recorder.record(10**6, lambda _: slow.wait(0.05))


def test_without_a_stream_it_says_why_and_can_be_stopped(config, monkeypatch):
    calls = itertools.count()

    def check():
        if next(calls) == 2:
            raise FofbError("stopped")

    with Recorder(config, "y", SHAPE, check=check) as recorder:
        with pytest.raises(FofbError, match="stopped"):
            recorder.skip_to(1)
        monkeypatch.setattr(module, "SILENCE_S", 0.1)
        with pytest.raises(FofbError, match="FA archiver"):
            recorder.skip_to(1)
    bare = config.stream.model_copy(update={"corrector_first_id": None})
    with pytest.raises(FofbError, match="no corrector values"):
        Recorder(config.model_copy(update={"stream": bare}), "y", SHAPE)


async def test_cancelling_ends_its_threads(config):
    with archiver(config):
        recorder = Recorder(config, "y", SHAPE)
        task = asyncio.create_task(recorder.run(lambda r: r.skip_to(10**9)))
        await until(lambda: recorder.position)
        task.cancel()
        await until(lambda: not any("record" in each.name for each in threading.enumerate()))
