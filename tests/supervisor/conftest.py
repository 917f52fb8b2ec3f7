import pytest
from worlds import closed_world


@pytest.fixture
def world(tmp_path):
    with closed_world(tmp_path) as made:
        yield made
