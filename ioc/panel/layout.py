"""Where everything goes. PV names leave out the prefix and, in a tab, the plane."""

from collections.abc import Sequence

from ..table import GROUPS
from .widgets import Box, Control, Plot, Trace, Widget, rows_from

WIDTH, HEIGHT = 1440, 1000
TABS: Box = 8, 112, 1424, 882
BLUE, ORANGE, GREY = (0, 114, 178), (213, 94, 0), (150, 150, 150)
CONFIRMATIONS = {
    "REF:CAPTURE": "Replace the reference orbit with the present one?",
    "MEASURE:RESPONSE": "Shake the beam by up to MEASURE:UM, to measure its response?",
    "MEASURE:SENSITIVITY": "Shake the beam by up to MEASURE:UM, to measure S?",
}
PVS = {pv.name: pv for group in GROUPS for pv in group.pvs}
_HZ = "Frequency (Hz)"


def full_name(prefix: str, plane: str, pv: str) -> str:
    shared = any(row.name == pv for group in GROUPS if not group.per_plane for row in group.pvs)
    return prefix + pv if shared else f"{prefix}{plane.upper()}:{pv}"


def tabs(planes: Sequence[str]) -> list[tuple[str, str, list[Widget]]]:
    """Each tab's title, plane and widgets."""
    titles = {"x": "Horizontal (X)", "y": "Vertical (Y)"}
    found = [(titles[plane], plane, _LOOP) for plane in planes]
    for name, widgets in [("Measure", _MEASURE), ("Tune", _TUNE)]:
        found += [(f"{name} {plane.upper()}", plane, widgets) for plane in planes]
    return found


def _cell(column: int, row: int, columns: int = 1) -> Box:
    return 440 + 490 * column, 60 + 262 * row, 490 * columns - 6, 256


def _text(pv: str, box: Box) -> Control:
    return Control("readback", box, pv)


# fmt: off
HEADER = rows_from(10, [
    [(330, "#Fast orbit feedback"), (60, "Permit"), (70, "<PERMIT"), (130, "Frames received"),
     (120, "<STREAM:FRAMES"), (40, "lost"), (100, "<STREAM:LOST"), (80, "Heartbeat"),
     (90, "<HEARTBEAT")],
    [(100, "Message"), (1330, "<MESSAGE")],
    [(100, "Alarms"), (1330, "<ALARMS")],
    [(100, "Shift reload"), (110, "!RELOAD 1 Reload now"), (40, "next"), (200, "<RELOAD:NEXT"),
     (40, "last"), (940, "<RELOAD:LAST")],
])

_STATE = [(140, "#Loop"), (140, "<STATE"), (60, "Ramp"), (80, "<RAMP")]
_TUNING = [
    [(140, "#Settings"), (140, "Wanted"), (140, "Running")],
    [(140, "Bandwidth"), (140, "=BW"), (140, "<BW_RBV")],
    [(140, "Slow bandwidth"), (140, "=BW:SLOW"), (140, "<BW:SLOW_RBV")],
    [(140, "Regularisation μ"), (140, "=MU"), (140, "<MU_RBV")],
    [(140, "Compensator"), (140, "?COMPENSATOR"), (140, "<COMPENSATOR_RBV")],
    [(140, "Lines to reject"), (140, "=LINES"), (140, "<LINES_RBV")],
]
_CANDIDATE = [
    [(110, "Gain set"), (155, "<GAINS"), (155, "<GAINS_RBV")],
    [(140, "!COMPUTE 1 Compute"), (140, "!LOAD 1 Load"), (140, "!ROLLBACK 1 Roll back")],
    [],
    [(140, "#Candidate"), (140, "<GATE")],
    [(140, "Peak of S"), (140, "<PEAK"), (140, "<PEAK:FREQ")],
    [(140, "Peaks: low, robust"), (140, "<PEAK:LOW"), (140, "<PEAK:ROBUST")],
    [(140, "Tolerance, Δmax"), (140, "<TOLERANCE"), (140, "<DELTAMAX")],
    [(140, "Margins: delay, gain"), (140, "<MARGIN:DELAY"), (140, "<MARGIN:GAIN")],
    [(140, "Median mode"), (140, "<BW:MEDIAN"), (50, "κ(X)"), (90, "<COND")],
    [(140, "Effort: slow, fast"), (140, "<EFFORT:SLOW"), (140, "<EFFORT:FAST")],
]
_VERDICT = rows_from(8, [
    [(130, "LOAD would refuse"), (850, "<GATE:REASON")],
    [(130, "Warnings"), (850, "<GATE:WARNING")],
], x=440)

