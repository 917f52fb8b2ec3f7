"""Errors whose text is meant for the user."""


class FofbError(Exception):
    """A refusal or a mistake in the input. Commands print it; the IOC puts it in MESSAGE."""


class OverdueError(FofbError):
    """Work was given up at its deadline."""
