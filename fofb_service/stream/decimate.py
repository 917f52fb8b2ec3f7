"""The low-pass filter behind the decimated subscription."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Floats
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

    An output frame has the counter and time of the input at its filter's centre.
    """

    def __init__(self, factor: int, rate_hz: float) -> None:
        self._factor, self._period_us = factor, 1e6 / rate_hz
        taps = lowpass(factor)
        self._centre = len(taps) // 2
        self._band = np.zeros((_GROUP, len(taps) + (_GROUP - 1) * factor), np.float32)
        for row, band in enumerate(self._band):
            band[row * factor :][: len(taps)] = taps
        self._needed = len(taps) + (BLOCK_FRAMES - 1) * factor
        self._held: list[Floats] = []

    def feed(self, block: Block) -> list[Block]:
        self._held.append(block.frames.reshape(len(block.frames), -1).astype(np.float32))
        if sum(map(len, self._held)) < self._needed:
            return []
        held, blocks = np.concatenate(self._held), []
        stride = BLOCK_FRAMES * self._factor
        while len(held) >= self._needed:
            windows = sliding_window_view(held[: self._needed], self._band.shape[1], axis=0)
            smooth = self._band @ windows[:: _GROUP * self._factor].transpose(0, 2, 1)
            frames = np.rint(smooth).astype(np.int32).reshape(BLOCK_FRAMES, -1, 2)
            offset = len(block.frames) - len(held) + self._centre
            counter = wrapped((block.counter or 0) + offset)
            counters = counter + self._factor * np.arange(BLOCK_FRAMES)
            frames[:, 0] = counters.astype(np.int32)[:, None]
            time_us = (block.time_us or 0) + round(offset * self._period_us)
            blocks.append(Block(frames, counter, time_us, round(stride * self._period_us)))
            held = held[stride:]
        self._held = [held]
        return blocks
