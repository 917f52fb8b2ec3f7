"""TUNE, from the put to its completion, on live processes."""

import time

from .common import DIAMOND, Row, paper_sized
from .service import rig_for


async def tune():
    with rig_for(DIAMOND, *paper_sized()) as rig:
        await rig.start_closed()
        began = time.monotonic()
        await rig.put("Y:TUNE", 1)
        seconds = time.monotonic() - began
        assert await rig.get("Y:GATE") == "Passes" and await rig.get("Y:LINES")
    what = "TUNE at 96 / 96 / 64, with its 4 s of listening"
    return [Row(what, f"{seconds:.1f} s", target="at most 15 s", met=seconds <= 15)]
