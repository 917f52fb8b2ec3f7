"""`fofb emulate`: both planes in real time, behind a window file and an FA server."""

import fcntl
import logging
import os
import struct
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count

import numpy as np

from ..arrays import Int32s, Words
from ..config import PLANES, Config, Plane
from ..config.protection import DspConfig
from ..dsp import LocalDsp
from ..dsp.native import LAYOUT
from ..dsp.window import map_words
from ..errors import FofbError
from ..machine import load_machines
from ..stream import Block, StreamIds, StreamServer
from ..stream.server import BLOCK_FRAMES
from .simulation import Simulation
from .truth import seeded, true_machine

log = logging.getLogger(__name__)

DEFAULT_DECIMATION = 10
LATE_S = 1.0  # further behind than this, the emulator says so and gives up catching up


def emulate(config: Config, stop: threading.Event) -> None:
    """Run until `stop` is set. On a slow host the beam's time slows; no frame is dropped."""
    config = seeded(config)
    machines = load_machines(config)
    truths = {plane: true_machine(config, plane, model) for plane, model in machines.items()}
    shapes = {plane: machine.shape for plane, machine in machines.items()}
    stream, rate_hz = config.stream, config.sample_rate_hz
    ids = StreamIds.of(shapes.values(), stream.corrector_first_id)
    decimation = stream.decimation if stream.decimation > 1 else DEFAULT_DECIMATION
    with ExitStack() as stack:
        allocate = stack.enter_context(_window_file(config.dsp))
        server = stack.enter_context(
            StreamServer(stream.host, stream.port, ids, rate_hz, decimation)
        )
        dsp = LocalDsp(shapes, rate_hz, allocate)
        planes = {
            plane: Simulation(dsp, plane, truths[plane], config.emulator, model)
            for plane, model in machines.items()
        }
        log.info(
            "emulating at %g Hz: window %s, stream on %s:%d, seed %d",
            *(rate_hz, config.dsp.window, stream.host, stream.port, config.emulator.seed),
        )
        period_s = BLOCK_FRAMES / rate_hz
        for number, start in enumerate(_paced(period_s, stop)):
            counter = number * BLOCK_FRAMES % 2**32
            frames = next_frames(planes, ids, counter)
            server.publish(Block(frames, counter, round(start * 1e6), round(period_s * 1e6)))


def next_frames(planes: dict[Plane, Simulation], ids: StreamIds, counter: int) -> Int32s:
    """The next block of the stream, as frames x `ids.all` x 2."""
    first_corrector = 1 + len(ids.bpms)
    frames = np.zeros((BLOCK_FRAMES, first_corrector + len(ids.correctors), 2), np.int32)
    frames[:, 0] = (counter + np.arange(BLOCK_FRAMES)).astype(np.int32)[:, None]
    for plane, simulation in planes.items():
        bpm_nm, out_ua = simulation.run(BLOCK_FRAMES)
        word = frames[:, :, PLANES.index(plane)]
        word[:, 1 : 1 + bpm_nm.shape[1]] = bpm_nm
        if ids.correctors:
            word[:, first_corrector : first_corrector + out_ua.shape[1]] = out_ua
    return frames


def _paced(period_s: float, stop: threading.Event) -> Iterator[float]:
    """Yields each period's Unix start time once the period is over."""
    began = since = time.monotonic()
    done_since, warned = 0, -np.inf
    for done in count():
        now = time.monotonic()
        late_s = now - (began + (done + 1) * period_s)
        if late_s > LATE_S:
            began += late_s
            if now - warned > 10:
                speed = (done - done_since) * period_s / (now - since)
                log.warning(
                    "this host is too slow: the emulator is running at %.0f %% of real time "
                    "(no frame is dropped)",
                    100 * speed,
                )
                since, done_since, warned = now, done, now
        elif late_s < 0:
            since, done_since = now, done
        if stop.wait(max(-late_s, 0)):
            return
        yield time.time() - time.monotonic() + began + done * period_s


@contextmanager
def _window_file(dsp: DspConfig) -> Iterator[Callable[[int], Words]]:
    """Claims a plain file for the window. It never shrinks, as an IOC may have it mapped."""
    path, offsets = dsp.window, (dsp.map_offset, dsp.window_offset)
    if path.resolve().parts[1:2] == ("sys",) or (path.exists() and not path.is_file()):
        raise FofbError(f"dsp.window ({path}) is not a plain file; the emulator will not touch it")

    def allocate(words: int) -> Words:
        os.posix_fallocate(descriptor, sum(offsets), 4 * words)
        return map_words(descriptor, words, *offsets)

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o660)
        with os.fdopen(descriptor, "r+b", buffering=0) as file:
            try:  # independent of the IOC's flock
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                raise FofbError(f"another emulator is using the window {path}") from None
            for start in (os.pread(descriptor, 4096, at) for at in (sum(offsets), 0)):
                if start.startswith(struct.pack("<I", LAYOUT.MAGIC)):
                    break
                if start.strip(b"\0"):
                    raise FofbError(f"dsp.window ({path}) holds other data; it is left as it is")
            yield allocate
    except OSError as error:
        raise FofbError(
            f"cannot make the window {path}: {error.strerror}; see dsp.window"
        ) from error
