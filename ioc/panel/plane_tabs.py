"""The tabs that each plane has to itself."""

from .widgets import Box, Control, Plot, Row, Trace, Widgets, rows_from

BLUE, ORANGE, GREY, RED = (0, 114, 178), (213, 94, 0), (150, 150, 150), (220, 0, 0)
GREEN = (0, 158, 115)
_HZ = "Frequency (Hz)"
RIGHT = 440  # where the plots and the long texts begin


def _cell(column: int, row: int, top: int, height: int, columns: int = 1) -> Box:
    return RIGHT + 490 * column, top + height * row, 490 * columns - 6, height - 6


def _text(pv: str, box: Box) -> Control:
    return Control(box, "readback", pv)


# fmt: off
LOOP_BUTTONS: Row = [(100, "!LOOP 1 Close"), (100, "!HOLD 1 Hold"), (100, "!LOOP 0 Open"),
                     (120, "!RESET 1 Reset trip")]
STATE_ROWS: list[Row] = [
    [(140, "#Loop"), (140, "@STATE"), (60, "Ramp"), (80, "<RAMP")],
    [(140, "Under way"), (280, "<BUSY")],
]
_TUNING: list[Row] = [
    [(140, "#Settings"), (140, "Wanted"), (140, "Running")],
    [(140, "Bandwidth"), (140, "=BW"), (140, "<BW_RBV")],
    [(140, "Slow bandwidth"), (140, "=BW:SLOW"), (140, "<BW:SLOW_RBV")],
    [(140, "Regularisation μ"), (140, "=MU"), (140, "<MU_RBV")],
    [(140, "Compensator"), (140, "?COMPENSATOR"), (140, "<COMPENSATOR_RBV")],
]
_CANDIDATE: list[Row] = [
    [(140, "!COMPUTE 1 Compute"), (140, "!LOAD 1 Load"), (140, "!ROLLBACK 1 Roll back")],
    [],
    [(140, "#Candidate"), (140, "<GATE"), (140, "Running")],
    [(110, "Gain set"), (155, "<GAINS"), (155, "<GAINS_RBV")],
    *([(140, label), (140, f"<{pv}"), (140, f"<{pv}_RBV")] for label, pv in [
        ("Peak of S", "PEAK"), ("Robust peak", "PEAK:ROBUST"), ("Tolerance", "TOLERANCE"),
        ("Delay margin", "MARGIN:DELAY"), ("Gain margin", "MARGIN:GAIN"),
    ]),
]
_MORE_OF_THE_CANDIDATE: list[Row] = [
    [],
    [(235, "#More of the candidate"), (45, "κ(X)"), (140, "<COND")],
    [(140, "Peak at; low peak"), (140, "<PEAK:FREQ"), (140, "<PEAK:LOW")],
    [(140, "Median mode; Δmax"), (140, "<BW:MEDIAN"), (140, "<DELTAMAX")],
    [(140, "Effort: slow, fast"), (140, "<EFFORT:SLOW"), (140, "<EFFORT:FAST")],
]
_VERDICT: list[Row] = [
    [(130, "LOAD would refuse"), (850, "<GATE:REASON")],
    [(130, "Warnings"), (850, "<GATE:WARNING")],
]
_LINES: list[Row] = [
    [(130, "Lines to reject"), (850, "=LINES")],
    [(130, "Lines running"), (850, "<LINES_RBV")],
]
_LARGEST_S = "The candidate's largest S", _HZ, "dB", "FREQ:CURVE", [Trace("S", "CURVE:S", BLUE)]

