"""Errors whose text is meant for the user."""


class FofbError(Exception):
    """A refusal or a mistake in the input. Commands print it; the IOC puts it in MESSAGE."""

    verdict = "refused"
    """What MESSAGE calls it. A command that is refused has changed nothing."""


class UnfinishedError(FofbError):
    """A command took effect, but did not get to its end."""

    verdict = "failed"


class OverdueError(FofbError):
    """Work was given up at its deadline."""
