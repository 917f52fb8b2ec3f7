"""A slow feedback that writes the reference many times a second, judged on the true beam."""

import numpy as np
import pytest
from firmware import released_library
from plain_ring import RATE_HZ, PlainRing
from rings import BPMS

from fofb_service.dsp import LoopState, TripCause
from fofb_service.dsp.native import LIBRARY

pytestmark = pytest.mark.usefixtures("either_rate")

FEW_CORRECTORS = {"slow": "1-6", "fast": '""'}


def stream(ring, target_um, hz, seconds, jitter_um, in_bank=False):
    """Yields after each write's period, until the time is up or the loop trips."""
    for _ in range(round(seconds * hz)):
        due = ring.now_s + 1 / hz
        ring.steer(target_um + jitter_um * ring.rng.uniform(-1, 1, BPMS), in_bank)
        yield ring.run(due - ring.now_s).status
        if ring.status.trip:
            return


def held_after_instability_um(config, library, hz, jitter_um, in_bank):
    """One corrector acts weakly in reverse, and the orbit runs away in a few seconds."""
    ring = PlainRing(config, library, on_trip="hold").distort(30, 2)
    ring.response[:, 2] *= -0.01
    *_, status = stream(ring.command("close"), 0, hz, 10, jitter_um, in_bank)
    assert status.trip.cause is TripCause.BPM
    return np.abs(ring.run(0.05).true_nm).max() / 1e3


@pytest.mark.parametrize(
    ("hz", "jitter_um", "in_bank"),
    [(1, 0.01, True), (2, 1, False), (10, 0.01, False), (20, 1, True), (20, 3, False)],
)
def test_a_trip_holds_nothing_of_an_instability(small_config, hz, jitter_um, in_bank):
    """The open loop has an orbit of 30 µm."""
    assert held_after_instability_um(small_config, LIBRARY, hz, jitter_um, in_bank) < 30


@pytest.mark.parametrize("hz", [1, 2, 10, 20])
def test_the_third_release_held_the_instability(small_config, hz):
    assert held_after_instability_um(small_config, released_library(3), hz, 0.01, True) > 30


def test_a_trip_holds_the_orbit_that_a_drifting_reference_had_reached(small_config):
    ring = PlainRing(small_config, on_trip="hold").command("close").run(0.1)
    for step in range(1, 41):
        ring.steer(goal := step * np.linspace(-5, 5, BPMS)).run(0.05)
    ring.port.trip(0, 1)
    assert np.abs(ring.run(0.02).true_nm / 1e3 - goal).max() < 15


def out_of_reach(config, library=LIBRARY):
    """A closed ring, and the parts of a target that it can and cannot make, in µm."""
    ring = PlainRing(config, library, **FEW_CORRECTORS).command("close").run(0.05)
    modes = np.linalg.svd(ring.response[:, :6])[0]
    return ring, 900 * modes[:, 0], 900 * modes[:, -1]


def creep_um(ring, statuses):
    """How far the beam moves after the first second of a stream."""
    ring.take()
    assert list(statuses)[-1].state is LoopState.CLOSED
    return np.ptp(ring.take()[0][RATE_HZ:], axis=0).max()


@pytest.mark.parametrize(
    ("hz", "jitter_um", "in_bank"), [(1, 1, True), (20, 0, False), (20, 5, False), (20, 1, True)]
)
def test_rewriting_a_target_out_of_reach_stalls_the_beam(small_config, hz, jitter_um, in_bank):
    ring, possible, impossible = out_of_reach(small_config)
    assert creep_um(ring, stream(ring, possible + impossible, hz, 3, jitter_um, in_bank)) < 3
    assert ring.port.can.counts_stalls and 2.4 < ring.status.stalled_samples / RATE_HZ < 3


def test_the_third_release_let_the_beam_creep(small_config):
    ring, possible, impossible = out_of_reach(small_config, released_library(3))
    assert creep_um(ring, stream(ring, possible + impossible, 20, 3, 1)) > 50
    assert not ring.port.can.counts_stalls and not ring.status.stalled_samples


@pytest.mark.parametrize("share", [0, 1, -1], ids=["taken back", "mended", "another"])
@pytest.mark.parametrize("injection_um", [0, 60])
def test_a_target_within_reach_ends_a_stall(small_config, share, injection_um):
    ring = PlainRing(small_config, jump_um=10, **FEW_CORRECTORS).command("close").run(0.05)
    modes = np.linalg.svd(ring.response[:, :6])[0]
    possible = 400 * modes[:, 0]
    assert ring.steer(possible + 900 * modes[:, -1]).run(1).status.stalled_samples > RATE_HZ / 2
    ring.inject(injection_um).run(0.002).steer(share * possible)
    assert not ring.run(0.05).status.stalled_samples
    assert not ring.run(1).status.pending_nm
    assert np.abs(ring.true_nm / 1e3 - share * possible).max() < 2


def test_stopping_the_feedback_ends_a_stall(small_config):
    ring, _, impossible = out_of_reach(small_config)
    assert ring.steer(impossible).run(0.5).status.stalled_samples
    assert not ring.command("hold").status.stalled_samples


def test_a_slow_loop_that_keeps_moving_has_not_stalled(small_config):
    ring = PlainRing(small_config, mu=20, reference_um_per_s=1e5).command("close")
    weakest = np.linalg.svd(ring.machine.response[:, :8])[0][:, -2]
    stalls = [status.stalled_samples for status in stream(ring, 2000 * weakest, 20, 1, 1)]
    assert 0 < max(stalls) < RATE_HZ / 10 and ring.status.state is LoopState.CLOSED