_LOOP: list[Widget] = [
    *rows_from(8, [
        _STATE,
        [(105, "!LOOP 1 Close"), (105, "!HOLD 1 Hold"), (105, "!LOOP 0 Open"),
         (105, "!RESET 1 Reset trip")],
        [(420, "<ALARM:TRIP")],
        [(140, "Masked BPMs"), (140, "<BPM:MASKED"), (140, "!BPM:UNMASK 1 Unmask")],
        [(140, "Reference orbit"), (140, "!REF:CAPTURE 1 Capture"), (140, "!REF:UNDO 1 Undo")],
        [],
        *_TUNING,
        [(140, "BPMs off"), (140, "=BPM:OFF")],
        [(140, "Correctors off"), (140, "=COR:OFF")],
        *_CANDIDATE,
        [],
        [(140, "#Beam"), (140, "!SPECTRA:SAVE 1 Save traces")],
        [(140, "Mean IBM"), (140, "<IBM:MEAN")],
        [(140, "IBM / beam size"), (140, "<IBM:FRACTION")],
        [(140, "Worst BPM"), (50, "<IBM:WORST:BPM"), (130, "<IBM:WORST:NAME"), (100, "<IBM:WORST")],
        [(140, "Plotted BPM"), (50, "=BPM"), (130, "<BPM:NAME"), (50, "mode"), (50, "=MODE")],
        [(140, "RMS: slow, fast"), (140, "<RMS:SLOW"), (140, "<RMS:FAST")],
        [(140, "Headroom"), (140, "<HEADROOM:SLOW"), (140, "<HEADROOM:FAST")],
        [(140, "RF step to unload"), (140, "<RF:STEP")],
    ]),
    *_VERDICT,
    Plot(_cell(0, 0), "ASD of the plotted BPM", _HZ, "µm/√Hz", "FREQ",
         [Trace("saved", "ASD:SAVED", GREY), Trace("now", "ASD", BLUE)]),
    Plot(_cell(1, 0), "IBM of the plotted BPM", _HZ, "µm", "FREQ",
         [Trace("saved", "IBM:SAVED", GREY), Trace("now", "IBM", BLUE)]),
    Plot(_cell(0, 1), "ASD of the plotted mode", _HZ, "µm/√Hz", "FREQ",
         [Trace("now", "ASD:MODE", BLUE)]),
    Plot(_cell(1, 1), "IBM round the ring", "BPM", "µm", "BPM:NUMBERS",
         [Trace("saved", "IBM:BPMS:SAVED", GREY), Trace("now", "IBM:BPMS", BLUE)], False, False),
    Plot(_cell(0, 2), "ASD of the correctors", _HZ, "mA/√Hz", "FREQ",
         [Trace("slow", "ASD:SLOW", ORANGE), Trace("fast", "ASD:FAST", BLUE)]),
    Plot(_cell(1, 2), "The candidate's largest S", _HZ, "dB", "FREQ:CURVE",
         [Trace("S", "CURVE:S", BLUE)], log_y=False),
]

