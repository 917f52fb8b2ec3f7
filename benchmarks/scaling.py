"""How the spectra's time and memory grow, and what one core can monitor."""

import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from fofb_service.config import load_config
from fofb_service.monitor import Monitor
from fofb_service.stream import Block, Subscription
from fofb_service.stream.codec import Decoder, encode_block

from .common import DIAMOND2, Row, best_times, sized

ADDRESS_SPACE = 2**30
CHILD = """
import re, resource, sys, time
from fofb_service.cli.fofb import main
resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv[1]),) * 2)
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
before, began = peak(), time.process_time()
assert main(sys.argv[2:]) == 0
print(time.process_time() - began, peak() - before)
"""


def spectra_of(folder, samples, channels):
    """Processor seconds and added MB of `fofb spectra`, with its address space capped."""
    path = Path(folder) / "record.npy"
    piece = np.random.default_rng(0).integers(-2000, 2000, (10_000, channels), np.int32)
    with path.open("wb") as file:
        header = {"descr": "<i4", "fortran_order": False, "shape": (samples, channels)}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(samples // len(piece)):
            file.write(piece.data)
    arguments = ["spectra", path, "--rate=10000", "-o", Path(folder) / "out.npz"]
    output = subprocess.check_output([sys.executable, "-c", CHILD, str(ADDRESS_SPACE), *arguments])
    return np.array(output.split()[-2:], float)


def monitored_per_second():
    """Channel-samples, from the stream's bytes to snapshots, for Diamond-II's decimated stream."""
    monitor = Monitor(load_config(DIAMOND2), dict.fromkeys("xy", (252, 432)))
    subscription = Subscription(tuple(range(685)), "TE")
    frames = np.random.default_rng(0).integers(-2000, 2000, (100, 685, 2), np.int32)
    decoder, numbers = Decoder(subscription), itertools.count()

    def ten_seconds():
        for number in itertools.islice(numbers, 1000):
            frames[:, 0, 0] = 10 * (100 * number + np.arange(100))
            sent = Block(frames, 0, round(time.time() * 1e6), 10_000)
            for block in decoder.feed(encode_block(subscription, sent, first=number == 0)):
                for run in monitor.client.continuity.split(block):
                    for plane in monitor.planes.values():
                        plane.feed(run)

    ten_seconds()  # which fills the average
    (seconds,) = best_times(ten_seconds, rounds=2)
    assert monitor.planes["y"].snapshot.spectra.frames == 105_000
    return 1368 * 100_000 / seconds


def scaling():
    with tempfile.TemporaryDirectory() as folder:
        samples = sized(500_000, 10_000)
        base = spectra_of(folder, samples, 69)
        grown = {
            "channels": spectra_of(folder, samples, 690),
            "length": spectra_of(folder, 10 * samples, 69),
        }

    def cost(seconds, megabytes):
        return f"{seconds:.1f} s, {megabytes:.0f} MB"

    rows = [
        Row(
            f"`fofb spectra` at 10 × the {what} (1.4 GB, in 1 GiB of address space)",
            cost(*each),
            cost(*base),
            "{:.1f} × time, {:.1f} × memory".format(*each / base),
        )
        for what, each in grown.items()
    ]
    return [
        *rows,
        Row(
            "Channel-samples a second that one core monitors",
            f"{monitored_per_second() / 1e6:.0f} million",
        ),
    ]
