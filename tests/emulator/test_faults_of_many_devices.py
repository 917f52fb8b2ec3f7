"""Faults of any set of BPMs, each judged against the same ring without the fault."""

import numpy as np
import pytest
from beam import fault
from rings import designed

from fofb_service.emulator import closed_loop
from fofb_service.errors import FofbError

START, STOP = 2000, 5000  # samples
FAULTY = [1, 2, 3, 6]


@pytest.fixture
def play(small_config):
    def play(*faults, blocks=(6000,), closed=False):
        keys = ["seed=1", "offset_um=50", f"y.faults=[{', '.join(faults)}]"]
        overrides = [f"emulator.{k}" for k in keys]
        config, machine, design = designed(small_config, "y", overrides=overrides)
        ring, _ = closed_loop(config, "y", machine, design.gains if closed else None)
        ring.start_faults()
        return [np.vstack(parts) for parts in zip(*map(ring.play, blocks), strict=True)]

    return play


@pytest.mark.parametrize("blocks", [(6000,), (7, 1990, 256, 3747), (50,) * 120])
@pytest.mark.parametrize(
    ("kind", "keys", "expected"),
    [
        ("frozen", {}, lambda past: past[-1]),
        ("stale", {}, lambda past: np.tile(past[-1000:], (3, 1))),
        ("stale", {"buffer_s": 0.15}, lambda past: np.tile(past[-1500:], (2, 1))),
        ("stale", {"buffer_s": 5}, lambda past: np.vstack([past, past[:1000]])),
        ("fade", {}, lambda past: np.outer(np.exp(-np.arange(1, 3001) / 100), past[-1])),
        (
            "fade",
            {"decay_s": 1},
            lambda past: np.outer(np.exp(-np.arange(1, 3001) / 1e4), past[-1]),
        ),
    ],
)
def test_readings_stop_answering_and_recover(play, kind, keys, expected, blocks):
    healthy = play(blocks=blocks)[1]
    readings = play(fault(kind, 0.2, for_s=0.3, devices="2-4,7", **keys), blocks=blocks)[1]
    wanted = healthy.copy()
    wanted[START:STOP, FAULTY] = np.rint(expected(healthy[:START, FAULTY]))
    assert np.array_equal(readings, wanted)


@pytest.mark.parametrize("kind", ["frozen", "jump", "glitch", "drift", "dead_corrector"])
def test_devices_is_one_fault_for_each(play, kind):
    together = play(fault(kind, 0.02, um=3, devices="2-4,7"), closed=True, blocks=[600])
    apart = play(*(fault(kind, 0.02, n + 1, um=3) for n in FAULTY), closed=True, blocks=[600])
    assert all(map(np.array_equal, together, apart))
    assert not np.array_equal(together[1], play(closed=True, blocks=[600])[1])


def test_all_means_every_bpm(play):
    readings = play(fault("fade", 0.2, devices="all"))[1]
    assert readings[START - 1].all()
    assert not readings[-1].any()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (fault("fade", 0), "needs `device` or `devices`"),
        (fault("stale", 0, 1, devices="2"), "not both"),
        (fault("injection", 0, um=1, devices="2"), "does not take `devices`"),
        (fault("frozen", 0, devices="every"), "neither a number nor a range"),
        (fault("frozen", 0, devices=" "), "must name a device"),
        (fault("frozen", 0, devices="1,900"), "names BPM 900"),
    ],
)
def test_a_bad_fault_is_explained(play, text, complaint):
    with pytest.raises(FofbError, match=complaint):
        play(text)
