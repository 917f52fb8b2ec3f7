"""The C runtime's step: its usual time, its worst, and its memory."""

import ctypes
import functools
import mmap
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from firmware import excitation, gcc, with_lines
from rings import bank_for, designed

from fofb_service.dsp import LocalDsp, LoopState, PlanePort, TripCause, replay
from fofb_service.dsp.link import MemoryLink
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.dsp.native import LIBRARY

from .common import DIAMOND, Row, best_times, paper_sized, sized

GUARDED = {"on_trip": "hold", "on_bad_bpm": "mask", "jump_um": 10, "capture_um": 1000}
SHAPE = 173, 172
SETUP = np.array([*SHAPE, *SHAPE, 10_000, 1, 96, 160], np.uint32)
WARM = 40  # samples that are run, and not judged, before each event


def guarded(*lines_hz, **keys):
    config, machine, design = designed(DIAMOND, overrides=paper_sized(), **GUARDED, **keys)
    bank = bank_for(config, machine, design, ramp_samples=100)
    # The frames here are played again and again, so the guard on stale buffers would trip.
    protection = replace(bank.protection, guards=replace(bank.protection.guards, stale_us=0))
    return replace(bank, gains=with_lines(bank.gains, machine, *lines_hz), protection=protection)


def noise(count):
    """With no ring to answer, only readings that sum to nothing keep the outputs from drifting."""
    half = np.random.default_rng(0).integers(-2000, 2000, (count // 2, SHAPE[0]), np.int32)
    frames = np.stack([half, -half], axis=1).reshape(-1, SHAPE[0])
    return np.ascontiguousarray(frames)


def step():
    plain, lines, count = guarded(), guarded(50, 100), 200
    gains, frames = plain.gains, noise(count)
    matrix = np.vstack([gains.K, gains.P.T])
    vector, out = frames[0, gains.selection.bpms].astype(np.float32), np.empty(320, np.float32)
    # From rest, the first output is K y times each filter's first coefficient.
    expected = (matrix @ vector)[:160] * np.repeat([a.q.b[0] for a in gains.arrays], [96, 64])
    first = replay(plain)(frames[:1])[0, gains.selection.correctors]
    np.testing.assert_allclose(first, expected, atol=0.51)
    ports = []

    def closed(bank):
        dsp = LocalDsp({"y": SHAPE}, 1e4)
        ports.append(dsp.port("y"))
        ports[-1].load(bank)
        ports[-1].command("close")
        run = dsp.bind("y", frames, np.empty((count, SHAPE[1]), np.int32))
        return lambda: run(0, count)

    def sgemv(a, x, y):
        return lambda: [np.dot(a, x, y) for _ in range(count)]

    ours, with_two, by_row, by_column, call = best_times(
        closed(plain),
        closed(lines),
        sgemv(matrix, vector, out),
        sgemv(np.asfortranarray(matrix), vector, out),
        sgemv(matrix[:2, :2].copy(), vector[:2], out[:2]),
        rounds=sized(1000, 3),
    )
    for status in (port.status() for port in ports):
        assert (status.state, status.masked, status.pauses) == (LoopState.CLOSED, {}, 0)

    def row(what, time, blas, most=None):
        cells = (f"{seconds / count * 1e6:.2f} µs" for seconds in (time, blas))
        verdict = (f"at most {most} ×", time <= most * blas) if most else ()
        return Row(what, *cells, f"{time / blas:.2f} ×", *verdict)

    what = "Step at 96 / 96 / 64 with the guards on, against 320 × 96 sgemv in its better layout"
    bare = min(by_row, by_column) - call
    return [
        row(f"{what}, less the cost of a call", ours, bare, 1.6),
        row("The step with two lines, against the same", with_two, bare),
        worst_sample(),
        memory(),
    ]


def private_bytes():
    return LIBRARY.fofb_plane_bytes(SETUP.ctypes.data)


def memory():
    used = private_bytes()
    what = "The runtime's memory for one plane at 96 / 96 / 64"
    return Row(what, f"{used / 1e3:.0f} kB", target="at most 400 kB", met=used <= 400_000)


def code_range():
    """The address and the length of the runtime's instructions."""
    for line in Path("/proc/self/maps").read_text().splitlines():
        if "_libfofb" in line and " r-x" in line:
            start, end = (int(edge, 16) for edge in line.split()[0].split("-"))
            return start, end - start
    raise LookupError("the runtime is not mapped")


class Stopwatch:
    """A runtime whose every sample is timed, and filed under the event that is going on."""

    def __init__(self, timer):
        self._timer, self.seconds, self.event = timer, {}, None
        self._window = window = np.zeros(LIBRARY.fofb_window_words(SETUP.ctypes.data), np.uint32)
        self._memory = np.frombuffer(mmap.mmap(-1, private_bytes()), np.uint8)
        LIBRARY.fofb_start_plane(*(a.ctypes.data for a in (self._memory, window, SETUP)), 1)
        self.port = PlanePort(MemoryLink(window), "y", self._serve)

    def run(self, count, spike_nm=0, ticket=None):
        frames, seconds = noise(16), np.empty(WARM + count)
        spike = np.resize(spike_nm, SHAPE[0]).astype(np.int32)
        ticket = np.zeros(1, np.uint32) if ticket is None else ticket
        arguments = [
            *(self._memory.ctypes.data, len(self._memory), SHAPE[0], len(seconds), WARM),
            *(array.ctypes.data for array in (frames, ticket, spike, seconds)),
        ]
        self._timer(*map(ctypes.c_void_p, arguments))
        self.seconds.setdefault(self.event, []).extend(seconds[WARM:])

    def _serve(self):
        areas = self.port.areas
        for kind, count in [("LOOP", 120), ("LOAD", 1040), ("EXCITE", 400)]:
            ticket = self._window[areas.command.start + getattr(L, f"COMMAND_{kind}_TICKET") :][:1]
            if ticket != areas.status.read(getattr(L, f"STATUS_{kind}_TICKET"), 1):
                ticket -= 1
                self.run(count, ticket=ticket)


def eventful_run(timer, first, retuned, fewer):
    """Each event's samples, in seconds."""
    watch = Stopwatch(timer)
    port, spike = watch.port, 30_000
    wave = excitation(SHAPE, entries=L.MAX_ENTRIES, samples=9000)
    moved = replace(first, reference_nm=first.reference_nm + 10)
    events = {
        "first load": lambda: port.load(first),
        "closing": lambda: port.command("close"),
        "ordinary": lambda: watch.run(600),
        "new gains and lines": lambda: port.load(retuned),
        "new devices": lambda: port.load(fewer),
        "devices back": lambda: port.load(first),
        "holding": lambda: port.command("hold"),
        "resuming": lambda: port.command("close"),
        "masking": lambda: watch.run(200, spike * (np.arange(SHAPE[0]) == 0)),
        "unmasking": lambda: port.command("unmask"),
        "injection": lambda: watch.run(200, spike),
        "exciting": lambda: port.excite(wave, first.protection),
        "a new reference while exciting": lambda: port.load(moved),
        "stopping": lambda: port.command("stop_excitation"),
        "exciting the reference": lambda: port.excite(
            excitation(SHAPE, "reference", samples=9000), first.protection
        ),
        "tripping": lambda: watch.run(200, spike * (np.arange(SHAPE[0]) < 20)),
        "opening": lambda: port.command("open"),
    }
    for watch.event, happen in events.items():
        happen()
    status = port.status()
    assert (status.trip.cause, status.pauses, status.holding) == (TripCause.TOO_MANY, 1, False)
    return watch.seconds


def worst_sample():
    """The same run is made many times, and each sample's least time counts."""
    bpms = ",".join(str(b + 1) for b in guarded().gains.selection.bpms[1:])
    banks = guarded(50, 100), guarded(60, 120, mu=3), guarded(50, 100, bpms=f'"{bpms}"')
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("time_samples.c")
        gcc("-O2", "-shared", "-fPIC", source, "-o", f"{folder}/timer.so")
        library = ctypes.CDLL(f"{folder}/timer.so")
    other = LocalDsp({"y": SHAPE}, 1e4)
    other.port("y").load(banks[0])
    other.port("y").command("close")
    fixed = map(ctypes.c_void_p, (*code_range(), other._runtimes["y"]))
    timer = functools.partial(library.time_samples, LIBRARY.fofb_run, *fixed)
    runs = [eventful_run(timer, *banks) for _ in range(sized(100, 1))]
    least = {event: np.min([run[event] for run in runs], axis=0) for event in runs[0]}
    event = max(least, key=lambda name: least[name].max())
    worst, usual = least[event].max(), np.median(least["ordinary"])
    return Row(
        f"The worst sample of an eventful run ({event}), against an ordinary one",
        *(f"{seconds * 1e6:.2f} µs" for seconds in (worst, usual)),
        f"{worst / usual:.2f} ×",
    )
