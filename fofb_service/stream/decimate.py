"""The low-pass filter behind the decimated subscription."""

from collections.abc import Collection

import numpy as np

from ..arrays import Floats
from ..config import PLANES, Plane
from ..counters import wrapped
from .codec import Block

BLOCK_FRAMES = 100
_GROUP = 10  # outputs that each matrix product completes


def lowpass(factor: int) -> Floats:
    """Return the taps of a Kaiser-window low-pass filter, for decimation by `factor`.

    It is flat to 0.4 of the output rate, and 80 dB down from 0.6 of it.
    """
    n = np.arange(-13 * factor, 13 * factor + 1)
    taps = np.sinc(n / factor) * np.kaiser(len(n), 8.0)
    return np.asarray(taps / taps.sum())


class Decimator:
    """A decimator filters consecutive blocks into blocks of BLOCK_FRAMES.

    The first id of each is the counter.

    An output frame has the counter and time of the input at its filter's centre. Where the frames
    carry only one of the `planes`, the other's words are zeros, and are not filtered.
    """

    def __init__(self, factor: int, rate_hz: float, planes: Collection[Plane] = PLANES) -> None:
        words = sorted(map(PLANES.index, planes))
        self._words = slice(words[0], words[-1] + 1)
        self._factor, self._period_us = factor, 1e6 / rate_hz
        taps = lowpass(factor)
        self._centre = len(taps) // 2
        # A chunk of inputs adds to the outputs whose taps reach into it. The first of those began
        # `_reach` outputs before the chunk, and the first _GROUP of them end in it.
        self._reach = (len(taps) - 1) // factor
        self._band = np.zeros((self._reach + _GROUP, _GROUP * factor), np.float32)
        for row, band in enumerate(self._band):
            tap = np.arange(len(band)) + (self._reach - row) * factor
            inside = (tap >= 0) & (tap < len(taps))
            band[inside] = taps[tap[inside]]
        self._chunk: Floats = np.zeros((0, 0), np.float32)
        """The next inputs, of which `_filled` rows have come."""
        self._sums: Floats = self._chunk
        """The outputs from the next block's first, of which `_done` are complete."""
        self._filled, self._done = 0, -self._reach

    def feed(self, block: Block) -> list[Block]:
        """Filter one block of input, and return the output blocks that it completes.

        Each input is used once, while it is still in the cache.
        """
        inputs, blocks = block.frames[:, :, self._words].reshape(len(block.frames), -1), []
        outputs, length = self._band.shape
        if not self._chunk.size:
            self._chunk = np.empty((length, inputs.shape[1]), np.float32)
            self._sums = np.zeros((BLOCK_FRAMES + outputs, inputs.shape[1]), np.float32)
        taken = 0
        while taken < len(inputs):
            part = inputs[taken : taken + length - self._filled]
            self._chunk[self._filled : self._filled + len(part)] = part
            taken, self._filled = taken + len(part), self._filled + len(part)
            if self._filled == length:
                early = max(-self._done, 0)  # these would have begun before the first input
                sums = self._sums[self._done + early : self._done + outputs]
                sums += self._band[early:] @ self._chunk
                self._filled, self._done = 0, self._done + _GROUP
            if self._done >= BLOCK_FRAMES:
                blocks.append(self._finished(block, taken))
        return blocks

    def _finished(self, latest: Block, taken: int) -> Block:
        """Take the complete block out of the sums, once `taken` rows of `latest` are in them."""
        frames = np.zeros((BLOCK_FRAMES, *latest.frames.shape[1:]), np.int32)
        carried = frames[:, :, self._words]
        carried[:] = np.rint(self._sums[:BLOCK_FRAMES]).reshape(carried.shape)
        begun = self._sums[BLOCK_FRAMES:].copy()
        self._sums[: len(begun)], self._sums[len(begun) :] = begun, 0
        stride = BLOCK_FRAMES * self._factor
        offset = taken - (self._done + self._reach) * self._factor + self._centre
        self._done -= BLOCK_FRAMES
        counter = wrapped((latest.counter or 0) + offset)
        frames[:, 0] = (counter + self._factor * np.arange(BLOCK_FRAMES)).astype(np.int32)[:, None]
        time_us = (latest.time_us or 0) + round(offset * self._period_us)
        return Block(frames, counter, time_us, round(stride * self._period_us))
