from collections import Counter
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from fofb_service.config.service import ReloadConfig
from fofb_service.supervisor.schedule import Schedule


@pytest.mark.parametrize(
    ("zone", "change", "awkward", "lands"),
    [
        ("Europe/London", "2026-03-29", "01:30", "02:30 BST"),
        ("Europe/London", "2026-10-25", "01:30", "01:30 BST"),
        ("America/Los_Angeles", "2026-03-08", "02:30", "03:30 PDT"),
        ("America/Los_Angeles", "2026-11-01", "01:30", "01:30 PDT"),
        ("Australia/Lord_Howe", "2026-10-04", "02:15", "02:45 +11"),
    ],
)
def test_each_shift_fires_once_across_a_change_of_the_clocks(zone, change, awkward, lands):
    times = [awkward, "07:00", "15:00", "23:00"]
    schedule = Schedule(ReloadConfig(times=times, timezone=zone))
    day = datetime.fromisoformat(change).replace(tzinfo=ZoneInfo(zone))
    start, stop = (int((day + timedelta(days)).timestamp()) for days in (-2, 3))
    done, fired = start, []
    for now in range(start, stop, 60):
        if due := schedule.due(done, now):
            assert due == now == schedule.next_after(done)
            done = due
            fired.append(datetime.fromtimestamp(now, ZoneInfo(zone)))
        assert schedule.due(done, now - 7200) is None  # the clock is stepped back
    assert list(Counter(at.date() for at in fired).values()) == [4] * 5
    assert [f"{at:%H:%M}" for at in fired[:8] + fired[9:]] == times * 2 + times[1:] + times * 2
    assert f"{fired[8]:%H:%M %Z}" == lands