LOOP: Widgets = [
    *rows_from(8, [
        *STATE_ROWS,
        LOOP_BUTTONS,
        [(140, "Masked BPMs"), (140, "<BPM:MASKED"), (140, "!BPM:UNMASK 1 Unmask")],
        [(140, "Reference orbit"), (140, "!REF:CAPTURE 1 Capture"), (140, "!REF:UNDO 1 Undo")],
        [],
        *_TUNING,
        [(140, "BPMs off"), (140, "=BPM:OFF")],
        [(140, "Correctors off"), (140, "=COR:OFF"), (140, "!COR:RELEASE 1 Release")],
        *_CANDIDATE,
        *_MORE_OF_THE_CANDIDATE,
        [],
        [(140, "#Beam"), (140, "!SPECTRA:SAVE 1 Save traces")],
        [(140, "Mean IBM; of size"), (140, "<IBM:MEAN"), (140, "<IBM:FRACTION")],
        [(110, "Worst BPM"), (45, "<IBM:WORST:BPM"), (165, "<IBM:WORST:NAME"), (100, "<IBM:WORST")],
        [(110, "Plotted BPM"), (45, "=BPM"), (165, "<BPM:NAME"), (50, "mode"), (50, "=MODE")],
        [(140, "RMS: slow, fast"), (140, "<RMS:SLOW"), (140, "<RMS:FAST")],
        *([(110, f"{array.title()} headroom"), (45, f"<HEADROOM:{array}:COR"),
           (165, f"<HEADROOM:{array}:NAME"), (100, f"<HEADROOM:{array}")]
          for array in ("SLOW", "FAST")),
        [(140, "RF step to unload"), (140, "<RF:STEP")],
        [(140, "DSP load, overruns"), (140, "<DSP:LOAD"), (140, "<DSP:OVERRUNS")],
    ]),
    *rows_from(8, [*_VERDICT, *_LINES, [(130, "Post-mortem"), (850, "<POSTMORTEM")]], RIGHT),
    Plot(_cell(0, 0, 132, 192), "ASD of the plotted BPM", _HZ, "µm/√Hz", "FREQ",
         [Trace("saved", "ASD:SAVED", GREY), Trace("now", "ASD", BLUE)]),
    Plot(_cell(1, 0, 132, 192), "IBM of the plotted BPM", _HZ, "µm", "FREQ",
         [Trace("saved", "IBM:SAVED", GREY), Trace("now", "IBM", BLUE)]),
    Plot(_cell(0, 1, 132, 192), "ASD of the plotted mode", _HZ, "µm/√Hz", "FREQ",
         [Trace("now", "ASD:MODE", BLUE)]),
    Plot(_cell(1, 1, 132, 192), "IBM round the ring", "BPM", "µm", "BPM:NUMBERS",
         [Trace("saved", "IBM:BPMS:SAVED", GREY), Trace("now", "IBM:BPMS", BLUE)], False, False),
    Plot(_cell(0, 2, 132, 192), "ASD of the correctors", _HZ, "mA/√Hz", "FREQ",
         [Trace("fast", "ASD:FAST", GREEN), Trace("slow", "ASD:SLOW", BLUE)]),
    Plot(_cell(1, 2, 132, 192), *_LARGEST_S, log_y=False, keeps_stale=False),
    *rows_from(708, [[(130, "#History")], [], [(130, "To restore a set,")],
                     [(130, "enter its id:")], [(130, "=RESTORE")]], RIGHT),
    _text("HISTORY", (RIGHT + 130, 708, 844, 136)),
]

