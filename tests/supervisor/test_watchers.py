"""A watcher that fails, or hangs, harms nothing else."""

import asyncio
import threading
from types import SimpleNamespace
from unittest import mock

from fofb_service.config.emulator import Fault
from fofb_service.supervisor.beam.device_detector import DeviceDetector


def test_a_watcher_that_raises_is_alarmed_and_starts_again(world):
    with mock.patch.object(DeviceDetector, "update", side_effect=ZeroDivisionError("a bug")):
        world.run(0.5)
        assert "Y's device watch failed" in world.get("ALARM:INTERNAL")
        assert world.put("Y:HOLD") and world.put("Y:LOOP", "Closed")
    world.run(2)
    world.ring.add_fault(Fault(at_s=0, kind="drift", device=7, um=10.0))
    world.run(10)
    assert "BPM 7 drifts" in world.get("Y:ALARM:DEVICE")
    assert world.get("ALARM:INTERNAL") == ""


async def test_a_watcher_that_hangs_leaves_the_event_loop_free():
    from fofb_service.supervisor.beam.watch import Watch

    entered, released = threading.Event(), threading.Event()

    def observe(_):
        entered.set()
        released.wait(60)
        return "seen"

    watch = Watch("test", lambda: SimpleNamespace(observe=observe))
    look = asyncio.ensure_future(watch.update(None))
    while not entered.is_set():
        await asyncio.sleep(0.001)
    assert not look.done()
    released.set()
    await look
    assert watch.alarm == "seen"
