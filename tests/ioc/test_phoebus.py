"""The Phoebus panel, judged as Phoebus's PlotProcessor, TracePainter and RuleToScript would."""

import re

import numpy as np
import pytest

from fofb_service.config import load_config
from ioc.demo import DEMO_CONFIG
from ioc.panel.phoebus import display

INVALID = 3


@pytest.fixture(scope="module")
def bob():
    return display(load_config(DEMO_CONFIG))


def evaluated(text, arrays):
    """A PV, or a formula of Phoebus's elementwise functions."""
    if not text.startswith("="):
        return arrays[text]
    functions = {"arrayMult": np.multiply, "arrayDiv": np.divide}
    functions["scale"] = lambda array, factor, offset=0: factor * array + offset
    with np.errstate(invalid="ignore"):
        return eval(re.sub(r"`(.*?)`", r"arrays['\1']", text[1:]), functions | {"arrays": arrays})


def ruled(widget, target, default=None, severity=0, **texts):
    """A property, while the PVs have these texts. Their names are without the prefix."""
    if (rule := widget.find(f"rules/rule[@prop_id='{target}']")) is not None:
        names = [
            pv.text.removeprefix("ca://DEMO:").replace(":", "_") for pv in rule.iter("pv_name")
        ]
        pvs = {f"pvStr{index}": texts.get(name, "") for index, name in enumerate(names)}
        pvs["pvSev0"] = severity
        for case in rule.iterfind("exp"):
            if eval(case.get("bool_exp"), pvs):
                if rule.get("out_exp") == "true":
                    return eval(case.findtext("expression"), pvs)
                colour = case.find("value/color")
                return case.findtext("value") if colour is None else tuple(colour.attrib.values())
    return widget.findtext(target, default)


def buttons(bob, text, pv):
    found = bob.findall(f".//widget[actions][text='{text}'][pv_name='ca://DEMO:{pv}']")
    assert found
    return found


def test_no_zero_reaches_a_log_axis_and_every_other_point_is_plotted_as_it_is(bob):
    """Autoscaling skips NaN, and takes a zero down to 4.9e-324. 0 Hz is one, as is no data."""
    x, y = np.array([0, 1, 2, 5e3, 0]), np.array([3, 1e-30, 0, 7e4, 0])
    log_axes = 0
    for plot in bob.iterfind(".//widget[@type='xyplot']"):
        axes = plot.find("x_axis"), plot.find("y_axes/y_axis")
        log_x, log_y = logs = [axis.findtext("log_scale") == "true" for axis in axes]
        log_axes += log_x + log_y
        for axis, log in zip(axes, logs, strict=True):  # with no data, it keeps this range
            assert not log or 0 < float(axis.findtext("minimum")) < float(axis.findtext("maximum"))
        for trace in plot.iterfind("traces/trace[trace_type='1']"):
            texts = trace.findtext("x_pv"), trace.findtext("y_pv")
            names = [re.search(r"ca://[^`]+", text)[0] for text in texts]
            shown_x, shown_y = (evaluated(t, dict(zip(names, (x, y), strict=True))) for t in texts)
            drawn = ((x > 0) | (not log_x)) & ((y > 0) | (not log_y))
            np.testing.assert_allclose(shown_x, np.where((x > 0) | (not log_x), x, np.nan))
            np.testing.assert_allclose(shown_y, np.where(drawn, y, np.nan))
    assert log_axes >= 9


def test_the_orbits_bars_give_way_to_marks_at_bpms_that_are_masked_or_left_out(bob):
    pvs = {
        "BPM:NUMBERS": [1, 2, 3, 4],
        "ORBIT:ERROR": [5.0, 900, -800, -7],
        "BPM:USED:FLAGS": [1, 0, 1, 1],
        "BPM:MASKED:FLAGS": [0, 0, 1, 0],
    }
    arrays = {f"ca://DEMO:X:{pv}": np.array(values) for pv, values in pvs.items()}
    traces = bob.find(".//tab/children/widget[title='Orbit error']").iter("trace")
    drawn = {t.findtext("name"): evaluated(t.findtext("y_pv"), arrays) for t in traces}
    _ = np.nan
    expected = {"left out": [_, 0, _, _], "masked": [_, _, 0, _], "in use": [5, _, _, -7]}
    np.testing.assert_equal(drawn, {name: np.array(each) for name, each in expected.items()})


def test_open_asks_when_it_would_drop_a_correction_or_may_and_hold_never_does(bob):
    for button in buttons(bob, "Open", "Y:LOOP"):
        assert ruled(button, "show_confirm_dialog") == "false"
        assert ruled(button, "show_confirm_dialog", Y_ASK_OPEN="Drop 5 mA?") == "true"
        assert ruled(button, "confirm_message", Y_ASK_OPEN="Drop 5 mA?") == "Drop 5 mA?"
        assert ruled(button, "show_confirm_dialog", severity=INVALID) == "true"
        assert "the Y loop" in ruled(button, "confirm_message", severity=INVALID, Y_ASK_OPEN="old")
    for button in buttons(bob, "Hold", "Y:HOLD"):
        assert button.find("rules") is None and button.find("show_confirm_dialog") is None
    for text, pv in [("Undo", "X:REF:UNDO"), ("Roll back", "X:ROLLBACK"), ("Reload now", "RELOAD")]:
        assert all(b.findtext("show_confirm_dialog") == "true" for b in buttons(bob, text, pv))


def test_a_busy_plane_disables_what_would_queue(bob):
    for text, pv, enabled in [
        ("Load", "Y:LOAD", "false"),
        ("Reload now", "RELOAD", "false"),
        ("Load", "X:LOAD", "true"),
        ("Open", "Y:LOOP", "true"),
        ("Stop", "Y:MEASURE:STOP", "true"),
    ]:
        for button in buttons(bob, text, pv):
            assert ruled(button, "enabled", "true", Y_BUSY="COMPUTE") == enabled
            assert ruled(button, "enabled", "true") == "true"


def test_each_state_has_a_colour_and_each_plot_says_when_it_is_stale(bob):
    label = bob.find("widget[pv_name='ca://DEMO:X:STATE']")
    states = "Offline", "Open", "Closed", "Tripped", "Held"
    assert len({ruled(label, "background_color", X_STATE=state) for state in states} - {None}) == 5
    plots = [w for w in bob.iter("widget") if w.get("type") in ("xyplot", "stripchart")]
    notices = bob.findall(".//widget[text='Stale, or no data']")
    assert len(notices) == len(plots) > 20
    for notice in notices:
        shown = [ruled(notice, "visible", "true", severity) for severity in range(5)]
        assert shown == ["false"] * 3 + ["true"] * 2