_MEASURE: list[Widget] = [
    *rows_from(8, [
        _STATE,
        [],
        [(140, "#Measure"), (140, "<MEASURE:PROGRESS"), (140, "!MEASURE:STOP 1 Stop")],
        [(140, "Most added motion"), (140, "=MEASURE:UM")],
        [(140, "Length"), (140, "=MEASURE:SECONDS")],
        [(280, "Matrix, delay and lags"), (140, "!MEASURE:RESPONSE 1 Response")],
        [(140, "S of mode"), (140, "=MODE"), (140, "!MEASURE:SENSITIVITY 1 Sensitivity")],
        [],
        [(280, "#Measured machine"), (140, "!MEASURE:ADOPT 1 Adopt")],
        [(140, "Change, uncertainty"), (140, "<MEASURE:CHANGE"), (140, "<MEASURE:ERROR")],
        [(140, "Delay"), (140, "<MEASURE:DELAY")],
        [(140, "Lags: slow, fast"), (140, "<MEASURE:SLOW_HZ"), (140, "<MEASURE:FAST_HZ")],
        [(140, "Chamber: slow, fast"), (140, "<MEASURE:SLOW_CHAMBER"),
         (140, "<MEASURE:FAST_CHAMBER")],
        [(140, "Adopted"), (280, "=MEASURE:ADOPTED")],
        [(140, "Running"), (280, "<MEASURE:ADOPTED_RBV")],
        [(140, "Plotted mode"), (140, "<MEASURE:S:MODE")],
        [],
        *_CANDIDATE,
        [(420, "#Suspect devices")],
    ]),
    _text("MEASURE:SUSPECTS", (8, 620, 414, 140)),
    *rows_from(770, [[(420, "The result's file")]]),
    _text("MEASURE:FILE", (8, 794, 414, 46)),
    *_VERDICT,
    Plot(_cell(0, 0, 2), "The BPMs' gains, against the matrix before", "BPM", "Gain",
         "BPM:NUMBERS", [Trace("gain", "MEASURE:BPM_GAINS", BLUE)], False, False),
    Plot(_cell(0, 1, 2), "The correctors' gains, against the matrix before", "Corrector", "Gain",
         "COR:NUMBERS", [Trace("gain", "MEASURE:COR_GAINS", BLUE)], False, False),
    Plot(_cell(0, 2), "S of one mode", _HZ, "dB", "MEASURE:FREQ",
         [Trace("model", "MEASURE:S:MODEL", ORANGE), Trace("measured", "MEASURE:S", BLUE)],
         log_y=False),
    Plot(_cell(1, 2), "Error bar of the measured S", _HZ, "dB", "MEASURE:FREQ",
         [Trace("error", "MEASURE:S:ERROR", BLUE)], log_y=False),
]

_TUNE: list[Widget] = [
    *rows_from(8, [
        _STATE,
        [],
        [(280, "#Tune from the beam"), (140, "!TUNE 1 Tune")],
        [(140, "Mean IBM"), (140, "<IBM:MEAN")],
        [(140, "Present, predicted"), (140, "<TUNE:IBM:NOW"), (140, "<TUNE:IBM")],
    ]),
    _text("TUNE:RESULT", (8, 114, 414, 96)),
    *rows_from(218, [
        *_TUNING,
        *_CANDIDATE,
        [],
        [(280, "#Sources"), (140, "!LOCATE 1 Locate")],
    ]),
    _text("SOURCE:LIST", (8, 620, 414, 220)),
    *_VERDICT,
    Plot((440, 60, 974, 518), "RMS ASD of the controlled BPMs", _HZ, "µm/√Hz", "FREQ:LOG",
         [Trace("live", "ASD:LOG", GREY), Trace("present tuning", "TUNE:ASD:NOW", ORANGE),
          Trace("predicted", "TUNE:ASD", BLUE)]),
    Plot(_cell(0, 2), "The candidate's bandwidth in each mode", "Mode", "Hz", "BPM:NUMBERS",
         [Trace("bandwidth", "BW:MODES", BLUE)], log_x=False),
    Plot(_cell(1, 2), "The candidate's largest S", _HZ, "dB", "FREQ:CURVE",
         [Trace("S", "CURVE:S", BLUE)], log_y=False),
]
# fmt: on
