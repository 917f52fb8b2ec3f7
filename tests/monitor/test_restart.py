"""The monitor's thread outlives a fault in its own code."""

from unittest import mock

from archiver import wait_for

from fofb_service.config import load_config
from fofb_service.monitor import Monitor, live


def test_the_monitor_says_that_it_failed_and_then_gives_spectra_again(rig, monkeypatch):
    monkeypatch.setattr(live, "RESTART_S", 0.05)
    monkeypatch.setattr(live, "RECOVERED_S", 0.2)
    rig.spawn(*rig.emulate, *rig.arguments())
    quick = "monitor.resolution_hz=20", "monitor.update_s=0.1"
    monitor = Monitor(load_config(rig.config, [*rig.overrides, *quick]), {"y": (8, 12)})
    plane = monitor.planes["y"]
    try:
        with mock.patch.object(plane, "feed", side_effect=ZeroDivisionError("a bug")):
            monitor.start()
            wait_for(lambda: "ZeroDivisionError" in (monitor.fault or ""))
        wait_for(lambda: monitor.fault is None and plane.fresh)
    finally:
        monitor.stop()
