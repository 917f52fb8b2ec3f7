"""The tab of a plane's last stop. Its controls are those that the table of stops names."""

from collections import defaultdict
from dataclasses import replace

from fofb_service.dsp.advice import Fill
from fofb_service.dsp.stops import STOP_CAUSES

from .plane_tabs import BLUE, GREEN, GREY, ORANGE, RIGHT, STATE_ROWS
from .widgets import PVS, ROW, Control, Plot, Row, Trace, Widgets, rows_from

_OUTCOMES = {
    "BW": "BW_RBV",
    "BW:SLOW": "BW:SLOW_RBV",
    "COMPUTE": "GATE",
    "LOAD": "GAINS_RBV",
    "BPM:UNMASK": "BPM:MASKED",
}
"""The readback that stands beside a control, where STATE and MESSAGE do not show its effect."""
_NO_STOP = ""
"""The value of TRIP:CAUSE until the first stop."""
_MS = "ms after the stop"


def _cells(pv: str, value: int | str | Fill) -> Row:
    """Return the row that makes a step's write. It bears the names that the advice uses."""
    if isinstance(value, Fill):
        cells = [(90, pv), (140, f"={pv}")]
    elif isinstance(value, str):
        cells = [(230, f"!{pv} {PVS[pv].choices.index(value)} {pv} = {value}")]
    else:
        cells = [(230, f"!{pv} {value} {pv}")]
    return [*cells, (190, f"<{_OUTCOMES[pv]}")] if pv in _OUTCOMES else cells


def _controls(top: int) -> Widgets:
    """Return a row for each write in any way back, which shows only for the causes that name it.

    A cause that is newer than this release shows them all. The rows are in the order of the PV
    table, except that LOOP is last, as it is in every way back.
    """
    causes: dict[tuple[str, tuple[tuple[int, str], ...]], set[str]] = defaultdict(set)
    for cause in STOP_CAUSES.values():
        for step in (step for reason in cause.reasons for step in reason.steps):
            if step.pv:
                causes[step.pv, tuple(_cells(step.pv, step.value))].add(cause.name)
    rows = sorted(causes, key=lambda row: (row[0] == "LOOP", list(PVS).index(row[0]), row))
    widgets: Widgets = []
    for index, (pv, cells) in enumerate(rows):
        others = tuple(name for name in (_NO_STOP, *STOP_CAUSES) if name not in causes[pv, cells])
        row = rows_from(top + ROW * index, [list(cells)])
        widgets += [replace(widget, hidden_for=others) for widget in row]
    return widgets


# fmt: off
TRIP: Widgets = [
    *rows_from(8, [
        *STATE_ROWS,
        [(140, "Stop the feedback"), (140, "!HOLD 1 Hold"), (140, "!LOOP 0 Open")],
        [],
        [(140, "#The last stop"), (280, "It stays here until the next one.")],
        [(90, "Cause"), (330, "<TRIP:CAUSE")],
        [(90, "Device"), (330, "<TRIP:DEVICE:NAME")],
        [(90, "Time"), (330, "<TRIP:TIME")],
    ]),
    Control((8, 184, 414, 76), "readback", "TRIP:WORDS"),
    *rows_from(268, [
        [(420, "#What the advice names")],
        [(420, "Take the steps in the order that the advice gives.")],
    ]),
    *_controls(316),
    *rows_from(8, [
        [(130, "#Advice"), (850, "To draw the trip's page, run fofb report on the post-mortem.")],
    ], RIGHT),
    Control((RIGHT, 32, 974, 180), "readback", "TRIP:ADVICE"),
    *rows_from(218, [
        [(130, "LOAD would refuse"), (850, "<GATE:REASON")],
        [(130, "Post-mortem"), (850, "<POSTMORTEM")],
        [],
        [(130, "Plotted BPM"), (70, "<TRIP:TRACE:BPM")],
    ], RIGHT),
    *rows_from(274, [[(130, "Plotted corrector"), (70, "<TRIP:TRACE:COR")]], RIGHT + 490),
    Plot((RIGHT, 298, 484, 270), "The BPM's distance from its reference", _MS, "µm",
         "TRIP:TRACE:TIME", [Trace("orbit", "TRIP:TRACE:ORBIT", BLUE)], False, False,
         keeps_stale=False),
    Plot((RIGHT + 490, 298, 484, 270), "The loop's current in the corrector", _MS, "mA",
         "TRIP:TRACE:TIME", [Trace("current", "TRIP:TRACE:CURRENT", GREEN)], False, False,
         keeps_stale=False),
    Plot((RIGHT, 574, 974, 270), "Orbit error round the ring", "BPM", "µm", "BPM:NUMBERS", [
        Trace("mean before", "TRIP:ORBIT:BEFORE", GREY),
        Trace("mean after", "TRIP:ORBIT:AFTER", BLUE),
        Trace("at the stop", "TRIP:ORBIT:AT", ORANGE),
    ], False, False, keeps_stale=False),
]
# fmt: on
