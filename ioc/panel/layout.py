"""The panel's layout: the header, the tabs, and those that cover both planes."""

from collections.abc import Sequence

from fofb_service.config import Config

from . import plane_tabs
from .plane_tabs import BLUE, GREEN, GREY, LOOP_BUTTONS, ORANGE, RED
from .trip_tab import TRIP
from .widgets import ROW, Box, Colour, Control, Plot, Row, Trace, Widgets, placed, rows_from

WIDTH, HEIGHT = 1440, 1016
TABS: Box = 8, 128, 1424, 882
TITLES = {"x": "Horizontal (X)", "y": "Vertical (Y)"}
_BAND = 320  # the height of one plane in the overview
_BEAMLINES_IN_A_COLUMN = 33
_PALE: Colour = 175, 175, 175


def tabs(config: Config) -> dict[str, Widgets]:
    planes = list(config.planes)
    found = {"Overview": _overview(planes)}
    found |= {TITLES[plane]: placed(plane_tabs.LOOP, plane) for plane in planes}
    for name, widgets in [
        ("Trip", TRIP),
        ("Measure", plane_tabs.MEASURE),
        ("Tune", plane_tabs.TUNE),
    ]:
        found |= {f"{name} {plane.upper()}": placed(widgets, plane) for plane in planes}
    if config.beamlines:
        found["Beamlines"] = _beamlines(planes, [line.name for line in config.beamlines])
    return found


# fmt: off
def header(config: Config) -> Widgets:
    widgets = placed(rows_from(10, [
        [(200, "#Fast orbit feedback"), (55, "Permit"), (55, "<PERMIT"), (55, "Frames"),
         (130, "<STREAM:FRAMES"), (40, "lost"), (120, "<STREAM:LOST"), (80, "Heartbeat"),
         (95, "<HEARTBEAT")],
        [(100, "Message"), (1330, "<MESSAGE")],
        [(100, "Alarms")],
        [],
        [],
        [(100, "Shift reload"), (110, "!RELOAD 1 Reload now"), (40, "next"), (200, "<RELOAD:NEXT"),
         (40, "last"), (940, "<RELOAD:LAST")],
    ]), *config.planes)
    widgets.append(Control((108, 10 + 2 * ROW, 1324, ROW + 16), "readback", "ALARMS"))
    for index, plane in enumerate(config.planes):
        row = [(22, f"#{plane.upper()}"), (90, "@STATE"), (175, "<BUSY")]
        widgets += placed(rows_from(10, [row], x=856 + 295 * index), plane)
    return widgets


def _overview(planes: Sequence[str]) -> Widgets:
    widgets: Widgets = []
    for index, plane in enumerate(planes):
        widgets += placed(_band(TITLES[plane], 8 + _BAND * index), plane)
    top = 8 + _BAND * 2
    return [
        *widgets,
        *rows_from(top, [[(900, "#Messages"), (200, "#Alarms")]]),
        Control((8, top + ROW, 894, 178), "readback", "LOG"),
        Control((908, top + ROW, 504, 178), "readback", "ALARMS:LIST"),
    ]


def _band(title: str, top: int) -> Widgets:
    enabled, unmasked = ("BPM:USED:FLAGS", 1), ("BPM:MASKED:FLAGS", 0)
    height, third = _BAND - 10, 113
    return [
        Control((8, top, 150, 36), "heading", text=title),
        Control((160, top, 181, 36), "state", "STATE"),
        *rows_from(top + 42, [
            [(width * 339 // 420, button) for width, button in LOOP_BUTTONS],
            [(third, "Under way"), (2 * third, "<BUSY")],
            [(third, "Ramp, exciting"), (third, "<RAMP"), (third, "<EXCITING")],
            [(third, "Gain set"), (2 * third, "<GAINS_RBV")],
            [(third, "Orbit error, IBM"), (third, "<ORBIT:RMS"), (third, "<IBM:MEAN")],
            [(third, "Reference"), (third, "!REF:CAPTURE 1 Capture"), (third, "!REF:UNDO 1 Undo")],
            [(third, "Masked BPMs"), (third, "<BPM:MASKED"), (third, "!BPM:UNMASK 1 Unmask")],
            [(third, "Clips: slow, fast"), (third, "<CLIP:SLOW"), (third, "<CLIP:FAST")],
            [(third, "Slow headroom"), (third, "<HEADROOM:SLOW"), (68, "corrector"),
             (45, "<HEADROOM:SLOW:COR")],
            [(third, "Fast headroom"), (third, "<HEADROOM:FAST"), (68, "corrector"),
             (45, "<HEADROOM:FAST:COR")],
            [(2 * third, "Left-out correctors' currents"), (third, "!COR:RELEASE 1 Release")],
        ]),
        Plot((350, top, 395, height), "Orbit error", "BPM", "µm", "BPM:NUMBERS", [
            Trace("left out", "ORBIT:ERROR", GREY, "marks", (("BPM:USED:FLAGS", 0),)),
            Trace("masked", "ORBIT:ERROR", RED, "marks", (("BPM:MASKED:FLAGS", 1),)),
            Trace("in use", "ORBIT:ERROR", BLUE, "bars", (enabled, unmasked)),
        ], False, False),
        Plot((749, top, 410, height), "Currents", "Corrector", "% of its own limit",
             "COR:NUMBERS", [
            Trace("peak", "COR:PEAK", _PALE, "bars"),
            Trace("left out", "COR:FRACTION", ORANGE, "marks", (("COR:USED:FLAGS", 0),)),
            Trace("slow", "COR:FRACTION", BLUE, "bars", (("COR:FAST:FLAGS", 0),)),
            Trace("fast", "COR:FRACTION", GREEN, "bars", (("COR:FAST:FLAGS", 1),)),
        ], False, False),
        Plot((1163, top, 251, height), "IBM", "Minutes", "µm", None, [
            Trace("worst", "IBM:WORST", ORANGE), Trace("mean", "IBM:MEAN", BLUE),
        ], False, False),
    ]


def _beamlines(planes: Sequence[str], names: Sequence[str]) -> Widgets:
    columns = [(95, "POSITION", "position"), (105, "ANGLE", "angle"), (85, "FRACTION", "share")]
    figures: Row = [(width, f"<BEAMLINE:NAME:{pv}") for width, pv, _ in columns]
    titles = [(width, f"{p.upper()} {title}") for p in planes for width, _, title in columns]
    widgets: Widgets = []
    for index, name in enumerate(names):
        column, row = divmod(index, _BEAMLINES_IN_A_COLUMN)
        x, y = 8 + 708 * column, 8 + ROW * (row + 1)
        if row == 0:
            widgets += rows_from(8, [[(125, "#RMS motion"), *titles]], x)
        widgets += rows_from(y, [[(125, name)]], x)
        for place, plane in enumerate(planes):
            widgets += placed(rows_from(y, [figures], x + 125 + 285 * place), plane, beamline=name)
    return widgets
# fmt: on
