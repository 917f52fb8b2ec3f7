"""Nothing on the panel hides anything else, or is cut off by the edge of its tab."""

from itertools import combinations

from fofb_service.config import load_config
from ioc.demo import DEMO_CONFIG
from ioc.panel import layout

TAB_BAR = 32
"""The height that Qt or Phoebus takes from the tabs' box, for their titles and border."""


def overlap(one, other):
    return all(
        one[axis] < other[axis] + other[axis + 2] and other[axis] < one[axis] + one[axis + 2]
        for axis in (0, 1)
    )


def test_every_widget_has_a_place_of_its_own():
    config = load_config(DEMO_CONFIG)
    _, top, width, height = layout.TABS
    pages = [(layout.header(config), layout.WIDTH, top)]
    pages += [(widgets, width, height - TAB_BAR) for widgets in layout.tabs(config).values()]
    for widgets, right, bottom in pages:
        for widget in widgets:
            x, y, across, down = widget.box
            assert x + across <= right and y + down <= bottom, widget
        for one, other in combinations(widgets, 2):
            assert not overlap(one.box, other.box), (one, other)
