"""The Phoebus panel, judged as Phoebus's PlotProcessor, TracePainter and RuleToScript would."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

from fofb_service.config import load_config
from fofb_service.dsp.stops import STOP_CAUSES, stop_cause
from ioc.demo import DEMO_CONFIG
from ioc.panel.phoebus import display, xml_text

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
    rules = {rule.get("prop_id"): rule for rule in widget.iterfind("rules/rule")}
    if (rule := rules.get(target)) is not None:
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
    return {each.tag: each.text for each in widget}.get(target, default)


def buttons(bob, text, pv):
    found = bob.findall(f".//widget[actions][text='{text}'][pv_name='ca://DEMO:{pv}']")
    assert found
    return found


def test_no_zero_reaches_a_log_axis_and_every_other_point_is_plotted_as_it_is(bob):
    """Phoebus skips NaN, but draws a zero on the axis. 0 Hz is one, as is no data."""
    x, y = np.array([0, 1, 2, 5e3, 0]), np.array([3, 1e-30, 0, 7e4, 0])
    log_axes = 0
    for plot in bob.iterfind(".//widget[@type='xyplot']"):
        axes = plot.find("x_axis"), plot.find("y_axes/y_axis")
        log_x, log_y = logs = [axis.findtext("log_scale") == "true" for axis in axes]
        log_axes += log_x + log_y
        for axis, log in zip(axes, logs, strict=True):  # an autoscaled one is a bar code
            assert axis.findtext("autoscale") == str(not log).lower()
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


def test_a_frequency_axis_spans_the_configured_spectra():
    keys = "sample_rate_hz=20000", "monitor.resolution_hz=0.5", "stream.decimation=10"
    bob = display(load_config(DEMO_CONFIG, keys))
    for title, hz in [
        ("ASD of the plotted BPM", [0.5, 1e3]),
        ("The candidate's largest S", [0.2, 1e4]),
    ]:
        axis = bob.find(f'.//widget[title="{title}"]/x_axis')
        assert [float(axis.findtext(end)) for end in ("minimum", "maximum")] == hz


def test_whatever_changes_the_gains_of_a_running_loop_asks_first(bob):
    """Of the widgets that can be typed into, only a combo box has a confirmation."""
    (restore,) = bob.findall(".//widget[pv_name='ca://DEMO:Y:RESTORE']")
    assert (restore.get("type"), restore.findtext("editable")) == ("combo", "true")
    for pv in ("RESTORE", "LOAD", "ROLLBACK"):
        question = {f"Y_ASK_{pv}": "Replace?"}
        for widget in bob.iterfind(f".//widget[pv_name='ca://DEMO:Y:{pv}']"):
            assert ruled(widget, "show_confirm_dialog", **question) == "true"
            assert ruled(widget, "confirm_message", **question) == "Replace?"
            assert ruled(widget, "show_confirm_dialog", severity=INVALID) == "true"


def trip_controls(bob, cause):
    """Return the writes that the Trip tab offers, beside Hold and Open, in the advice's words."""
    offered = set()
    for widget in bob.iterfind(".//tab[name='Trip Y']/children/widget[pv_name]"):
        pv = widget.findtext("pv_name").removeprefix("ca://DEMO:Y:")
        shows = ruled(widget, "visible", "true", Y_TRIP_CAUSE=cause) == "true"
        if not shows or widget.findtext("text") in ("Hold", "Open"):
            continue
        if widget.get("type") == "textentry":
            offered.add(f"change {pv}")
        elif value := widget.findtext("actions/action/value"):
            state = ("Open", "Closed")[int(value)]
            offered.add(f"write {state} to LOOP" if pv == "LOOP" else f"press {pv}" * int(value))
    return offered


def named_in(advice):
    named = re.findall(r"[Pp]ress [A-Z:]+|[Ww]rite \w+ to LOOP", advice)
    typed = re.findall(r"(?:[Hh]alve|[Aa]dd [\w ]+ to) ([A-Z:]+)", advice)
    return {words[0].lower() + words[1:] for words in named} | {f"change {pv}" for pv in typed}


def test_the_trip_tab_offers_exactly_what_the_advice_names(bob):
    for name, cause in STOP_CAUSES.items():
        assert trip_controls(bob, name) == named_in(cause.advice()) != set(), name
    assert trip_controls(bob, "") == set()
    assert trip_controls(bob, "CAUSE_99") >= named_in(stop_cause("CAUSE_99").advice())


def test_a_stop_without_traces_does_not_show_those_of_the_one_before(bob):
    plots = bob.findall(".//tab[name='Trip Y']/children/widget[@type='xyplot']")
    assert len(plots) == 3
    for plot in plots:
        for index in range(len(plot.find("traces"))):
            shown = [ruled(plot, f"traces[{index}].visible", "true", s) for s in (0, INVALID)]
            assert shown == ["true", "false"]


def test_users_texts_stay_text():
    """Macros are expanded in the file's own texts, and a formula or a script would parse one."""
    prefix = "<a>]]>{P}"
    bob = display(load_config(DEMO_CONFIG, [f"prefix='{prefix}'"]))
    text = xml_text(bob, "")
    assert "$" not in text and "<script" not in text
    bob = ElementTree.fromstring(text)
    for pv in ("WORDS", "DEVICE:NAME", "ADVICE"):
        name = f"ca://{prefix}Y:TRIP:{pv}"
        (widget,) = (each for each in bob.iter("widget") if each.findtext("pv_name") == name)
        assert (widget.get("type"), widget.findtext("format")) == ("textupdate", "6")
        assert "".join(bob.itertext()).count(name) == 1
    assert {expression.text for expression in bob.iter("expression")} == {"pvStr0"}
