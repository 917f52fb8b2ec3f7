"""A slow feedback that keeps writing REF, without waiting for its puts."""

import numpy as np
import pytest
from firmware import released_library
from judged_history import DEVICES
from worlds import closed_world

from fofb_service.dsp.native import LIBRARY

SHAPE = np.cos(np.arange(DEVICES))


def stream(world, references_um, period_s):
    """Yields once in each period, with the put that has just been started."""
    start = world.now
    for number, reference_um in enumerate(references_um, 1):
        put = world.start_put("Y:REF", reference_um)
        world.run(max(start + number * period_s - world.now, 0))
        yield put


@pytest.mark.parametrize("release", [None, 3])
def test_at_20_hz_the_running_reference_stays_fresh_through_other_commands(tmp_path, release):
    library = released_library(release) if release else LIBRARY
    with closed_world(tmp_path, library=library) as world:
        port, busy, behind, puts = world.port("y"), [], [], []
        references_um = [0.1 * number * SHAPE for number in range(120)]
        for number, put in enumerate(stream(world, references_um, 0.05)):
            puts += [put, *([world.start_put("RELOAD", 1)] if number == 60 else [])]
            behind.append(number - port.read_bank(port.status()).reference_nm[0] / 100)
            busy.append(bool(world.get("Y:BUSY")))
        world.run(1)
        assert max(behind) * 0.05 < 1 and np.mean(busy) < 0.2
        assert all(put.result() for put in puts) and world.get("ALARMS") == ""
        np.testing.assert_allclose(world.get("Y:REF_RBV"), references_um[-1], atol=1e-3)


def test_the_latest_of_a_burst_wins_unless_it_is_refused(tmp_path):
    with closed_world(tmp_path, "planes.y.reference_limit_um=100") as world:
        before = world.port("y").status()
        puts = [world.start_put("Y:REF", um * SHAPE) for um in (1, 2, 3, 4, 5, 500)]
        world.run(1)
        assert [put.result() for put in puts] == [True] * 5 + [False]
        np.testing.assert_allclose(world.get("Y:REF_RBV"), 5 * SHAPE, atol=1e-3)
        assert "a later write of the reference has taken its place" in world.get("LOG")
        assert world.port("y").status().crc == before.crc, "no bank was needed"


def test_a_reference_out_of_reach_is_alarmed_though_it_is_rewritten_each_second(tmp_path):
    """With a slow corrector left out, one direction of the orbit cannot be steered."""
    with closed_world(tmp_path, 'planes.y.slow="1,3,5,7,9,11,13,15,17,19,21"') as world:
        selection = world.supervisor.planes["y"].dsp.bank.gains.selection
        slow = world.true.response[np.ix_(selection.bpms, selection.slow)]
        beyond_um = np.zeros(DEVICES)
        beyond_um[selection.bpms] = np.linalg.svd(slow)[0][:, -1]
        beyond_um *= 300 / np.abs(beyond_um).max()
        for _ in stream(world, [beyond_um + 0.1 * n * SHAPE for n in range(9)], 1.0):
            pass
        assert "has stopped following" in world.get("Y:ALARM:REF")
        assert world.get("Y:STATE") == "Closed" and world.put("Y:REF", 0 * SHAPE)
        world.run(0.2)
        assert world.get("Y:ALARM:REF") == ""
