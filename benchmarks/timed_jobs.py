"""Jobs that a released version runs as well as this one: python timed_jobs.py JOB CONFIG COUNT

Each prints its processor time for one sample, in seconds. They use only what is alike in the
versions that they are run on, and import it from whichever is first on the path.
"""

import contextlib
import inspect
import io
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from rings import bank_for

from fofb_service import dsp
from fofb_service.cli.gains import design_plane
from fofb_service.config import load_config

ROUNDS = 3


def least_time(job):
    def once():
        began = time.process_time()
        job()
        return time.process_time() - began

    return min(once() for _ in range(ROUNDS))


def emulate(path, blocks):
    """Plane x with its loop closed, up to the stream's decimated frames."""
    from fofb_service.emulator import PlaneEmulator, true_machine
    from fofb_service.emulator.process import next_frames
    from fofb_service.stream import Block, StreamIds
    from fofb_service.stream.decimate import Decimator
    from fofb_service.stream.server import BLOCK_FRAMES

    config = load_config(path)
    rate_hz, (machine, design) = config.sample_rate_hz, design_plane(config, "x")
    rooms = {"rooms": {"x": dsp.Room.of(machine)}} if hasattr(dsp, "Room") else {}
    card = dsp.LocalDsp({"x": machine.shape}, rate_hz, **rooms)
    card.port("x").load(bank_for(config, machine, design, "x"))
    card.port("x").post("close")
    true = true_machine(config, "x", machine)
    planes = {"x": PlaneEmulator(card, "x", true, config.emulator, machine)}
    ids = StreamIds.of([machine.shape], config.stream.corrector_first_id)
    carried = {"planes": ["x"]} if "planes" in inspect.signature(Decimator).parameters else {}
    decimator = Decimator(config.stream.decimation, rate_hz, **carried)

    def play():
        for _ in range(blocks):
            decimator.feed(Block(next_frames(planes, ids, 0), 0, 0, 0))

    seconds = least_time(play)
    assert card.port("x").status().state is dsp.LoopState.CLOSED
    return seconds / (blocks * BLOCK_FRAMES)


def replay(path, samples):
    """The whole command on a file of int32, less the same on one sample, which is its start."""
    from fofb_service.cli.fofb import main

    def command(frames):
        with contextlib.redirect_stdout(io.StringIO()):
            arguments = "replay", path, frames, "--plane", "x", "-o", path.with_name("outputs.npy")
            assert main(list(map(str, arguments))) == 0

    bpms, seconds = design_plane(load_config(path), "x")[0].shape[0], []
    for count in (1, 1 + samples):
        frames = np.random.default_rng(1).integers(-1000, 1000, (count, bpms), np.int32)
        np.save(path.with_name("frames.npy"), frames)
        seconds.append(least_time(partial(command, path.with_name("frames.npy"))))
    return (seconds[1] - seconds[0]) / samples


if __name__ == "__main__":
    job, config, count = sys.argv[1:]
    print({"emulate": emulate, "replay": replay}[job](Path(config), int(count)))
