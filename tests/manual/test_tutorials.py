"""Each tutorial's commands, as printed, give what the tutorial shows."""

import pytest
from rig import readings
from rings import ROOT
from tutorial_reader import Reader, shows


@pytest.fixture
def reader(tmp_path):
    reader = Reader(tmp_path)
    yield reader
    reader.close()
    for log in tmp_path.rglob("*.log"):
        print(log.read_text())
        assert "Traceback" not in log.read_text()


@pytest.mark.parametrize(
    ("expected", "agrees"),
    [
        ("A [Open]\nB [0.9]", True),
        ("B [0.9]\nA [Open]", False),
        ("A [Closed]", False),
        ("B [0.5]", False),
        ("fits 3 cores, ...", True),
        ("fits 3\n            cores, ...", True),
        ("fits 4 cores, ...", False),
        ("fits 3 cores,", False),
    ],
)
def test_an_output_is_compared_word_for_word(expected, agrees):
    assert shows("A      [Open]\nB   [0.815]\n   fits 3 cores, the busiest\n", expected) is agrees


def test_every_tutorial_is_followed_here():
    pages = {path.name for path in (ROOT / "docs" / "tutorials").iterdir()}
    assert pages == {"first-loop.md", "new-machine.md", "two-arrays.md"}


@pytest.mark.long
def test_the_first_loop(offscreen, reader):
    reader.follow("first-loop.md")
    page = (reader.folder / "build" / "first-loop" / "trip.html").read_text()
    assert "300 Hz" in page and "went on without the loop" in page
    assert len(reader.type("jobs -pr").split()) == 2  # the demo and the panel


@pytest.mark.long
def test_a_new_machine(reader):
    output = reader.follow("new-machine.md")
    opened, closed = readings("IBM:MEAN", output)
    assert closed < opened / 2
    assert readings("MEASURE:DELAY", output) == [pytest.approx(10.4, abs=0.1)]
    assert readings("MEASURE:SLOW_HZ", output) == [pytest.approx(420, rel=0.02)]
    before, after = readings("MEASURE:CHANGE", output)
    assert after < before / 10
    assert len(list(reader.folder.glob("build/new-machine/*.html"))) == 3


@pytest.mark.long
def test_two_arrays(reader):
    reader.follow("two-arrays.md")
    firmware = reader.folder / "build" / "two-arrays" / "firmware"
    assert "Lane 4" in (firmware / "STEPS.md").read_text()
