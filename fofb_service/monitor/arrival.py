"""A run of the stream, with when and where it came."""

from dataclasses import dataclass

from ..stream import Run


@dataclass(frozen=True, eq=False)
class Arrival:
    """A run, with two times by `time.monotonic`."""

    run: Run
    arrived: float
    sampled: float
    """The run's `end_time`, moved to this host's clock. A stall does not delay it."""
    first_frame: int
    """How many frames had arrived before it."""

    @property
    def end_frame(self) -> int:
        """The `first_frame` of the run that arrived next."""
        return self.first_frame + len(self.run.frames)
