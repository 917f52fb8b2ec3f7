"""The log of a command that runs as a service."""

import atexit
import logging

from ..worker import Worker

MOST_WAITING = 10_000
"""The most lines that may wait in memory for a log that is not being read. Later ones are
dropped."""


class _BackgroundHandler(logging.Handler):
    """Writes to standard error from a thread, as a full pipe or a hung disk would block a write."""

    def __init__(self) -> None:
        super().__init__()
        self._stream, self._thread = logging.StreamHandler(), Worker("log")
        self._given = self._written = 0
        atexit.register(self._thread.drain)

    def emit(self, record: logging.LogRecord) -> None:
        if self._given - self._written < MOST_WAITING:
            self._given += 1
            self._thread.submit(self._write, self.format(record))

    def _write(self, line: str) -> None:
        self._stream.emit(logging.makeLogRecord({"msg": line}))
        self._written += 1


def log_as_service() -> None:
    """Log with times, and from INFO up. Logging then never holds up the code that calls it."""
    form = "%(asctime)s %(levelname)s %(message)s"
    logging.basicConfig(format=form, handlers=[_BackgroundHandler()], force=True)
    for package in ("fofb_service", "ioc"):
        logging.getLogger(package).setLevel(logging.INFO)
