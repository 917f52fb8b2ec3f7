"""The C runtime inside this process, for the emulator and for `fofb replay`."""

import ctypes
import mmap
import secrets
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..arrays import Int32s, Words
from ..config import PLANES, Plane
from .bank import Bank
from .driver import PlanePort
from .link import MemoryLink
from .native import LAYOUT as L
from .native import LIBRARY
from .protection import Guards
from .room import Room

REPLAY_RATE_HZ = 10_000
"""The sample rate that a replay's runtime is given. No output depends on it while the guards are
off. It only says how often the runtime renews its means, which at a rate of 1 would be in every
sample."""


class LocalDsp:
    """A DSP in this process, which formats a window and runs each plane's runtime on it when asked.

    `shapes` gives each plane's BPM and corrector counts. `allocate` provides the window's words;
    by default they are private to the process. `library` may be another build of the runtime.
    A plane without an entry in `rooms` starts as released firmware does, with one rate.
    """

    def __init__(
        self,
        shapes: Mapping[Plane, tuple[int, int]],
        rate_hz: float,
        allocate: Callable[[int], Words] = lambda count: np.zeros(count, np.uint32),
        library: ctypes.CDLL = LIBRARY,
        rooms: Mapping[Plane, Room] | None = None,
    ) -> None:
        self.shapes, self._library = shapes, library
        sizes = np.array([shapes.get(plane, (0, 0)) for plane in PLANES], np.uint32)
        self.window = allocate(library.fofb_window_words(sizes.ctypes.data))
        library.fofb_format_window(self.window.ctypes.data, sizes.ctypes.data, round(rate_hz))
        self._memory: list[NDArray[np.uint8]] = []
        boot = secrets.randbelow(2**32 - 1) + 1
        self._runtimes = {}
        for plane, shape in shapes.items():
            index, window = PLANES.index(plane), self.window.ctypes.data
            if room := (rooms or {}).get(plane):
                setup = room.setup(sizes.ravel().tolist(), rate_hz, index)
                self._runtimes[plane] = self._start_planned(setup, room, boot)
            else:
                memory = self._allocate(library.fofb_memory_bytes(*shape))
                self._runtimes[plane] = library.fofb_start(memory, window, index, boot)

    def _allocate(self, count: int) -> int:
        """Allocate `count` bytes, and return their address.

        A mapping is zeroed and aligned, as the runtime needs.
        """
        self._memory.append(np.frombuffer(mmap.mmap(-1, max(count, 1)), np.uint8))
        return self._memory[-1].ctypes.data

    def _start_planned(self, setup: Words, room: Room, boot: int) -> int:
        library, plan = self._library, room.words
        sizes = setup.ctypes.data, plan.ctypes.data if room.planned else None
        counts = [library.fofb_control_bytes(*sizes), library.fofb_shared_bytes(*sizes)]
        counts += [library.fofb_lane_bytes(*sizes)] * L.MAX_LANES
        memory = np.array([self._allocate(count) for count in counts], np.uintp)
        return int(
            library.fofb_start_planned(memory.ctypes.data, self.window.ctypes.data, *sizes, boot)
        )

    def bind(self, plane: Plane, bpm_nm: Int32s, out_ua: Int32s) -> Callable[[int, int], None]:
        """Return a function that runs rows `start` to `stop` of these samples x devices arrays."""
        for array, width in zip((bpm_nm, out_ua), self.shapes[plane], strict=True):
            if array.shape != (len(bpm_nm), width) or array.dtype != np.int32:
                raise ValueError(f"expected int32 rows of {width}, not {array.dtype} {array.shape}")
            if not array.flags.c_contiguous:
                raise ValueError("expected contiguous rows")
        bpms, outputs = bpm_nm.ctypes.data, out_ua.ctypes.data

        def run(start: int, stop: int) -> None:
            if not 0 <= start <= stop <= len(bpm_nm):
                raise IndexError(f"rows {start} to {stop} of {len(bpm_nm)}")
            self._library.fofb_run(
                self._runtimes[plane],
                bpms + start * bpm_nm.strides[0],
                outputs + start * out_ua.strides[0],
                stop - start,
            )

        return run

    def entry(self, plane: Plane) -> tuple[int, int]:
        """Return the addresses of `fofb_run` and of the plane's runtime, for a caller in C."""
        return ctypes.c_void_p.from_buffer(self._library.fofb_run).value or 0, self._runtimes[plane]

    def run(self, plane: Plane, bpm_nm: Int32s) -> Int32s:
        """Run the loop on samples x BPMs in nm, and return samples x correctors in µA."""
        out_ua = np.empty((len(bpm_nm), self.shapes[plane][1]), np.int32)
        self.bind(plane, np.ascontiguousarray(bpm_nm), out_ua)(0, len(bpm_nm))
        return out_ua

    def inhibit(self, plane: Plane, on: bool) -> None:
        """Set or clear the inhibit, as the firmware would when the enable line falls or rises."""
        self._library.fofb_inhibit(self._runtimes[plane], on)

    def port(self, plane: Plane, pause: Callable[[], object] | None = None) -> PlanePort:
        """Return a port to a plane's runtime.

        While it waits for an answer, it calls `pause`, or else feeds the runtime zeros.
        """
        zeros = np.zeros((64, self.shapes[plane][0]), np.int32)
        return PlanePort(MemoryLink(self.window), plane, pause or partial(self.run, plane, zeros))


def replay(bank: Bank) -> Callable[[Int32s], Int32s]:
    """Return a function that runs a fresh runtime, closed without a ramp or a watchdog.

    The function takes samples x BPMs in nm, and returns samples x correctors in µA.
    """
    protection = replace(bank.protection, trip_samples=0, ramp_samples=0, guards=Guards())
    shape = len(bank.reference_nm), len(protection.corrector_limit_ua)
    dsp = LocalDsp({"x": shape}, REPLAY_RATE_HZ, rooms={"x": Room.for_gains(bank.gains)})
    port = dsp.port("x")
    port.load(Bank(bank.gains, np.zeros_like(bank.reference_nm), protection))
    port.command("close")
    return lambda bpm_nm: dsp.run("x", bpm_nm)
