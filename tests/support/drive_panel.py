"""Takes the demo through the PyDM panel, and saves its tabs as pictures: DIR SECONDS"""

import re
import sys

from panel_operator import Operator

from fofb_service.config import load_config
from ioc.demo import DEMO_CONFIG

op, seconds = Operator(load_config(DEMO_CONFIG), sys.argv[1]), float(sys.argv[2])


def shows_the_mains(name):
    numbers = re.findall(r"\d+(?:\.\d+)?", op[name].text())
    return any(abs(float(number) - 50) < 0.3 for number in numbers)


op.turn_to("Vertical (Y)")
op.after_seconds(seconds)
open_um = op["readback Y:IBM:MEAN"].value
op.press("Save traces Y:SPECTRA:SAVE", "saved")
op.type_into("entry Y:MU", "0.5")
op.type_into("entry Y:COR:OFF", "5")
op.choose_next("choice Y:COMPENSATOR")
op.until(lambda: op["readback Y:GATE"].text() == "Outdated")
op.press("Compute Y:COMPUTE", "passes")
op.press("Load Y:LOAD", "loaded")
op.press("Close Y:LOOP", "the loop is closed")
op.after_seconds(seconds)

assert op["state Y:STATE"].text() == "Closed"
assert op["readback Y:MU_RBV"].text() == "0.500"
assert op["readback Y:COMPENSATOR_RBV"].text() == "weighted"
assert op["readback Y:IBM:MEAN"].value < open_um / 2
saved, now = (um for _, um in op["plot Y:IBM"].drawn.values())
assert len(now) == 5000 and now[-1] < saved[-1]
op.photograph("loop")
op.press("Roll back Y:ROLLBACK", "loaded")
op.press("Roll back Y:ROLLBACK", "no earlier gain set")

op.turn_to("Measure Y")
op.press("Response Y:MEASURE:RESPONSE", "Y:MEASURE:RESPONSE: measured")
op.until(lambda: op["readback Y:MEASURE:DELAY"].value)
assert abs(op["readback Y:MEASURE:DELAY"].value - 11) < 0.5  # supplies and BPMs add about two
op.type_into("entry Y:MEASURE:SECONDS", "5")
op.press("Sensitivity Y:MEASURE:SENSITIVITY", "S of mode 1 peaks at")
op.photograph("measure")
gains = op["plot Y:MEASURE:COR_GAINS"].drawn["gain"][1]
assert len(gains) == 172 and 0.01 < gains.std() < 0.03
op.press("Adopt Y:MEASURE:ADOPT", "adopted")

op.turn_to("Tune Y")
op.press("Tune Y:TUNE", "Y:TUNE: ")
op.until(lambda: 0 < op["readback Y:TUNE:IBM"].value < op["readback Y:TUNE:IBM:NOW"].value)
op.press("Locate Y:LOCATE", "Y:LOCATE: ")
op.until(lambda: shows_the_mains("readback Y:SOURCE:LIST"))
op.photograph("tune")
op.press("Load Y:LOAD", "loaded")
op.until(lambda: shows_the_mains("readback Y:LINES_RBV"))

op.turn_to("Overview")
op.after_seconds(seconds)
op.photograph("overview")
op.press("Open Y:LOOP", "the loop is open")
print("done", flush=True)
