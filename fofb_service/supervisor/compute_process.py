"""Runs COMPUTE in a child process, at a lower priority.

In a thread, its share of the interpreter lock tripled the slowest PV reads. Apart, it also cannot
take the IOC down with it. The pipe joins two processes of ours; no file or client ever feeds it.
"""

import asyncio
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from ..errors import FofbError

T = TypeVar("T")


class ComputeProcess:
    """The child starts when it is first needed, and ends when its input closes."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._thread = ThreadPoolExecutor(1, "compute")

    async def run(self, function: Callable[..., T], *arguments: object) -> T:
        """Call a module-level function in the child. Its FofbError is raised here."""
        loop = asyncio.get_running_loop()
        result: T = await loop.run_in_executor(self._thread, self._ask, (function, arguments))
        return result

    def close(self) -> None:
        if child := self._child:
            child.kill()
        self._thread.shutdown(cancel_futures=True)
        self._reap()

    def _ask(self, request: object) -> Any:
        if self._child is None or self._child.poll() is not None:
            self._reap()
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                # Out of reach of Ctrl-C. In a session of its own, Linux would ignore its niceness.
                process_group=0,
            )
        assert self._child.stdin and self._child.stdout
        try:
            pickle.dump(request, self._child.stdin)
            self._child.stdin.flush()
            reply = pickle.load(self._child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            status = self._child.wait()
            raise FofbError(f"the computation died (status {status}); see the log") from error
        if isinstance(reply, FofbError):
            raise reply
        return reply

    def _reap(self) -> None:
        if self._child:
            with suppress(OSError), self._child:  # closes its pipes, and waits for it
                self._child = None


def serve() -> None:
    os.nice(10)
    with suppress(EOFError, BrokenPipeError), open(1, "wb", closefd=False) as replies:
        while True:
            try:
                function, arguments = pickle.load(sys.stdin.buffer)
                reply = function(*arguments)
            except FofbError as error:
                reply = error
            pickle.dump(reply, replies)
            replies.flush()
