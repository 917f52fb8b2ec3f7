import pytest
from worlds import closed_world

from fofb_service.dsp import protection


@pytest.fixture
def world(tmp_path):
    with closed_world(tmp_path) as made:
        yield made


@pytest.fixture
def ioc_alone(monkeypatch):
    """The DSP does not look for stale buffers, as with older firmware, so the IOC has to."""
    monkeypatch.setattr(protection, "LONGEST_STALE_MS", 0)
