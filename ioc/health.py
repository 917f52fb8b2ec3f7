"""The process's own vital signs, and what it tells systemd."""

import os
import resource
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from pathlib import Path


class Health:
    def __init__(self) -> None:
        self.started = time.time()
        self.heartbeat = 0
        self.records = 0
        self.cpu_percent = 0.0
        self.count_clients: Callable[[], tuple[int, int]] = lambda: (0, 0)
        """Clients, and their channels."""
        self._last = time.monotonic(), time.process_time()

    @property
    def uptime(self) -> str:
        return str(timedelta(seconds=round(time.time() - self.started)))

    @property
    def memory_bytes(self) -> int:
        """Of this process, without the child that computes."""
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()

    def beat(self) -> None:
        now, used = time.monotonic(), time.process_time()
        self.cpu_percent = 100 * (used - self._last[1]) / (now - self._last[0])
        self._last = now, used
        self.heartbeat = (self.heartbeat + 1) % 2**31
        notify_systemd("WATCHDOG=1")


def notify_systemd(state: str) -> None:
    """sd_notify(3). It does nothing unless systemd started the process and asked for it."""
    if address := os.getenv("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, suppress(OSError):
            sender.setblocking(False)
            sender.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
