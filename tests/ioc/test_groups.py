"""Each group of PVs is refreshed by its own `version`."""

from dataclasses import replace

from worlds import closed_world

import ioc.table
from ioc.table import Group, Kind, Pv


def test_neighbouring_groups_with_one_title_are_refreshed_apart(tmp_path, monkeypatch):
    count = [0]
    steady = Group("Same", [Pv("STEADY", Kind.LONG, "", lambda _: count[0])], version=lambda _: 0)
    moving = replace(
        steady, pvs=[replace(steady.pvs[0], name="MOVING")], version=lambda _: count[0]
    )
    monkeypatch.setattr(ioc.table, "GROUPS", (*ioc.table.GROUPS, steady, moving))
    with closed_world(tmp_path) as world:
        count[0] = 1
        assert (world.get("STEADY"), world.get("MOVING")) == (0, 1)
