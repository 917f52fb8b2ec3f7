"""Errors whose text is meant for the user."""


class FofbError(Exception):
    """This error is raised for a refusal, or for a mistake in the input.

    Its message names the cause. The commands print that message, and the IOC puts it in `MESSAGE`.
    """


class OverdueError(FofbError):
    """Work was given up at its deadline."""
