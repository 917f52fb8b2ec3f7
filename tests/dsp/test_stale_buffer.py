"""Readings that are played again and again, on the true beam of a plain ring with no IOC."""

import numpy as np
import pytest
from plain_ring import BLOCK, RATE_HZ, SHIPPED, PlainRing

from fofb_service.dsp import LoopState, TripCause
from fofb_service.errors import FofbError

pytestmark = pytest.mark.usefixtures("either_rate")

LIMIT_UM = 400
KEYS = SHIPPED | {"correction_limit_um": LIMIT_UM}


def go_stale(ring, buffer_s, bpms=slice(None)):
    """Record for `buffer_s`, and from then on play that to these BPMs."""
    blocks, stale = [], np.zeros(len(ring.true_nm), bool)
    stale[bpms] = True
    ring.spoil = lambda _, beam, noise: blocks.append(beam + noise) or blocks[-1]
    ring.run(max(buffer_s, BLOCK / RATE_HZ))
    buffer, start = np.vstack(blocks)[-round(buffer_s * RATE_HZ) :], ring.samples

    def play(times, beam, noise):
        rows = (np.rint(times[:, 0] * RATE_HZ).astype(int) - start) % len(buffer)
        return np.where(stale, buffer[rows], beam + noise)

    ring.spoil = play
    ring.take()
    return ring


@pytest.mark.parametrize("buffer_s", [0.0003, 0.0257, 1.0])
def test_a_new_reference_cannot_run_away_on_a_stale_diamond(model_config, buffer_s):
    """The IOC alone would be too late here: the beam moves by 10 mm a second, or more."""
    ring = PlainRing(model_config.with_name("single-array.toml"), **KEYS).command("close").run(0.3)
    go_stale(ring, buffer_s).steer(ring.kick_orbit(60) / 1e3).run(0.05)
    assert ring.status.trip.cause is TripCause.STALE
    assert np.abs(ring.take()[0]).max() < LIMIT_UM / 2


@pytest.mark.parametrize(("buffer_s", "within_s"), [(0.002, 0.2), (0.1, 0.3), (0.5, 1.8)])
def test_a_single_stale_bpm_is_named(small_config, buffer_s, within_s):
    ring = PlainRing(small_config, **KEYS).command("close").run(0.3)
    trip = go_stale(ring, buffer_s, [4]).run(within_s).status.trip
    assert (trip.cause, trip.device) == (TripCause.STALE, 4)


@pytest.mark.parametrize("frozen_ms", [5, 0])
def test_closing_is_refused_until_the_readings_are_live_again(small_config, frozen_ms):
    ring = PlainRing(small_config, frozen_ms=frozen_ms, **KEYS).distort(50).run(0.3)
    go_stale(ring, 0.1)
    for _ in range(5):
        with pytest.raises(FofbError, match="stale buffer"):
            ring.run(0.4).command("close")
    ring.spoil = None
    assert ring.run(1.3).command("close").run(0.2).status.state is LoopState.CLOSED


def test_without_the_key_the_dsp_does_not_look(small_config):
    ring = PlainRing(small_config, **SHIPPED).command("close").run(0.3)
    assert go_stale(ring, 0.1).run(0.4).status.state is LoopState.CLOSED


@pytest.mark.parametrize("ring_kind", ["a line and no noise", "coarse readings", "one frozen"])
def test_healthy_readings_that_recur_are_not_stale(small_config, ring_kind):
    noise_nm = 0 if ring_kind == "a line and no noise" else 200
    ring = PlainRing(small_config, noise_nm=noise_nm, **KEYS)
    line_nm = ring.kick_orbit(3)
    ring.disturbances.append(lambda times: line_nm * np.sin(2 * np.pi * 50 * times))
    if ring_kind == "coarse readings":
        ring.spoil = lambda _, beam, noise: 256 * np.rint((beam + noise) / 256)
    ring.run(1.5).command("close").run(0.2)
    if ring_kind == "one frozen":
        ring.stick([2])
    assert ring.run(3).status.state is LoopState.CLOSED
