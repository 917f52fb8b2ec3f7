"""The recent past of the BPMs' readings, which a fault may play in place of the present."""

from collections import deque

import numpy as np

from ..arrays import Int32s


class RecentReadings:
    """The latest readings that the runtime was given, as samples x BPMs in nm."""

    def __init__(self) -> None:
        self._blocks: deque[Int32s] = deque()
        self._samples = 0

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def append(self, bpm_nm: Int32s, keep: int) -> None:
        """Add these samples, and forget blocks that lie wholly before the last `keep` samples."""
        self._blocks.append(bpm_nm[-keep:].copy())
        self._samples += len(self._blocks[-1])
        while self._samples - len(self._blocks[0]) >= keep:
            self._samples -= len(self._blocks.popleft())

    def last(self, samples: int) -> Int32s:
        """Return the last `samples` readings, or as many as there are."""
        return np.concatenate(self._blocks)[-samples:]
