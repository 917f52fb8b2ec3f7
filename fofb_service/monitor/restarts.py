"""Tracks where in the stream each restart of an average falls."""

import time
from collections import deque


class Restarts:
    """This class turns requests to restart an average into positions in the stream.

    One other thread may call `ask`, and the rest is for the monitor's thread.

    A position is a count of frames. An epoch is a value that `asked` has had.
    """

    def __init__(self) -> None:
        self.asked = 0
        self._waiting: deque[float] = deque()  # when each was asked for, by `time.monotonic`
        self._placed = deque([(0, 0)])  # positions, each with the epoch that begins there

    def ask(self) -> None:
        self.asked += 1
        self._waiting.append(time.monotonic())

    @property
    def latest(self) -> int:
        """Return the position of the last restart."""
        return self._placed[-1][0]

    def take(self, position: int, read_until: float) -> bool:
        """Return whether the run that ends at `position` began before a restart was asked for.

        Frames that were waiting to be read are from before the change. So a restart is placed only
        once the stream has been read up to its time. `read_until` is by `time.monotonic`.
        """
        began_before = bool(self._waiting)
        while self._waiting and self._waiting[0] <= read_until:
            self._waiting.popleft()
            self._placed.append((position, self._placed[-1][1] + 1))
        return began_before

    def epoch_at(self, position: int) -> int:
        """Return the epoch of the frames from here on. Earlier positions are forgotten."""
        while len(self._placed) > 1 and self._placed[1][0] <= position:
            self._placed.popleft()
        return self._placed[0][1]
