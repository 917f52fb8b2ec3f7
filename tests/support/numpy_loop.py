"""The controller of docs/explanations/controller.md in plain NumPy, from its equations alone.

It runs every model at the full rate, and keeps every past value, where the runtime has block-rate
filters and rings. So the two share no trick.
"""

import numpy as np
from scipy.signal import lfilter


class ClippedFilter:
    """q for many channels. Its recursion takes the clipped output."""

    def __init__(self, q, channels, limit):
        self.b, self.a, self.limit = q.b, q.a[1:], limit
        self.inputs, self.outputs = (np.zeros((len(side), channels)) for side in (self.b, self.a))

    def step(self, drive):
        self.inputs = np.vstack([drive, self.inputs[:-1]])
        u = np.clip(self.b @ self.inputs - self.a @ self.outputs, -self.limit, self.limit)
        self.outputs = np.vstack([u, self.outputs[:-1]])
        return u


class Model:
    """g / z for many channels."""

    def __init__(self, g, channels):
        self.b, self.a = np.append(0, g.b), g.a
        self.state = np.zeros((max(len(self.b), len(self.a)) - 1, channels))

    @property
    def now(self):
        """The output in the sample that is about to be run, which its input does not affect."""
        return self.state[0]

    def run(self, rows):
        out, self.state = lfilter(self.b, self.a, rows, axis=0, zi=self.state)
        return out


class NumpyLoop:
    """Takes the orbit in mm, and gives the outputs in A, for the gains' own devices.

    Like the runtime, it starts with a sample in which nothing moves. With two rates that sample
    begins a block, and the slow array takes no step on that block.
    """

    def __init__(self, gains, limits_amps, read_limit_mm):
        self.gains, self.read_limit = gains, read_limit_mm
        self.arrays = [array for array in gains.arrays if len(array.K)]
        self.K = [array.K.astype(np.float32).astype(float) for array in self.arrays]
        self.P = [array.P.astype(np.float32).astype(float) for array in self.arrays]
        self.q = [
            ClippedFilter(array.q, len(array.K), limit)
            for array, limit in zip(self.arrays, limits_amps, strict=False)
        ]
        self.g = [Model(array.g, len(array.K)) for array in self.arrays]
        self.n, self.seen, self.x = 0, [], []
        rows = len(self.K[0])
        self.slow, self.m, self.s = ({} for _ in range(3))
        self.zeros = np.zeros(rows), np.zeros(self.P[0].shape[0]), np.zeros(len(self.K[-1]))

    def step(self, orbit_mm):
        y = np.clip(orbit_mm, -self.read_limit, self.read_limit)
        u = self._one_rate(y) if self.gains.decimation == 1 else self._two_rates(y)
        self.n += 1
        return u

    def _one_rate(self, y):
        e = y + sum(P @ g.now for P, g in zip(self.P, self.g, strict=True))
        outputs = [q.step(K @ e * (self.n > 0)) for q, K in zip(self.q, self.K, strict=True)]
        for g, u in zip(self.g, outputs, strict=True):
            g.run(u[None])
        return np.concatenate(outputs)

    def _two_rates(self, y):
        size, two = self.gains.decimation, len(self.arrays) == 2
        k = self.n // size
        m, s = self.m.get(k, self.zeros[1]), self.s.get(k, self.zeros[2])
        x = self.g[-1].now.copy()
        u = self.q[-1].step((self.K[-1] @ (y + m) + x - s) * (self.n > 0))
        self.g[-1].run(u[None])
        self.seen.append(y)
        self.x.append(x)
        if (self.n + 1) % size == 0:
            y_mean, x_mean = np.mean(self.seen[-size:], axis=0), np.mean(self.x[-size:], axis=0)
            if two and k > 0:
                drive = self.K[0] @ (y_mean + m + self.P[1] @ x_mean)
                self.slow[k + 2] = self.q[0].step(drive)
                held = np.tile(self.slow[k + 2], (size, 1))
                self.m[k + 2] = self.P[0] @ self.g[0].run(held).mean(axis=0)
            elif not two:
                last = self.s.get(k + 1, self.zeros[2])
                share, smoothing = self.gains.leak_share, self.gains.leak_smoothing
                self.s[k + 2] = last + smoothing * (share * x_mean - last)
                self.m[k + 2] = self.P[0] @ self.s[k + 2]
        return np.append(self.slow.get(k, self.zeros[0]), u) if two else u


def made_up_vectors(gains, shape, samples=60):
    """Return random readings of a whole ring in nm, and this loop's outputs for them in µA.

    The readings begin where the runtime's feedback does, after the sample in which nothing moves.
    """
    bpm_nm = np.random.default_rng(0).integers(-30_000, 30_000, (samples, shape[0]), np.int32)
    loop, selection = NumpyLoop(gains, [np.inf] * 2, np.inf), gains.selection
    loop.step(np.zeros(len(selection.bpms)))
    out_ua = np.zeros((samples, shape[1]))
    out_ua[:, selection.correctors] = [1e6 * loop.step(nm[selection.bpms] / 1e6) for nm in bpm_nm]
    assert np.abs(out_ua).max() > 1000
    return bpm_nm, out_ua
