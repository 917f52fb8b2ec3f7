"""The panel as a display file of Phoebus's Display Builder.

A rule that cannot read its PV gives its property the value in the file, so that value is the safe
one: a button asks, and a plot is stale.
"""

from collections.abc import Sequence
from functools import reduce
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fofb_service.config import Config

from ..table import Kind
from . import layout
from .widgets import (
    EMPTY_LOG_X,
    EMPTY_LOG_Y,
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
    _fill(root, layout.header(config), prefix)
    tabs = SubElement(_placed(root, "tabs", "2.0.0", "Planes", layout.TABS), "tabs")
    for title, widgets in layout.tabs(config).items():
        _fill(SubElement(_add(SubElement(tabs, "tab"), name=title), "children"), widgets, prefix)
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
    """The first condition that holds sets the property. A str is an expression for its value."""
    rules = widget.find("rules")
    rules = SubElement(widget, "rules") if rules is None else rules
    computed = any(isinstance(value, str) for value in cases.values())
    rule = SubElement(rules, "rule", name=target, prop_id=target, out_exp=str(computed).lower())
    for condition, value in cases.items():
        tag = "expression" if computed else "value"
        _add(SubElement(rule, "exp", bool_exp=condition), **{tag: value})
    for pv in pvs:
        _add(rule, pv_name=pv)


def _fill(parent: Element, widgets: Widgets, prefix: str) -> None:
    for widget in widgets:
        if isinstance(widget, Plot):
            _plot(parent, widget, prefix)
        else:
            _control(parent, widget, prefix)


def _control(parent: Element, control: Control, prefix: str) -> None:
    element = _placed(parent, *_TYPES[control.kind], control.text or control.pv, control.box)
    if control.text:
        _add(element, text=control.text)
    if control.wraps:
        _add(element, interactive=True)  # which lets it scroll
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


def _plot(parent: Element, plot: Plot, prefix: str) -> None:
    kind = ("xyplot", "3.0.0") if plot.x_pv else ("stripchart", "2.1.0")
    element = _placed(parent, *kind, plot.title, plot.box)
    _add(element, title=plot.title, show_legend=len(plot.traces) > 1, show_toolbar=False)
    _font(element, "title_font", "BOLD", 14)
    if plot.x_pv:
        _axis(SubElement(element, "x_axis"), plot.x_title, plot.log_x, EMPTY_LOG_X)
    else:
        _add(element, start=f"{STRIP_MINUTES} minutes")
    y_axis = SubElement(SubElement(element, "y_axes"), "y_axis")
    _axis(y_axis, plot.y_title, plot.log_y, EMPTY_LOG_Y)

    traces, main_pv = SubElement(element, "traces"), plot.traces[-1].pv
    for index, trace in enumerate(plot.traces):
        each = _add(SubElement(traces, "trace"), name=trace.name, **_plotted(plot, trace, prefix))
        _add(each, axis=0, trace_type=_TRACE_TYPES[trace.style], color=trace.colour)
        if trace.style == "bars":
            _add(each, line_width=0)  # then each bar fills its place
        if trace.style == "marks":
            _add(each, point_type=_CROSSES, point_size=7)
        if plot.x_pv and trace.pv != main_pv:
            pvs = [prefix + plot.name_of(trace.pv)]
            _rule(element, f"traces[{index}].visible", pvs, {f"not {_VALID}": False})

    stale = _placed(parent, *_TYPES["label"], f"{plot.title} is stale", plot.stale_box)
    _add(stale, text=STALE, transparent=False, background_color=STALE_COLOUR)
    _add(stale, horizontal_alignment=_MIDDLE, vertical_alignment=_MIDDLE)
    _rule(stale, "visible", [prefix + plot.name_of(main_pv)], {_VALID: False})


def _axis(axis: Element, title: str, log: bool, empty: tuple[float, float]) -> None:
    """With no data it keeps the range in the file, whose default of 0 to 100 suits no log axis."""
    _add(axis, title=title, autoscale=True, log_scale=log, show_grid=True)
    if log:
        _add(axis, minimum=empty[0], maximum=empty[1])


def _plotted(plot: Plot, trace: Trace, prefix: str) -> dict[str, str]:
    """The trace's PVs, or formulas for them that give NaN at each point that is not to be drawn.

    Phoebus skips a NaN. It scales a log axis down to 4.9e-324 if the data hold a zero.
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
