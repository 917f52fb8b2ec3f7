"""The PyDM panel, used as an operator would use it. It makes the process's one QApplication."""

import re
import time

from ioc.panel.pydm import build_panel, make_application

application = make_application()

from qtpy.QtCore import Qt, QTimer  # noqa: E402
from qtpy.QtTest import QTest  # noqa: E402
from qtpy.QtWidgets import QLineEdit, QMessageBox, QPushButton, QTabWidget, QWidget  # noqa: E402


class Operator:
    def __init__(self, config, folder):
        self.panel, self._folder = build_panel(config), folder
        self.panel.show()
        self.tabs = self.panel.findChild(QTabWidget)
        self.titles = [self.tabs.tabText(index) for index in range(self.tabs.count())]
        live = [w for w in self.panel.findChildren(QWidget) if getattr(w, "channel", None)]
        self.until(lambda: all(w._connected for w in live) and self["readback STREAM:FRAMES"].value)

    def __getitem__(self, name):
        """The one on the tab that shows, as tabs have widgets in common, or else the header's."""
        tab = self.tabs.currentWidget()
        return tab.findChild(QWidget, name) or self.panel.findChild(QWidget, name)

    def turn_to(self, title):
        self.tabs.setCurrentIndex(self.titles.index(title))

    def photograph(self, name):
        QTest.qWait(600)  # the plots redraw at their own pace
        assert self.panel.grab().save(f"{self._folder}/{name}.png")

    def until(self, condition):
        deadline = time.monotonic() + 240  # TUNE on a measured ring takes a minute
        while not condition():
            assert time.monotonic() < deadline, self["readback LOG"].text()
            QTest.qWait(20)

    def after_seconds(self, seconds):
        first = self["readback STREAM:FRAMES"].value
        self.until(lambda: self["readback STREAM:FRAMES"].value > first + seconds * 1e4)

    def press(self, name, outcome="", answer=QMessageBox.Yes):
        """Returns the question that it asked, if any."""
        return self._act(name, lambda: QTest.mouseClick(self[name], Qt.LeftButton), outcome, answer)

    def _act(self, name, action, outcome, answer):
        questions = []

        def reply():
            if dialog := application.activeModalWidget():
                assert dialog.textFormat() == Qt.PlainText
                questions.append(dialog.text())
                dialog.button(answer).click()

        self.until(self[name].isEnabled)
        assert self[name].isVisible(), name
        before = self["readback LOG"].text()
        QTimer.singleShot(0, reply)
        action()
        if outcome:
            self._expect(name, before, outcome)
        return "".join(questions)

    def decline(self, name):
        return self.press(name, answer=QMessageBox.No)

    def type_into(self, name, text, outcome="set to", answer=QMessageBox.Yes):
        """Returns the question that it asked, if any."""
        self.until(self[name].isEnabled)
        self[name].setFocus()
        self[name].selectAll()
        QTest.keyClick(self[name], Qt.Key_Delete)
        QTest.keyClicks(self[name], text)
        asked = self._act(name, lambda: QTest.keyClick(self[name], Qt.Key_Return), outcome, answer)
        self[name].clearFocus()
        return asked

    def type_and_decline(self, name, text):
        return self.type_into(name, text, "", QMessageBox.No)

    def controls(self):
        """Return the names of the buttons and entries that show on this tab."""
        found = self.tabs.currentWidget().findChildren((QPushButton, QLineEdit))
        return {widget.objectName() for widget in found if widget.isVisible()}

    def shows_as_text(self, name, text):
        """Return whether a readback has the text, and takes the room that all its letters need."""
        label = self[name]
        width = label.fontMetrics().horizontalAdvance(label.text())
        as_typed = label.wordWrap() or label.sizeHint().width() >= width
        return text in label.text() and label.textFormat() == Qt.PlainText and as_typed

    def choose_next(self, name):
        QTest.keyClick(self[name], Qt.Key_Down)

    def _expect(self, name, log, outcome):
        """Of the first message about this widget's PV that was not in `log`."""

        def news():
            lines = set(self["readback LOG"].text().splitlines()) - set(log.splitlines())
            return [line for line in lines if re.search(f"  {name.split()[-1]}( \\w+)?: ", line)]

        self.until(news)
        assert outcome in news()[0], news()
