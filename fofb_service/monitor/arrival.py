"""Defines `Arrival`, which is a run of the stream with its time and its place in the stream."""

from dataclasses import dataclass

from ..stream import Run


@dataclass(frozen=True, eq=False)
class Arrival:
    """An arrival is a run of frames, with the times at which it arrived and was sampled.

    Both times are by `time.monotonic`.
    """

    run: Run
    arrived: float
    sampled: float
    """The run's `end_time`, moved to this host's clock. A stall does not delay it."""
    first_frame: int
    """The number of frames that had arrived before this run."""

    @property
    def end_frame(self) -> int:
        """Return the `first_frame` of the run that arrived next."""
        return self.first_frame + len(self.run.frames)
