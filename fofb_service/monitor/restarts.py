"""Where in the stream each restart of an average falls."""

from collections import deque


class Restarts:
    """Any thread may raise `asked`. The rest is for the monitor's thread.

    A position is a count of frames. An epoch is a value that `asked` has had.
    """

    def __init__(self, most_backlog: float) -> None:
        self.asked = 0
        self._most_backlog = most_backlog
        self._placed = deque([(0, 0)])  # positions, each with the epoch that begins there
        self._oldest_waiting: tuple[int, int] | None = None

    @property
    def latest(self) -> int:
        """The position of the last restart."""
        return self._placed[-1][0]

    def take(self, position: int, drained: bool) -> bool:
        """Whether a restart was asked for during the run of frames that ends at `position`.

        Frames that had already arrived are from before the change, so a restart is placed only once
        the backlog is `drained`, or has had its time.
        """
        if (asked := self.asked) == self._placed[-1][1]:
            return False
        since, epoch = self._oldest_waiting = self._oldest_waiting or (position, asked)
        if drained or position - since > self._most_backlog:
            self._placed.append((position, asked if drained else epoch))
            self._oldest_waiting = None
        return True

    def epoch_at(self, position: int) -> int:
        """The epoch of the frames from here on. Earlier positions are forgotten."""
        while len(self._placed) > 1 and self._placed[1][0] <= position:
            self._placed.popleft()
        return self._placed[0][1]
