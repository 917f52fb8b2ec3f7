"""Uses the PyDM panel as an operator would, and saves a picture of it: PREFIX OUT.png SECONDS"""

import sys
import time

from ioc.panel.pydm import build_panel, make_application

application = make_application()

from qtpy.QtCore import Qt  # noqa: E402
from qtpy.QtTest import QTest  # noqa: E402
from qtpy.QtWidgets import QTabWidget, QWidget  # noqa: E402

panel = build_panel(sys.argv[1], ["x", "y"])
panel.show()
panel.findChild(QTabWidget).setCurrentIndex(1)


def widget(name):
    return panel.findChild(QWidget, name)


def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline, widget("readback MESSAGE").text()
        QTest.qWait(50)


def press(name, outcome):
    QTest.mouseClick(widget(name), Qt.LeftButton)
    until(lambda: outcome in widget("readback MESSAGE").text())


def type_into(name, text):
    widget(name).setFocus()
    widget(name).selectAll()
    QTest.keyClicks(widget(name), text)
    QTest.keyClick(widget(name), Qt.Key_Return)
    until(lambda: f"{name.split()[1]}: set to" in widget("readback MESSAGE").text())
    widget(name).clearFocus()


def after_seconds(seconds):
    first = widget("readback STREAM:FRAMES").value
    until(lambda: widget("readback STREAM:FRAMES").value > first + seconds * 1e4)


with_channels = [w for w in panel.findChildren(QWidget) if hasattr(w, "_connected")]
until(
    lambda: all(
        w._connected for w in with_channels if w.channels() and "plot" not in w.objectName()
    )
)
until(lambda: widget("readback STREAM:FRAMES").value)
after_seconds(float(sys.argv[3]))
open_um = widget("readback Y:IBM:MEAN").value
press("Save traces Y:SPECTRA:SAVE", "saved")
type_into("entry Y:MU", "0.5")
type_into("entry Y:COR:OFF", "5")
QTest.keyClick(widget("choice Y:COMPENSATOR"), Qt.Key_Down)
until(lambda: widget("readback Y:GATE").text() == "Outdated")
press("Compute Y:COMPUTE", "passes")
press("Load Y:LOAD", "loaded")
press("Close Y:LOOP", "the loop is closed")
after_seconds(float(sys.argv[3]))

assert widget("readback Y:STATE").text() == "Closed"
assert widget("readback Y:MU_RBV").text() == "0.500"
assert widget("readback Y:COMPENSATOR_RBV").text() == "weighted"
assert widget("readback Y:IBM:MEAN").value < open_um / 2
saved, now = (curve.yData for curve in widget("plot Y:IBM")._curves)
assert len(now) == 5001 and now[-1] < saved[-1]
assert panel.grab().save(sys.argv[2])
press("Roll back Y:ROLLBACK", "loaded")
press("Roll back Y:ROLLBACK", "no earlier gain set")
press("Open Y:LOOP", "the loop is open")
print("done", flush=True)
