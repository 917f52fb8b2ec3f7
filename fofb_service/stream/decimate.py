"""The low-pass filter behind the decimated subscription."""

from collections.abc import Collection

import numpy as np

from ..arrays import Floats, Int32s
from ..config import PLANES, Plane
from ..counters import wrapped
from .codec import Block

BLOCK_FRAMES = 100
_GROUP = 10  # outputs for each matrix product


def lowpass(factor: int) -> Floats:
    """A Kaiser-window filter: flat to 0.4 of the output rate, and 80 dB down from 0.6 of it."""
    n = np.arange(-13 * factor, 13 * factor + 1)
    taps = np.sinc(n / factor) * np.kaiser(len(n), 8.0)
    return np.asarray(taps / taps.sum())


class Decimator:
    """Filters consecutive blocks, whose first id is the counter, into blocks of BLOCK_FRAMES.

    An output frame has the counter and time of the input at its filter's centre. Where the frames
    carry only one of the `planes`, the other's words are zeros, and are not filtered.
    """

    def __init__(self, factor: int, rate_hz: float, planes: Collection[Plane] = PLANES) -> None:
        words = sorted(map(PLANES.index, planes))
        self._words = slice(words[0], words[-1] + 1)
        self._factor, self._period_us = factor, 1e6 / rate_hz
        taps = lowpass(factor)
        self._centre = len(taps) // 2
        self._band = np.zeros((_GROUP, len(taps) + (_GROUP - 1) * factor), np.float32)
        for row, band in enumerate(self._band):
            band[row * factor :][: len(taps)] = taps
        self._held: Floats = np.zeros((0, 0), np.float32)
        """Room for the inputs of one product, of which `_filled` rows have come."""
        self._filled = 0
        self._groups: list[Int32s] = []

    def feed(self, block: Block) -> list[Block]:
        """Each product is made as soon as its inputs have come, while they are in the cache."""
        inputs, blocks = block.frames[:, :, self._words].reshape(len(block.frames), -1), []
        length, step = self._band.shape[1], _GROUP * self._factor
        if not self._held.size:
            self._held = np.empty((length, inputs.shape[1]), np.float32)
        taken = 0
        while taken < len(inputs):
            part = inputs[taken : taken + length - self._filled]
            self._held[self._filled : self._filled + len(part)] = part
            taken, self._filled = taken + len(part), self._filled + len(part)
            if self._filled == length:
                self._groups.append(np.rint(self._band @ self._held).astype(np.int32))
                self._filled -= step
                flat = self._held.reshape(-1)  # NumPy moves a flat array without a copy of it
                flat[: self._filled * inputs.shape[1]] = flat[step * inputs.shape[1] :]
            if len(self._groups) * _GROUP == BLOCK_FRAMES:
                blocks.append(self._finished(block, taken - self._filled))
        return blocks

    def _finished(self, latest: Block, next_input: int) -> Block:
        """The groups as a block. The next block's inputs start at this row of `latest`."""
        frames = np.zeros((BLOCK_FRAMES, *latest.frames.shape[1:]), np.int32)
        carried = frames[:, :, self._words]
        carried[:] = np.concatenate(self._groups).reshape(carried.shape)
        self._groups.clear()
        stride = BLOCK_FRAMES * self._factor
        offset = next_input - stride + self._centre
        counter = wrapped((latest.counter or 0) + offset)
        frames[:, 0] = (counter + self._factor * np.arange(BLOCK_FRAMES)).astype(np.int32)[:, None]
        time_us = (latest.time_us or 0) + round(offset * self._period_us)
        return Block(frames, counter, time_us, round(stride * self._period_us))
