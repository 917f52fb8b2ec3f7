"""The Phoebus panel's plots, judged by the rules in Phoebus's PlotProcessor and TracePainter."""

import re

import numpy as np

from ioc.panel.phoebus import display


def evaluated(text, arrays):
    """A PV, or a formula of Phoebus's elementwise functions."""
    if not text.startswith("="):
        return arrays[text]
    with np.errstate(invalid="ignore"):
        formula = re.sub(r"`(.*?)`", r"arrays['\1']", text[1:])
        return eval(formula, {"arrayMult": np.multiply, "arrayDiv": np.divide, "arrays": arrays})


def test_no_zero_reaches_a_log_axis_and_every_other_point_is_plotted_as_it_is():
    """Autoscaling skips NaN, and takes a zero down to 4.9e-324. 0 Hz is one, as is no data."""
    x, y = np.array([0, 1, 2, 5e3, 0]), np.array([3, 1e-30, 0, 7e4, 0])
    log_axes = 0
    for plot in display("P:", ["y"]).iterfind(".//widget[@type='xyplot']"):
        axes = plot.find("x_axis"), plot.find("y_axes/y_axis")
        log_x, log_y = (axis.findtext("log_scale") == "true" for axis in axes)
        log_axes += log_x + log_y
        for trace in plot.iterfind("traces/trace"):
            texts = trace.findtext("x_pv"), trace.findtext("y_pv")
            names = [re.search(r"ca://[^`]+", text)[0] for text in texts]
            shown_x, shown_y = (evaluated(t, dict(zip(names, (x, y), strict=True))) for t in texts)
            drawn = ((x > 0) | (not log_x)) & ((y > 0) | (not log_y))
            np.testing.assert_allclose(shown_x, np.where((x > 0) | (not log_x), x, np.nan))
            np.testing.assert_allclose(shown_y, np.where(drawn, y, np.nan))
    assert log_axes >= 9
