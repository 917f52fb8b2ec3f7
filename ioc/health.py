"""The process's own vital signs, and what it tells systemd."""

import os
import resource
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

CLOCK_STEP_S = 10  # a time that is out by more than this comes from a clock that has been set


class Health:
    def __init__(self) -> None:
        self._started, self._started_monotonic = time.time(), time.monotonic()
        self.heartbeat = 0
        self.records = 0
        self.cpu_percent = 0.0
        self.count_clients: Callable[[], tuple[int, int]] = lambda: (0, 0)
        """A function that returns the number of clients, and the number of their channels."""
        self._last = time.monotonic(), time.process_time()

    @property
    def started(self) -> float:
        """Return the Unix time of the start, by the clock as it is set now."""
        started = time.time() - (time.monotonic() - self._started_monotonic)
        if abs(started - self._started) > CLOCK_STEP_S:
            self._started = started
        return self._started

    @property
    def uptime(self) -> str:
        return str(timedelta(seconds=round(time.monotonic() - self._started_monotonic)))

    @property
    def memory_bytes(self) -> int:
        """Return the resident memory of this process, without the child that computes."""
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()

    def beat(self) -> None:
        now, used = time.monotonic(), time.process_time()
        self.cpu_percent = 100 * (used - self._last[1]) / (now - self._last[0])
        self._last = now, used
        self.heartbeat = (self.heartbeat + 1) % 2**31
        notify_systemd("WATCHDOG=1")


def notify_systemd(state: str) -> None:
    """Send `state` to systemd, as sd_notify(3) does, if systemd has asked for notifications."""
    if address := os.getenv("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, suppress(OSError):
            sender.setblocking(False)
            sender.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
