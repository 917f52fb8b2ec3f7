"""The panel as a display file of Phoebus's Display Builder."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ..table import Kind
from . import layout
from .layout import PVS, full_name
from .widgets import Box, Control, Plot, Widget

_TYPES = {
    "label": ("label", "2.0.0"),
    "heading": ("label", "2.0.0"),
    "readback": ("textupdate", "2.0.0"),
    "entry": ("textentry", "3.0.0"),
    "choice": ("combo", "2.0.0"),
    "button": ("action_button", "3.0.0"),
}
_STRING_FORMAT, _LINE_TRACE, _MIDDLE = 6, 1, 1  # ordinals of Phoebus's enums


def xml_text(root: Element, comment: str) -> str:
    indent(root)
    head = f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- {comment} -->\n'
    return f"{head}{tostring(root, encoding='unicode')}\n"


def display(prefix: str, planes: Sequence[str]) -> Element:
    root = Element("display", version="2.0.0")
    _add(root, name="Fast orbit feedback", width=layout.WIDTH, height=layout.HEIGHT)
    for widget in layout.HEADER:
        _widget(root, widget, prefix, "")
    tabs = SubElement(_placed(root, "tabs", "2.0.0", "Planes", layout.TABS), "tabs")
    for title, plane, widgets in layout.tabs(planes):
        tab = _add(SubElement(tabs, "tab"), name=title)
        children = SubElement(tab, "children")
        for widget in widgets:
            _widget(children, widget, prefix, plane)
    return root


def _add(parent: Element, **properties: object) -> Element:
    for tag, value in properties.items():
        SubElement(parent, tag).text = str(value).lower() if isinstance(value, bool) else str(value)
    return parent


def _placed(parent: Element, kind: str, version: str, name: str, box: Box) -> Element:
    widget = SubElement(parent, "widget", type=kind, version=version)
    return _add(widget, name=name, x=box[0], y=box[1], width=box[2], height=box[3])


def _font(parent: Element, tag: str, style: str, size: int) -> None:
    SubElement(
        SubElement(parent, tag), "font", family="Liberation Sans", style=style, size=str(size)
    )


def _widget(parent: Element, widget: Widget, prefix: str, plane: str) -> None:
    (_plot if isinstance(widget, Plot) else _control)(parent, widget, prefix, plane)  # type: ignore[arg-type]


def _control(parent: Element, control: Control, prefix: str, plane: str) -> None:
    element = _placed(parent, *_TYPES[control.kind], control.text or control.pv, control.box)
    if control.text:
        _add(element, text=control.text)
    if control.kind in ("label", "heading", "readback") and not control.wraps:
        _add(element, vertical_alignment=_MIDDLE)
    if control.kind == "heading":
        _font(element, "font", "BOLD", 16)
    if not control.pv:
        return
    name = f"ca://{full_name(prefix, plane, control.pv)}"
    _add(element, pv_name=name, tooltip=PVS[control.pv].description)
    if PVS[control.pv].kind is Kind.TEXT:
        _add(element, format=_STRING_FORMAT)
    if question := layout.CONFIRMATIONS.get(control.pv):
        _add(element, show_confirm_dialog=True, confirm_message=question)
    if control.kind == "button":
        action = SubElement(SubElement(element, "actions"), "action", type="write_pv")
        _add(action, pv_name=name, value=control.value, description=control.text)


def _plot(parent: Element, plot: Plot, prefix: str, plane: str) -> None:
    element = _placed(parent, "xyplot", "3.0.0", plot.title, plot.box)
    _add(element, title=plot.title, show_legend=len(plot.traces) > 1)
    _font(element, "title_font", "BOLD", 14)
    for axis, title, log in [
        (SubElement(element, "x_axis"), plot.x_title, plot.log_x),
        (SubElement(SubElement(element, "y_axes"), "y_axis"), plot.y_title, plot.log_y),
    ]:
        _add(axis, title=title, autoscale=True, log_scale=log, show_grid=True)
    traces = SubElement(element, "traces")
    for trace in plot.traces:
        x_pv, y_pv = (f"ca://{full_name(prefix, plane, pv)}" for pv in (plot.x_pv, trace.pv))
        x_pv, y_pv = _plotted(plot, x_pv, y_pv)
        each = SubElement(traces, "trace")
        _add(each, name=trace.name, x_pv=x_pv, y_pv=y_pv, axis=0, trace_type=_LINE_TRACE)
        parts = dict(zip(("red", "green", "blue"), map(str, trace.colour), strict=True))
        SubElement(SubElement(each, "color"), "color", parts)


def _plotted(plot: Plot, x_pv: str, y_pv: str) -> tuple[str, str]:
    """The PVs, or formulas for them that give NaN at each point with a zero on a log axis.

    Phoebus scales a log axis down to 4.9e-324 if the data hold a zero, and it skips a NaN.
    """

    def unless_zero(array: str, test: str) -> str:
        return f"=arrayDiv(arrayMult({array}, {test}), {test})"

    x, y = f"`{x_pv}`", f"`{y_pv}`"
    if not plot.log_x:
        return x_pv, unless_zero(y, y) if plot.log_y else y_pv
    return unless_zero(x, x), unless_zero(y, f"arrayMult({x}, {y})" if plot.log_y else x)
