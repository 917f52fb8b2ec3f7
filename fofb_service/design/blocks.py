"""Work that is done once in each block of N samples, as a response at the full rate.

A signal is averaged over a block, goes through a filter in powers of Z = z^N, and is held
throughout the block after next. Without its aliases, that path is the filter times

    H(ω) = D(ω)² exp(-2jNω),    D(ω) = sin(Nω / 2) / (N sin(ω / 2)),

as the mean and the hold each have the gain D, and their centres are two blocks apart.
"""

import cmath
from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Floats
from ..machine import Filter, Transfer

BLOCKS_LATE = 2
"""A block's result goes out two blocks later, which leaves a whole block to work it out."""


@dataclass(frozen=True, eq=False)
class BlockRate:
    """A filter in powers of z^-N, which runs once in each block."""

    filter: Transfer
    samples: int

    def __call__(self, z: complex) -> complex:
        return self.filter(z**self.samples)

    def over(self, omegas: Floats) -> Complexes:
        return self.filter.over(self.samples * omegas)

    def slope(self, z: complex) -> complex:
        return self.samples * self.filter.slope(z**self.samples)


@dataclass(frozen=True, eq=False)
class MeanAndHold:
    """This transfer function H is the mean over N samples, held throughout the block after next."""

    samples: int

    def __call__(self, z: complex) -> complex:
        return complex(self.over(np.array(cmath.phase(z))))

    def over(self, omegas: Floats) -> Complexes:
        late = np.exp(-1j * BLOCKS_LATE * self.samples * omegas)
        return np.asarray(self._gain(omegas) ** 2 * late)

    def slope(self, z: complex) -> complex:
        # D is the mean of cos(kω) over the samples' distances k from the block's centre.
        omega, offsets = cmath.phase(z), np.arange(self.samples) - (self.samples - 1) / 2
        gain, change = self._gain(np.array(omega)), -np.mean(offsets * np.sin(offsets * omega))
        late = BLOCKS_LATE * self.samples
        return complex(gain * (2 * change - 1j * late * gain) * z**-late)

    def _gain(self, omegas: Floats) -> Floats:
        turns = omegas / (2 * np.pi)
        return np.asarray(np.sinc(self.samples * turns) / np.sinc(turns))


def at_block_rate(q: Filter, samples: int) -> Filter:
    """Return the filter in z^-N that has a first-order q's pole, gain at DC and mean delay.

    The zero is placed for the mean delay, rather than on the magnet's pole, because the fast array
    relies on that delay when it leaves the low frequencies to this one.
    """
    pole, gain = (-float(q.a[1])) ** samples, q(1).real
    delay_blocks = -q.slope(1).imag / gain / samples
    late_share = delay_blocks - pole / (1 - pole)
    return Filter(gain * (1 - pole) * np.array([1 - late_share, late_share]), np.array([1, -pole]))


def block_means(g: Filter, samples: int) -> Filter:
    """Return the filter in powers of z^-N from a block-held input to each block's mean of g / z.

    The model `g` must be a whole delay and one first-order lag, for which this is exact.
    """
    delay, pole = len(g.b), -float(g.a[1])
    blocks = delay // samples + 3  # after these, the response to one block only decays
    steps = 1 - pole ** np.maximum(np.arange(blocks * samples) - delay + 1, 0)
    pulse = np.diff(steps.reshape(blocks, samples).mean(axis=1), prepend=0)
    a = np.array([1, -(pole**samples)])
    return Filter(np.convolve(a, pulse)[:blocks], a)
