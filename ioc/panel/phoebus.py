"""The panel as a display file of Phoebus's Display Builder.

A rule that cannot read its PV gives its property the value in the file, so that value is the safe
one: a button shows and asks, and a plot is stale.

Phoebus expands macros in the texts of this file, but not in a PV's value, nor in what a rule sets a
property to. Users' names and messages come only by those two ways, so they stay text.
"""

from collections.abc import Sequence
from functools import reduce
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fofb_service.config import Config

from ..table import Kind
from . import layout
from .ranges import Range, log_ranges
from .widgets import (
    ROW,
    STALE,
    STALE_COLOUR,
    STATE_COLOURS,
    STRIP_MINUTES,
    Box,
    Colour,
    Control,
    Plot,
    Trace,
    Widgets,
)

_TYPES = {
    "label": ("label", "2.0.0"),
    "heading": ("label", "2.0.0"),
    "readback": ("textupdate", "2.0.0"),
    "state": ("textupdate", "2.0.0"),
    "entry": ("textentry", "3.0.0"),
    "choice": ("combo", "2.0.0"),
    "button": ("action_button", "3.0.0"),
}
# Ordinals of Phoebus's enums.
_STRING_FORMAT, _MIDDLE, _CROSSES = 6, 1, 4
_TRACE_TYPES = {"marks": 0, "line": 1, "bars": 5}
_VALID = "pvSev0 < 3"


def xml_text(root: Element, comment: str) -> str:
    indent(root)
    head = f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- {comment} -->\n'
    return f"{head}{tostring(root, encoding='unicode')}\n"


def display(config: Config) -> Element:
    root, prefix = Element("display", version="2.0.0"), f"ca://{config.prefix}"
    _add(root, name="Fast orbit feedback", width=layout.WIDTH, height=layout.HEIGHT)
    ranges = log_ranges(config)
    _fill(root, layout.header(config), prefix, ranges)
    tabs = SubElement(_placed(root, "tabs", "2.0.0", "Planes", layout.TABS), "tabs")
    for title, widgets in layout.tabs(config).items():
        page = SubElement(_add(SubElement(tabs, "tab"), name=title), "children")
        _fill(page, widgets, prefix, ranges)
    return root


def _add(parent: Element, **properties: object) -> Element:
    for tag, value in properties.items():
        element = SubElement(parent, tag)
        if isinstance(value, tuple):
            parts = dict(zip(("red", "green", "blue"), map(str, value), strict=True))
            SubElement(element, "color", parts)
        else:
            element.text = str(value).lower() if isinstance(value, bool) else str(value)
    return parent


def _placed(parent: Element, kind: str, version: str, name: str, box: Box) -> Element:
    widget = SubElement(parent, "widget", type=kind, version=version)
    return _add(widget, name=name, x=box[0], y=box[1], width=box[2], height=box[3])


def _font(parent: Element, tag: str, style: str, size: int) -> None:
    SubElement(
        SubElement(parent, tag), "font", family="Liberation Sans", style=style, size=str(size)
    )


def _rule(
    widget: Element, target: str, pvs: Sequence[str], cases: dict[str, bool | Colour | str]
) -> None:
    """Add a rule that sets the property `target` by the first of the conditions that holds.

    A str among the values of `cases` is an expression.
    """
    rules = widget.find("rules")
    rules = SubElement(widget, "rules") if rules is None else rules
    computed = any(isinstance(value, str) for value in cases.values())
    rule = SubElement(rules, "rule", name=target, prop_id=target, out_exp=str(computed).lower())
    for condition, value in cases.items():
        tag = "expression" if computed else "value"
        _add(SubElement(rule, "exp", bool_exp=condition), **{tag: value})
    for pv in pvs:
        _add(rule, pv_name=pv)


def _fill(parent: Element, widgets: Widgets, prefix: str, ranges: dict[str, Range]) -> None:
    for widget in widgets:
        if isinstance(widget, Plot):
            _plot(parent, widget, prefix, ranges)
        else:
            _control(parent, widget, prefix)


