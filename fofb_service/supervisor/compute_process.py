"""Runs COMPUTE in a child process, at a lower priority.

In a thread, its share of the interpreter lock tripled the slowest PV reads. Apart, it also cannot
take the IOC down with it. The pipe joins two processes of ours; no file or client ever feeds it.
"""

import asyncio
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ..config.service import CommandsConfig
from ..errors import FofbError, OverdueError

T = TypeVar("T")
CHECK_S = 0.25


class ComputeProcess:
    """This class owns the child process, which starts when first needed and ends with its input."""

    def __init__(self, limits: CommandsConfig) -> None:
        self._limits = limits
        self._child: subprocess.Popen[bytes] | None = None
        self._thread = ThreadPoolExecutor(1, "compute")
        self._free = asyncio.Lock()
        self.fault: str | None = None
        """The reason that a computation was given up. It stands until another one finishes."""

    async def run(self, function: Callable[..., T], *arguments: object) -> T:
        """Call a module-level function in the child. Its FofbError is raised here."""
        earlier_fault = self.fault
        async with self._free:
            if self.fault and self.fault is not earlier_fault:
                raise OverdueError(f"it waited behind the other plane, where {self.fault}")
            child = await asyncio.wrap_future(self._thread.submit(self._living_child))
            answer = asyncio.wrap_future(self._thread.submit(_ask, child, (function, arguments)))
            try:
                overdue = await self._await_progress(answer, child.pid)
            finally:
                if not answer.done():
                    self._abandon(child, answer)
            if overdue:
                self.fault = f"a computation {overdue}, and was stopped"
                raise OverdueError(self.fault)
            reply: T | FofbError = answer.result()
            self.fault = None
        if isinstance(reply, FofbError):
            raise reply
        return reply

    def close(self) -> None:
        if child := self._child:
            child.kill()
            self._thread.submit(_reap, child)
        self._thread.shutdown()

    async def _await_progress(self, answer: asyncio.Future[Any], pid: int) -> str | None:
        """Wait for the child's answer and return None, or return why the answer is overdue."""
        began = moved = time.monotonic()
        used = _processor_ticks(pid)
        while not (await asyncio.wait([answer], timeout=CHECK_S))[0]:
            now, before, used = time.monotonic(), used, _processor_ticks(pid)
            moved = now if used != before else moved
            if now - moved > self._limits.stall_s:
                return f"made no progress for {self._limits.stall_s:g} s (commands.stall_s)"
            if now - began > self._limits.compute_s:
                return f"took over {self._limits.compute_s:g} s (commands.compute_s)"
        return None

    def _abandon(self, child: subprocess.Popen[bytes], answer: asyncio.Future[Any]) -> None:
        """Kill the child, and go on with a new thread.

        A child that waits for a dead file server may outlast its kill, and would block the old
        thread.
        """
        child.kill()
        answer.cancel()
        self._thread.submit(_reap, child)
        self._thread.shutdown(wait=False)
        self._child, self._thread = None, ThreadPoolExecutor(1, "compute")

    def _living_child(self) -> subprocess.Popen[bytes]:
        if self._child and self._child.poll() is not None:
            _reap(self._child)
            self._child = None
        self._child = self._child or subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # Out of reach of Ctrl-C. In a session of its own, Linux would ignore its niceness.
            process_group=0,
        )
        return self._child


def _ask(child: subprocess.Popen[bytes], request: object) -> Any:
    assert child.stdin and child.stdout
    try:
        pickle.dump(request, child.stdin)
        child.stdin.flush()
        return pickle.load(child.stdout)
    except (OSError, EOFError, pickle.UnpicklingError) as error:
        raise FofbError(f"the computation died (status {child.wait()}); see the log") from error


def _reap(child: subprocess.Popen[bytes]) -> None:
    with suppress(OSError), child:  # closes its pipes, and waits for it
        pass


def _processor_ticks(pid: int) -> list[str]:
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return []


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
