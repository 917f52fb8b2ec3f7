"""`fofb emulate`: both planes in real time, behind their windows and an FA server."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import count

import numpy as np

from ..arrays import Int32s
from ..config import PLANES, Config, Plane
from ..counters import wrapped
from ..dsp import LocalDsp, Room
from ..machine import load_machines
from ..stream import Block, StreamIds, StreamServer
from ..stream.server import BLOCK_FRAMES
from .kernel import fill_pairs
from .recording import recorded_motion
from .rehearsals import Rehearsals
from .simulation import PlaneEmulator
from .truth import seeded, true_machine
from .windows import served_window

log = logging.getLogger(__name__)

DEFAULT_DECIMATION = 10
LATE_S = 1.0  # further behind than this, the emulator says so and gives up catching up


def emulate(config: Config, stop: threading.Event) -> None:
    """Run until `stop` is set. On a slow host the beam's time slows; no frame is dropped."""
    config = seeded(config)
    machines = load_machines(config)
    truths = {plane: true_machine(config, plane, model) for plane, model in machines.items()}
    recordings = {plane: recorded_motion(config, plane, model) for plane, model in machines.items()}
    shapes = {plane: machine.shape for plane, machine in machines.items()}
    rooms = {plane: Room.of(machine) for plane, machine in machines.items()}
    stream, rate_hz = config.stream, config.sample_rate_hz
    ids = StreamIds.of(shapes.values(), stream.corrector_first_id)
    decimation = stream.decimation if stream.decimation > 1 else DEFAULT_DECIMATION
    with ExitStack() as stack:
        places = config.dsp.windows(machines)
        allocators = {place: stack.enter_context(served_window(place)) for place in places}
        server = stack.enter_context(
            StreamServer(stream.host, stream.port, ids, rate_hz, decimation, list(machines))
        )
        planes = {}
        for place, names in places.items():
            own = {name: shapes[name] for name in names}
            dsp = LocalDsp(own, rate_hz, allocators[place], rooms=rooms)
            for name in names:
                planes[name] = PlaneEmulator(
                    dsp,
                    name,
                    truths[name],
                    config.emulator,
                    machines[name],
                    recording=recordings[name],
                )
        rehearsals = stack.enter_context(closing(Rehearsals(stream.port, planes, machines)))
        windows = " and ".join(str(place.window) for place in places)
        log.info(
            "emulating at %g Hz: window %s, stream on %s:%d, seed %d",
            *(rate_hz, windows, stream.host, stream.port, config.emulator.seed),
        )
        period_s = BLOCK_FRAMES / rate_hz
        for number, start in enumerate(_paced(period_s, stop)):
            rehearsals.serve()
            counter = wrapped(number * BLOCK_FRAMES)
            frames = next_frames(planes, ids, counter)
            server.publish(Block(frames, counter, round(start * 1e6), round(period_s * 1e6)))


def next_frames(planes: dict[Plane, PlaneEmulator], ids: StreamIds, counter: int) -> Int32s:
    """Return the next block of the stream, as frames x `ids.all` x 2."""
    first_corrector = 1 + len(ids.bpms)
    frames = np.empty((BLOCK_FRAMES, first_corrector + len(ids.correctors), 2), np.int32)
    frames[:, 0] = (counter + np.arange(BLOCK_FRAMES)).astype(np.int32)[:, None]
    bpm_nm, out_ua = {}, {}
    for plane, simulation in planes.items():
        bpm_nm[plane], out_ua[plane] = simulation.run(BLOCK_FRAMES)
    fill_pairs(frames[:, 1:first_corrector], *map(bpm_nm.get, PLANES))
    if ids.correctors:
        fill_pairs(frames[:, first_corrector:], *map(out_ua.get, PLANES))
    return frames


def _paced(period_s: float, stop: threading.Event) -> Iterator[float]:
    """Yield each period's Unix start time once the period is over."""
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
