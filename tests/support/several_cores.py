"""Firmware for several cores, which take turns in this thread, so that any can be held up."""

import ctypes
from collections import Counter

import numpy as np

from fofb_service.dsp.native import LIBRARY

CLOCK = ctypes.CFUNCTYPE(ctypes.c_uint32)
ROWS = ctypes.POINTER(ctypes.c_int32)
RUN = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ROWS, ROWS, ctypes.c_uint32)


class SeveralCores:
    """It takes over a plane of a `LocalDsp`, at the start of a block.

    The cores are "control" and the lanes' numbers. The control core looks for work before each
    sample. An output that no lane writes keeps its value, as in the firmware's frame.
    """

    def __init__(self, dsp, plane):
        self.control = dsp._runtimes[plane]
        joined = (LIBRARY.fofb_join(memory.ctypes.data) for memory in dsp._memory[2:])
        self.lanes = [lane for lane in joined if lane]
        self._stalls, self._missed, self.inhibited = Counter(), Counter(), False
        self.samples, self._frame = 0, np.zeros(dsp.shapes[plane][1], np.int32)

    def stall(self, core, samples):
        """The core does nothing for so many samples. A lane then reports the frames it missed."""
        self._stalls[core] = samples

    def _is_stalled(self, core):
        stalled = self._stalls[core] > 0
        self._stalls[core] -= stalled
        return stalled

    def sample(self, bpm_nm):
        self.samples += 1
        if not self._is_stalled("control"):
            LIBRARY.fofb_inhibit(self.control, self.inhibited)
            LIBRARY.fofb_run_control(self.control)
        for number, lane in enumerate(self.lanes):
            if self._is_stalled(number):
                self._missed[number] += 1
                continue
            if missed := self._missed.pop(number, 0):
                LIBRARY.fofb_miss_lane_frames(lane, missed)
            LIBRARY.fofb_run_lane(lane, bpm_nm.ctypes.data, self._frame.ctypes.data, self.inhibited)
        return self._frame.copy()

    def run(self, bpm_nm):
        return np.array([self.sample(row) for row in bpm_nm]).reshape(-1, len(self._frame))


def divert_samples(dsp, plane, run):
    """Have `run`, from rows of readings to rows of outputs, stand in for a plane's `fofb_run`."""
    bpms, correctors = dsp.shapes[plane]

    def bind(_, bpm_nm, out_ua):
        return lambda start, stop: np.copyto(out_ua[start:stop], run(bpm_nm[start:stop]))

    @RUN
    def called_from_c(_, bpm_nm, out_ua, samples):
        outputs = np.ctypeslib.as_array(out_ua, (samples, correctors))
        outputs[:] = run(np.ctypeslib.as_array(bpm_nm, (samples, bpms)))

    dsp.bind, dsp.entry = bind, lambda _: (ctypes.cast(called_from_c, ctypes.c_void_p).value, 0)


class Clock:
    """A clock by which each piece of work takes `ticks`. It starts just short of its wrap."""

    def __init__(self, ticks):
        self.ticks, self._now, self.read = ticks, 2**32 - 5000, CLOCK(self._read)

    def _read(self):
        self._now = (self._now + self.ticks) % 2**32
        return self._now
