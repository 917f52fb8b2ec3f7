"""Judges the PyDM panel through a masked BPM, a trip and a dead DSP: DIR EMULATOR CONFIG SET..."""

import os
import re
import signal
import sys
from pathlib import Path

import numpy as np
from panel_operator import Operator

# isort: split
import epics

from fofb_service.config import load_config
from ioc.panel.widgets import STATE_COLOURS

ALWAYS = {"Hold Y:HOLD", "Open Y:LOOP"}

config = load_config(Path(sys.argv[3]), sys.argv[4:])
op = Operator(config, sys.argv[1])
orbit, currents, strip = (op[f"plot Y:{pv}"] for pv in ("ORBIT:ERROR", "COR:FRACTION", "IBM:MEAN"))


def get(name):
    return epics.caget(config.prefix + name, use_monitor=False, timeout=60)


def asks_about(button, pattern, expected_um):
    """It is asked again until the figures have settled. Declining must change nothing."""

    def has_the_figure():
        found = re.search(pattern, op.decline(button))
        return found and np.isclose(float(found[1]), expected_um(), rtol=0.1, atol=0.5)

    log = op["readback LOG"].text()
    op.until(has_the_figure)
    assert op["readback LOG"].text() == log


def shows_state(state):
    label = op["state Y:STATE"]
    op.until(lambda: label.text() == state)
    op.until(lambda: label.grab().toImage().pixelColor(5, 5).getRgb()[:3] == STATE_COLOURS[state])


def places(plot, trace):
    return plot.drawn[trace][0].tolist()


assert op.titles[0] == "Overview"
shows_state("Open")
op.turn_to("Measure Y")
empty = op["plot Y:MEASURE:S"]
op.until(lambda: empty.drawn)
assert empty.stale.isVisible() and -1 < empty.viewRange()[0][0] < empty.viewRange()[0][1] < 5

op.turn_to("Vertical (Y)")
for text in ("11", "", "10"):
    op.type_into("entry Y:COR:OFF", text, f"set to {text!r}")
op.press("Compute Y:COMPUTE")
op.until(lambda: op["readback Y:BUSY"].text() == "COMPUTE" and not op["Load Y:LOAD"].isEnabled())
enabled = ["Hold Y:HOLD", "Open Y:LOOP", "Load X:LOAD"]
assert all(op[name].isEnabled() for name in enabled)
assert not op["Reload now RELOAD"].isEnabled() and not op["entry Y:RESTORE"].isEnabled()
assert op.press("Load Y:LOAD", "loaded") == ""
first = op["readback Y:GAINS"].text()[:8]
op.type_into("entry Y:MU", "0.7")
op.press("Compute Y:COMPUTE", "passes")
op.press("Load Y:LOAD", "loaded")
op.until(lambda: f"back to {first} (150 Hz, mu 0.5" in op.decline("Roll back Y:ROLLBACK"))
second = op["readback Y:GAINS"].text()[:8]
assert f"set {second}, whose loop is open" in op.type_and_decline("entry Y:RESTORE", "dead")
assert op["entry Y:RESTORE"].text().strip() == ""
assert op.type_into("entry Y:RESTORE", first, "loaded")
assert "dead" not in op["readback LOG"].text()
op.until(lambda: re.search(f"{first}.*RESTORE", op["readback Y:HISTORY"].text()))
op.until(lambda: f"Y's gain set {first}, whose loop is open" in op.decline("Reload now RELOAD"))

op.turn_to("Overview")
op.until(lambda: places(orbit, "in use") == [1, 2, 3, 4, 5, 6, 7] and not orbit.stale.isVisible())
op.until(lambda: places(orbit, "left out") == [8] and places(currents, "left out") == [10])
distorted = get("Y:ORBIT")
np.testing.assert_allclose(orbit.drawn["in use"][1], distorted[:7], atol=5)
assert op.press("Open Y:LOOP", "the loop is open") == ""  # there is nothing to drop


def furthest_um():
    return np.abs(get("Y:ORBIT")[:7]).max()


