"""Threads import SciPy when they first need it, so nothing may disturb the finders by then."""

import re
import sys
from pathlib import Path

import pytest

WATCHED_IOC = sys.executable, Path(__file__).parents[1] / "support" / "watched_imports.py"


@pytest.mark.parametrize("command", ["run", "monitor"])
async def test_p4p_changes_the_finders_before_any_thread_starts(rig, command):
    """A thread that is importing would skip the finder behind one that leaves the list."""
    ioc = rig.spawn(*WATCHED_IOC, command, "--pva", *rig.arguments())
    await rig.await_log(ioc, "serving")
    assert set(re.findall(r"threads as a finder left: (\d+)", rig.logs())) == {"1"}