def _control(parent: Element, control: Control, prefix: str) -> None:
    # A text entry cannot ask before it writes, but a combo box that can be typed into does.
    entry_asks = control.kind == "entry" and control.question is not None
    kind = _TYPES["choice" if entry_asks else control.kind]
    element = _placed(parent, *kind, control.text or control.pv, control.box)
    if entry_asks:
        _add(element, editable=True, items_from_pv=False)
        SubElement(SubElement(element, "items"), "item")  # or it would offer "item 0"
    if control.hidden_for:
        causes = ", ".join(f'"{cause}"' for cause in control.hidden_for)
        cause_pv = prefix + control.name_of("TRIP:CAUSE")
        _rule(element, "visible", [cause_pv], {f"pvStr0 in [{causes}]": False})
    if control.text:
        _add(element, text=control.text)
    if control.wraps and control.box[3] > 2 * ROW:
        _add(element, interactive=True)  # which lets it scroll, but takes a line for its margins
    elif control.kind in ("label", "heading", "readback", "state"):
        _add(element, vertical_alignment=_MIDDLE)
    if control.kind in ("heading", "state"):
        _font(element, "font", "BOLD", 16)
    if not control.pv:
        return
    name = prefix + control.name_of(control.pv)
    _add(element, pv_name=name, tooltip=control.row.description)
    if control.row.kind is Kind.TEXT:
        _add(element, format=_STRING_FORMAT)
    if control.kind == "state":
        _add(element, horizontal_alignment=_MIDDLE)
        colours = {f'pvStr0 == "{state}"': colour for state, colour in STATE_COLOURS.items()}
        _rule(element, "background_color", [name], {**colours})
    if control.kind == "button":
        action = SubElement(SubElement(element, "actions"), "action", type="write_pv")
        _add(action, pv_name=name, value=control.value, description=control.text)
    if control.question:
        pv, words = prefix + control.question[0], control.question[1]
        _add(element, show_confirm_dialog=True, confirm_message=words)
        _rule(element, "show_confirm_dialog", [pv], {f"{_VALID} and len(pvStr0) == 0": False})
        _rule(element, "confirm_message", [pv], {_VALID: "pvStr0"})
    if pvs := [prefix + name for name in control.disabled_by]:
        busy = " or ".join(f"len(pvStr{index}) > 0" for index in range(len(pvs)))
        _rule(element, "enabled", pvs, {busy: False})


def _plot(parent: Element, plot: Plot, prefix: str, ranges: dict[str, Range]) -> None:
    kind = ("xyplot", "3.0.0") if plot.x_pv else ("stripchart", "2.1.0")
    element = _placed(parent, *kind, plot.title, plot.box)
    _add(element, title=plot.title, show_legend=len(plot.traces) > 1, show_toolbar=False)
    _font(element, "title_font", "BOLD", 14)
    main_pv = plot.traces[-1].pv
    if plot.x_pv:
        x_range = ranges[plot.x_pv] if plot.log_x else None
        _axis(SubElement(element, "x_axis"), plot.x_title, x_range)
    else:
        _add(element, start=f"{STRIP_MINUTES} minutes")
    y_axis = SubElement(SubElement(element, "y_axes"), "y_axis")
    _axis(y_axis, plot.y_title, ranges[main_pv] if plot.log_y else None)

    traces = SubElement(element, "traces")
    for index, trace in enumerate(plot.traces):
        each = _add(SubElement(traces, "trace"), name=trace.name, **_plotted(plot, trace, prefix))
        _add(each, axis=0, trace_type=_TRACE_TYPES[trace.style], color=trace.colour)
        if trace.style == "bars":
            _add(each, line_width=0)  # then each bar fills its place
        if trace.style == "marks":
            _add(each, point_type=_CROSSES, point_size=7)
        if plot.x_pv and plot.hides(trace):
            pvs = [prefix + plot.name_of(trace.pv)]
            _rule(element, f"traces[{index}].visible", pvs, {f"not {_VALID}": False})

    stale = _placed(parent, *_TYPES["label"], f"{plot.title} is stale", plot.stale_box)
    _add(stale, text=STALE, transparent=False, background_color=STALE_COLOUR)
    _add(stale, horizontal_alignment=_MIDDLE, vertical_alignment=_MIDDLE)
    _rule(stale, "visible", [prefix + plot.name_of(main_pv)], {_VALID: False})


def _axis(axis: Element, title: str, log_range: Range | None) -> None:
    """Describe a logarithmic axis with that range, or else a linear one that follows its data."""
    _add(axis, title=title, autoscale=not log_range, log_scale=bool(log_range), show_grid=True)
    if log_range:
        _add(axis, minimum=log_range[0], maximum=log_range[1])


def _plotted(plot: Plot, trace: Trace, prefix: str) -> dict[str, str]:
    """Return the trace's PVs, or formulas that give NaN at each point that is not to be drawn.

    Phoebus skips a NaN, but would draw a line to a zero at the edge of a logarithmic axis.
    """

    def quoted(pv: str) -> str:
        return f"`{prefix}{plot.name_of(pv)}`"

    def unless_zero(array: str, tests: list[str]) -> str:
        if not tests:
            return array.strip("`")
        test = reduce(lambda one, other: f"arrayMult({one}, {other})", tests)
        return f"=arrayDiv(arrayMult({array}, {test}), {test})"

    y = quoted(trace.pv)
    if plot.x_pv is None:
        return {"y_pv": unless_zero(y, [])}
    x = quoted(plot.x_pv)
    flags = [quoted(pv) if flag else f"scale({quoted(pv)}, -1, 1)" for pv, flag in trace.where]
    shown = f"scale({x}, 0)" if trace.style == "marks" else y
    tests = [x] * plot.log_x
    return {
        "x_pv": unless_zero(x, tests),
        "y_pv": unless_zero(shown, tests + [y] * plot.log_y + flags),
    }
