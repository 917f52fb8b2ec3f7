"""Uses the PyDM panel as an operator would, and saves its tabs as pictures: PREFIX DIR SECONDS"""

import re
import sys
import time

from ioc.panel.pydm import build_panel, make_application

application = make_application()

from qtpy.QtCore import Qt, QTimer  # noqa: E402
from qtpy.QtTest import QTest  # noqa: E402
from qtpy.QtWidgets import QMessageBox, QTabWidget, QWidget  # noqa: E402

panel = build_panel(sys.argv[1], ["x", "y"])
panel.show()
tabs = panel.findChild(QTabWidget)


def turn_to(title):
    tabs.setCurrentIndex([tabs.tabText(index) for index in range(tabs.count())].index(title))


def widget(name):
    """The one on the tab that shows, as tabs have widgets in common, or else the header's."""
    return tabs.currentWidget().findChild(QWidget, name) or panel.findChild(QWidget, name)


def photograph(name):
    QTest.qWait(1000)  # the plots redraw at their own pace
    assert panel.grab().save(f"{sys.argv[2]}/{name}.png")


def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline, widget("readback MESSAGE").text()
        QTest.qWait(50)


def press(name, outcome):
    QTest.mouseClick(widget(name), Qt.LeftButton)
    until(lambda: outcome in widget("readback MESSAGE").text())


def press_and_confirm(name, outcome):
    def say_yes():
        application.activeModalWidget().button(QMessageBox.Yes).click()

    QTimer.singleShot(0, say_yes)
    press(name, outcome)


def type_into(name, text):
    widget(name).setFocus()
    widget(name).selectAll()
    QTest.keyClicks(widget(name), text)
    QTest.keyClick(widget(name), Qt.Key_Return)
    until(lambda: f"{name.split()[1]}: set to" in widget("readback MESSAGE").text())
    widget(name).clearFocus()


def shows_the_mains(name):
    numbers = re.findall(r"\d+(?:\.\d+)?", widget(name).text())
    return any(abs(float(number) - 50) < 0.3 for number in numbers)


def after_seconds(seconds):
    first = widget("readback STREAM:FRAMES").value
    until(lambda: widget("readback STREAM:FRAMES").value > first + seconds * 1e4)


turn_to("Vertical (Y)")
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
photograph("loop")
press("Roll back Y:ROLLBACK", "loaded")
press("Roll back Y:ROLLBACK", "no earlier gain set")

turn_to("Measure Y")
type_into("entry Y:MEASURE:SECONDS", "5")
press_and_confirm("Response Y:MEASURE:RESPONSE", "Y:MEASURE:RESPONSE: measured")
until(lambda: abs(widget("readback Y:MEASURE:DELAY").value - 10) < 0.2)
press("Adopt Y:MEASURE:ADOPT", "adopted")
press("Compute Y:COMPUTE", "passes")
press("Load Y:LOAD", "loaded")
press_and_confirm("Sensitivity Y:MEASURE:SENSITIVITY", "S of mode 1 peaks at")
photograph("measure")
gains = widget("plot Y:MEASURE:COR_GAINS")._curves[0].yData
assert len(gains) == 172 and 0.01 < gains.std() < 0.03

turn_to("Tune Y")
press("Tune Y:TUNE", "Y:TUNE: ")
until(lambda: 0 < widget("readback Y:TUNE:IBM").value < widget("readback Y:TUNE:IBM:NOW").value)
press("Locate Y:LOCATE", "Y:LOCATE: ")
until(lambda: "50.0" in widget("readback Y:SOURCE:LIST").text())
photograph("tune")
press("Load Y:LOAD", "loaded")
until(lambda: shows_the_mains("readback Y:LINES_RBV"))

turn_to("Vertical (Y)")
press("Open Y:LOOP", "the loop is open")
print("done", flush=True)
