"""A ring in plain NumPy round a private runtime. It shares no code with the emulator."""

import functools
from dataclasses import replace

import numpy as np
from rings import bank_for, designed

from fofb_service.dsp import LocalDsp, Room
from fofb_service.dsp.native import LIBRARY

RATE_HZ = 10_000
BLOCK = 10
"""The correctors take this many samples to act, so a block's beam follows from the block before."""
SHIPPED = {"on_trip": "hold", "on_bad_bpm": "mask", "jump_um": 10, "capture_um": 1000}


@functools.cache
def _design(path, ramp_s, keys):
    config, machine, design = designed(path, **dict(keys))
    return machine, bank_for(config, machine, design, ramp_samples=round(ramp_s * RATE_HZ))


class PlainRing:
    """Plane y of a configuration, with `keys` overridden. It starts open, with gains loaded.

    Its correctors have gain errors of 2 %, and one lag of 600 Hz. Each of the `disturbances` is a
    function from a column of times in s to nm, which adds to the true beam. `spoil`, if set, makes
    the readings from the times, the true beam and the noise, all in nm.
    """

    decimation = 1
    """The `slow_decimation` of every ring that runs today's runtime, unless its keys give one."""

    def __init__(self, path, library=LIBRARY, noise_nm=200, ramp_s=0.0, seed=0, **keys):
        if library is LIBRARY and self.decimation > 1:
            keys = {"slow_decimation": self.decimation} | keys
        self.machine, self.bank = _design(path, ramp_s, tuple(keys.items()))
        self.bpms, (bpms, correctors) = self.bank.gains.selection.bpms, self.machine.shape
        self.rng, self.noise_nm = np.random.default_rng(seed), noise_nm
        self.response = self.machine.response * self.rng.normal(1, 0.02, correctors)
        self.disturbances, self.spoil, self.samples = [], None, 0
        self.true_nm, self.readings_nm = np.zeros(bpms), np.zeros(bpms, np.int32)

        pole, rows = np.exp(-2 * np.pi * 600 / RATE_HZ), np.arange(BLOCK)
        self._lag = np.tril((1 - pole) * pole ** np.subtract.outer(rows, rows))
        self._memory = pole ** (rows[:, None] + 1)
        self._kick_nm = np.zeros((BLOCK, bpms))
        self._in = np.zeros((BLOCK, bpms), np.int32)
        self._out = np.zeros((BLOCK, correctors), np.int32)

        rooms = {"y": Room.of(self.machine)} if library is LIBRARY else None
        self.dsp = LocalDsp({"y": self.machine.shape}, RATE_HZ, library=library, rooms=rooms)
        self.dsp.port("y").load(self.bank)
        self._step = self.dsp.bind("y", self._in, self._out)
        self.port = self.dsp.port("y", lambda: self.run(BLOCK / RATE_HZ))
        self._beam, self._outputs = [], []

    @property
    def now_s(self):
        return self.samples / RATE_HZ

    @property
    def status(self):
        return self.port.status()

    def run(self, seconds):
        for _ in range(round(seconds * RATE_HZ / BLOCK)):
            times = (self.samples + np.arange(BLOCK)[:, None]) / RATE_HZ
            driven = self._lag @ (self._out @ self.response.T)
            self._kick_nm = self._memory * self._kick_nm[-1] - driven
            beam = self._kick_nm + sum(nm(times) for nm in self.disturbances)
            noise = self.noise_nm * self.rng.standard_normal(beam.shape)
            self._in[:] = np.rint(self.spoil(times, beam, noise) if self.spoil else beam + noise)
            self._step(0, BLOCK)
            self.samples += BLOCK
            self.true_nm, self.readings_nm = beam[-1], self._in[-1].copy()
            self._beam.append(beam)
            self._outputs.append(self._out.copy())
        return self

    def command(self, *commands):
        for command in commands:
            self.port.command(command)
        return self

    def steer(self, reference_um, in_bank=False):
        """Send a reference by itself if the firmware takes that, or else in a whole bank."""
        nm = np.rint(1e3 * np.broadcast_to(reference_um, self.true_nm.shape)).astype(np.int32)
        self.bank = replace(self.bank, reference_nm=nm)
        if in_bank or not self.port.can.reference_requests:
            self.port.load(self.bank)
        else:
            self.port.set_reference(nm)
        return self

    def take(self):
        """The true beam in µm at the BPMs in use, and the outputs in µA, since the last call."""
        beam, outputs, self._beam, self._outputs = self._beam, self._outputs, [], []
        return np.vstack(beam)[:, self.bpms] / 1e3, np.vstack(outputs)

    def kick_orbit(self, um, corrector=0):
        """The orbit of one corrector in nm, with this peak."""
        column = self.machine.response[:, corrector]
        return 1e3 * um * column / np.abs(column).max()

    def distort(self, um, corrector=0):
        """Add a lasting orbit."""
        orbit = self.kick_orbit(um, corrector)
        self.disturbances.append(lambda times: orbit)
        return self

    def inject(self, um):
        """Start a ringing of the whole beam at 2.3 kHz, which dies away in 1.5 ms."""
        start, orbit = self.now_s, self.kick_orbit(um, 1)
        self.disturbances.append(
            lambda t: orbit * np.exp((start - t) / 1.5e-3) * np.cos(2 * np.pi * 2300 * (t - start))
        )
        return self

    def stick(self, bpms=slice(None), at_nm=None):
        """From now on these BPMs repeat their last reading, or `at_nm`."""
        stuck = np.zeros(len(self.true_nm), bool)
        stuck[bpms] = True
        value = self.readings_nm if at_nm is None else at_nm
        self.spoil = lambda times, beam, noise: np.where(stuck, value, beam + noise)
        return self