MEASURE: Widgets = [
    *rows_from(8, [
        *STATE_ROWS,
        [(140, "Exciting"), (140, "<EXCITING")],
        [],
        [(140, "#Measure"), (140, "<MEASURE:PROGRESS"), (140, "!MEASURE:STOP 1 Stop")],
        [(140, "Most added motion"), (140, "=MEASURE:UM")],
        [(140, "Length"), (140, "=MEASURE:SECONDS")],
        [(280, "Matrix, delay and lags"), (140, "!MEASURE:RESPONSE 1 Response")],
        [(140, "S of mode"), (140, "=MODE"), (140, "!MEASURE:SENSITIVITY 1 Sensitivity")],
        [],
        [(280, "#Measured machine"), (140, "!MEASURE:ADOPT 1 Adopt")],
        [(140, "Taken"), (280, "<MEASURE:TIME")],
        [(140, "Running gains' peak"), (140, "<MEASURE:PEAK")],
        [(140, "Change, uncertainty"), (140, "<MEASURE:CHANGE"), (140, "<MEASURE:ERROR")],
        [(140, "Delays: slow, fast"), (140, "<MEASURE:DELAY"), (140, "<MEASURE:FAST_DELAY")],
        [(140, "Lags: slow, fast"), (140, "<MEASURE:SLOW_HZ"), (140, "<MEASURE:FAST_HZ")],
        [(140, "Chamber: slow, fast"), (140, "<MEASURE:SLOW_CHAMBER"),
         (140, "<MEASURE:FAST_CHAMBER")],
        [(140, "Adopted"), (280, "=MEASURE:ADOPTED")],
        [(140, "Running"), (280, "<MEASURE:ADOPTED_RBV")],
        [(140, "Plotted mode"), (140, "<MEASURE:S:MODE")],
        [],
        *_CANDIDATE,
    ]),
    *rows_from(712, [[(420, "#Suspect devices")]]),
    _text("MEASURE:SUSPECTS", (8, 736, 414, 108)),
    *rows_from(8, [*_VERDICT, [(130, "The result's file"), (850, "<MEASURE:FILE")]], RIGHT),
    Plot(_cell(0, 0, 84, 255, 2), "The BPMs' gains, against the matrix before", "BPM", "Gain",
         "BPM:NUMBERS", [Trace("gain", "MEASURE:BPM_GAINS", BLUE)], False, False,
         keeps_stale=False),
    Plot(_cell(0, 1, 84, 255), "The correctors' gains, likewise", "Corrector", "Gain",
         "COR:NUMBERS", [Trace("gain", "MEASURE:COR_GAINS", BLUE)], False, False,
         keeps_stale=False),
    Plot(_cell(1, 1, 84, 255), "The correctors' bandwidths", "Corrector", "Hz",
         "COR:NUMBERS", [Trace("bandwidth", "MEASURE:COR_HZ", BLUE)], False, False,
         keeps_stale=False),
    Plot(_cell(0, 2, 84, 255), "S of one mode", _HZ, "dB", "MEASURE:FREQ",
         [Trace("model", "MEASURE:S:MODEL", ORANGE), Trace("measured", "MEASURE:S", BLUE)],
         log_y=False),
    Plot(_cell(1, 2, 84, 255), "Error bar of the measured S", _HZ, "dB", "MEASURE:FREQ",
         [Trace("error", "MEASURE:S:ERROR", BLUE)], log_y=False),
]

TUNE: Widgets = [
    *rows_from(8, [
        *STATE_ROWS,
        [],
        [(280, "#Tune from the beam"), (140, "!TUNE 1 Tune")],
        [(140, "Mean IBM"), (140, "<IBM:MEAN")],
        [(140, "Present, predicted"), (140, "<TUNE:IBM:NOW"), (140, "<TUNE:IBM")],
    ]),
    _text("TUNE:RESULT", (8, 138, 414, 130)),
    *rows_from(276, [*_TUNING, *_CANDIDATE, [], [(280, "#Sources"), (140, "!LOCATE 1 Locate")]]),
    _text("SOURCE:LIST", (8, 630, 414, 214)),
    *rows_from(8, [*_VERDICT, *_LINES], RIGHT),
    Plot((RIGHT, 108, 974, 480), "RMS ASD of the controlled BPMs", _HZ, "µm/√Hz", "FREQ:LOG",
         [Trace("present tuning", "TUNE:ASD:NOW", ORANGE), Trace("predicted", "TUNE:ASD", BLUE),
          Trace("live", "ASD:LOG", GREY)]),
    Plot(_cell(0, 0, 594, 255), "The candidate's bandwidth in each mode", "Mode", "Hz",
         "BPM:NUMBERS", [Trace("bandwidth", "BW:MODES", BLUE)], log_x=False, keeps_stale=False),
    Plot(_cell(1, 0, 594, 255), *_LARGEST_S, log_y=False, keeps_stale=False),
]
# fmt: on