asks_about("Capture Y:REF:CAPTURE", r"the Y reference.* up to ([\d.]+) um", furthest_um)
op.press("Capture Y:REF:CAPTURE", "is now the reference")
asks_about("Undo Y:REF:UNDO", r"in Y.* up to ([\d.]+) um", lambda: np.abs(get("Y:REF")).max())
op.press("Undo Y:REF:UNDO", "as it was")
asks_about("Close Y:LOOP", r"the Y loop.* up to ([\d.]+) um", furthest_um)
op.press("Close Y:LOOP", "the loop is closed")
shows_state("Closed")

op.until(lambda: places(orbit, "masked") == [3] and 3 not in places(orbit, "in use"))
op.until(lambda: "BPM 3" in op["readback ALARMS:LIST"].text())
op.until(lambda: "Take back BPM 3 in Y" in op.decline("Unmask Y:BPM:UNMASK"))
op.turn_to("Vertical (Y)")
op.until(lambda: f"closed, with the candidate {second}?" in op.decline("Load Y:LOAD"))
op.turn_to("Trip Y")
assert op.controls() == ALWAYS
op.turn_to("Overview")
assert op.press("Hold Y:HOLD", "held") == ""
shows_state("Held")
op.after_seconds(1)
held, question = get("Y:ORBIT"), op.decline("Open Y:LOOP")
assert op["state Y:STATE"].text() == "Held"
op.press("Open Y:LOOP", "the loop is open")
op.after_seconds(1)
moved_um = np.delete(np.abs(get("Y:ORBIT") - held), 2).max()  # but for the frozen BPM
assert np.isclose(float(re.search(r"Y loop.* ([\d.]+) um", question)[1]), moved_um, rtol=0.2)

op.press("Close Y:LOOP", "the loop is closed")
epics.caput(f"{config.prefix}Y:COR:SETPOINT", 6.0 * (np.arange(12) == 4), wait=True, timeout=60)
shows_state("Tripped")
op.until(lambda: 119 < currents.drawn["slow"][1][4] < 121)
op.until(lambda: op["readback Y:POSTMORTEM"].text().endswith(".npz"))
assert places(currents, "fast") == [9, 10, 11, 12]
op.photograph("tripped")

op.turn_to("Trip Y")
trace = op["plot Y:TRIP:TRACE:CURRENT"]
op.until(lambda: trace.drawn and len(places(trace, "current")) and not trace.stale.isVisible())
assert op["readback Y:TRIP:CAUSE"].text() == "CORRECTOR"
assert op["readback Y:TRIP:TIME"].text()[:4].isdecimal()
assert op["readback Y:TRIP:TRACE:COR"].text() == "5"
assert "Check the supply of corrector 5" in op["readback Y:TRIP:ADVICE"].text()
for pv in ("Y:TRIP:DEVICE:NAME", "Y:TRIP:WORDS", "ALARMS"):
    assert op.shows_as_text(f"readback {pv}", "corrector 5 [<b>C5</b> &lt; $(P)]"), pv
named = {f"{pv} Y:{pv}" for pv in ("RESET", "COMPUTE", "LOAD")} | {"entry Y:COR:OFF"}
assert op.controls() == ALWAYS | named | {"LOOP = Open Y:LOOP", "LOOP = Closed Y:LOOP"}
epics.caput(f"{config.prefix}Y:COR:SETPOINT", np.zeros(12), wait=True, timeout=60)
op.press("RESET Y:RESET", "the trip is cleared")
op.press("LOOP = Closed Y:LOOP", "the loop is closed")
shows_state("Closed")
op.turn_to("Overview")

assert len(strip.drawn["mean"][0]) > 3 and not strip.stale.isVisible()
os.kill(int(sys.argv[2]), signal.SIGKILL)
shows_state("Offline")
op.until(lambda: all(plot.stale.isVisible() for plot in (orbit, currents, strip)))
assert op.decline("Open Y:LOOP") == "Open the Y loop, and drop its currents?"
print("done", flush=True)
