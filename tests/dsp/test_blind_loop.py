"""Readings that stop answering, or that step alone, judged on the true beam of a plain ring.

A test that is marked `mended` also shows that it fails on the runtime of the third release.
"""

import functools
import inspect
from dataclasses import replace

import numpy as np
import pytest
from firmware import excitation, released_library
from plain_ring import SHIPPED, PlainRing

from fofb_service.dsp import LoopState, TripCause
from fofb_service.dsp.native import LIBRARY
from fofb_service.errors import FofbError

pytestmark = pytest.mark.usefixtures("either_rate")

BOUND_UM = 200
BY_BPMS = TripCause.FROZEN, TripCause.TOO_MANY
BOTH_KEYS = pytest.mark.parametrize("keys", [{}, SHIPPED], ids=["default", "shipped"])


def mended(test):
    """Gives the test today's runtime as its first argument, and then the third release's."""

    @functools.wraps(test)
    def on_both(**arguments):
        test(LIBRARY, **arguments)
        if PlainRing.decimation == 1:
            with pytest.raises((AssertionError, pytest.fail.Exception)):
                test(released_library(3), **arguments)

    on_both.__signature__ = inspect.signature(functools.partial(test, None))
    return on_both


@pytest.fixture
def diamond(model_config):
    """All 173 BPMs and 172 correctors."""
    return model_config.with_name("single-array.toml")


def assert_stopped(ring, within_s, golden_um=0):
    """The loop trips for its BPMs in time, and the beam never leaves the bound."""
    trip = ring.run(within_s).status.trip
    assert trip and trip.cause in BY_BPMS
    assert np.abs(ring.run(0.02).take()[0] - golden_um).max() < BOUND_UM


@mended
def test_bpms_that_stick_in_a_pause(library, diamond):
    ring = PlainRing(diamond, library, jump_um=10).command("close").run(0.1)
    ring.inject(150).run(0.001).stick()
    assert ring.status.pauses == 1
    assert_stopped(ring, 0.006)


@mended
def test_bpms_that_stick_far_out_in_an_injection(library, diamond):
    ring = PlainRing(diamond, library).command("close").run(0.1)
    assert_stopped(ring.stick(at_nm=ring.kick_orbit(100)), 0.006)


@mended
def test_bpms_that_stick_while_the_outputs_clip(library, small_config):
    ring = PlainRing(small_config, library, output_limit_amps=0.001, saturation_ms=0)
    ring.distort(50).command("close").run(0.1)
    assert np.abs(ring.take()[1][-1]).max() == 1000
    assert_stopped(ring.stick(), 0.006)


@BOTH_KEYS
@mended
def test_closing_is_refused_while_the_bpms_are_still_stuck(library, small_config, keys):
    ring = PlainRing(small_config, library, **keys).distort(100).command("close").run(0.2)
    assert_stopped(ring.stick(), 0.006)
    with pytest.raises(FofbError, match=r"more BPMs are frozen .* starting with BPM 1:"):
        ring.command("reset", "close")
    ring.spoil = None
    status = ring.run(0.002).command("close").run(0.3).status
    assert (status.state, status.masked) == (LoopState.CLOSED, {})


@BOTH_KEYS
@mended
def test_a_first_close_is_refused_with_most_bpms_stuck(library, diamond, keys):
    ring = PlainRing(diamond, library, **keys).stick(slice(43, None), at_nm=300).run(0.1)
    with pytest.raises(FofbError, match=r"frozen .* BPM 44:"):
        ring.command("close")


@pytest.mark.parametrize(("stuck", "noise_nm"), [(130, 200), (173, 200), (173, 0)])
@mended
def test_a_close_that_could_not_know_trips(library, diamond, stuck, noise_nm):
    ring = PlainRing(diamond, library, noise_nm)
    assert_stopped(ring.stick(slice(stuck), ring.kick_orbit(0.3)).command("close"), 0.1)


def test_a_few_stuck_bpms_are_masked_as_the_loop_closes(small_config):
    ring = PlainRing(small_config, **SHIPPED).stick([2, 5], at_nm=90_000).run(0.1)
    status = ring.command("close").run(0.1).status
    assert (status.state, list(status.masked)) == (LoopState.CLOSED, [2, 5])
    assert np.abs(ring.take()[0]).max() < 2


@mended
def test_bpms_that_stick_exactly_on_the_reference(library, small_config):
    ring = PlainRing(small_config, library).steer(3).command("close").run(0.1)
    assert_stopped(ring.stick(at_nm=3000), 0.006)


def fading(config, library, form, decay_s, keys):
    """A ring whose readings have begun to fade under a golden orbit of 30 µm, and that orbit."""
    ring = PlainRing(config, library, noise_nm=100, **keys)
    golden_um = ring.kick_orbit(30, 5) / 1e3
    ring.steer(golden_um).command("close").run(0.2).take()
    start_s, last = ring.now_s, ring.readings_nm

    def spoil(times, beam, noise):
        gain = np.exp((start_s - times) / decay_s)
        forms = {"last": gain * last, "gain": gain * (beam + noise), "beam": gain * beam + noise}
        return forms[form]

    ring.spoil = spoil
    return ring, golden_um[ring.bpms]


@BOTH_KEYS
@pytest.mark.parametrize(
    ("form", "decay_s"),
    [
        *(("last", decay_s) for decay_s in (5e-3, 0.05, 1)),
        *(("gain", decay_s) for decay_s in (5e-3, 0.05, 1)),
        *(("beam", decay_s) for decay_s in (1e-6, 5e-4, 5e-3)),
    ],
)
@mended
def test_readings_that_fade_to_zero(library, diamond, keys, form, decay_s):
    """What fades is the last reading, the gain of beam and noise, or the gain of the beam alone."""
    ring, golden_um = fading(diamond, library, form, decay_s, keys)
    assert_stopped(ring, 0.02 + min(3 * decay_s, 1.5), golden_um)


@pytest.mark.parametrize("form", ["last", "gain"])
def test_readings_that_fade_within_a_millisecond(diamond, form):
    ring, golden_um = fading(diamond, LIBRARY, form, 5e-4, {})
    assert_stopped(ring, 0.01, golden_um)


@BOTH_KEYS
@mended
def test_readings_that_are_all_zero(library, diamond, keys):
    ring, golden_um = fading(diamond, library, "gain", 1e-9, keys)
    assert_stopped(ring, 0.006, golden_um)
    with pytest.raises(FofbError, match="frozen"):
        ring.command("reset", "close")


@pytest.mark.parametrize("form", ["last", "gain", "beam"])
def test_resuming_is_refused_until_faded_readings_return(small_config, form):
    ring, golden_um = fading(small_config, LIBRARY, form, 0.005, SHIPPED)
    assert_stopped(ring, 0.05, golden_um)
    with pytest.raises(FofbError, match="frozen"):
        ring.command("reset", "close")
    ring.spoil, masked_before_the_trip = None, ring.status.masked
    status = ring.run(0.05).command("close").run(0.3).status
    assert (status.state, status.masked) == (LoopState.CLOSED, masked_before_the_trip)


def test_one_bpm_that_fades_is_masked(small_config):
    ring, golden_um = fading(small_config, LIBRARY, "last", 0.3, SHIPPED)
    faded, bpm = ring.spoil, np.abs(golden_um).argmax()
    ring.spoil = lambda t, beam, noise: np.where(np.arange(8) == bpm, faded(t, 0, 0), beam + noise)
    status = ring.run(0.3).status
    assert (status.state, status.masked) == (LoopState.CLOSED, {bpm: TripCause.FROZEN})
    assert np.abs(ring.take()[0] - golden_um).max() < 50


@pytest.mark.parametrize("during", ["the closing ramp", "a move", "a load", "an excitation"])
def test_bpms_that_stick_while_the_loop_is_busy(small_config, during):
    ring = PlainRing(small_config, ramp_s=0.2, **SHIPPED).distort(100).command("close")
    ring.run(0.15 if during == "the closing ramp" else 0.3)
    if during == "a move":
        ring.steer(100).run(0.02)
    elif during == "an excitation":
        ring.port.excite(excitation(ring.machine.shape, samples=9000), ring.bank.protection)
    ring.stick()
    if during == "a load":
        ring.port.load(PlainRing(small_config, mu=2, **SHIPPED).bank)
    assert_stopped(ring, 0.006)


@mended
def test_bpms_that_stick_as_a_load_changes_the_devices(library, small_config):
    ring = PlainRing(small_config, library).command("close").run(0.1).stick()
    ring.port.load(PlainRing(small_config, bpms="2-8").bank)
    assert_stopped(ring, 0.006)


@BOTH_KEYS
@mended
def test_bpms_that_stick_in_a_hold(library, small_config, keys):
    ring = PlainRing(small_config, library, **keys).distort(50).command("close").run(0.2)
    with pytest.raises(FofbError, match="frozen"):
        ring.command("hold").stick().run(0.01).command("close")
    assert (ring.status.state, ring.status.masked) == (LoopState.HELD, {})


@mended
def test_bpms_that_stick_as_the_loop_resumes(library, small_config):
    ring = PlainRing(small_config, library).distort(50).command("close").run(0.2)
    assert_stopped(ring.command("hold").run(0.01).stick().command("close"), 0.006)


def test_frozen_bpms_that_recover_in_a_hold_have_not_jumped(small_config):
    ring = PlainRing(small_config, **SHIPPED).command("close").run(0.1).command("hold")
    ring.stick([1, 4]).run(0.01).disturbances.append(lambda times: 1e6 * (times - 0.11))
    ring.run(0.05).spoil = None
    assert not ring.run(0.01).status.masked


def test_what_the_loop_corrects_while_a_bpm_is_masked_is_not_held_against_it(small_config):
    ring = PlainRing(small_config, noise_nm=0, **SHIPPED).command("close").run(0.05)
    gain_at(ring, [2], 50, fall_s=1e-6, for_s=0.001).run(0.05).distort(40, 2).run(0.2)
    assert list(ring.status.masked) == [2]
    ring.stick(at_nm=0).run(0.05).command("unmask")  # a perfect orbit, with the outputs at rest
    assert not ring.run(0.02).status.masked


def test_a_time_of_zero_turns_the_guard_off(small_config):
    ring = PlainRing(small_config, frozen_ms=0).run(0.1).stick().run(0.1).command("close").run(0.1)
    assert ring.status.state is LoopState.CLOSED and np.ptp(ring.take()[1][-100:], axis=0).any()


@BOTH_KEYS
@pytest.mark.parametrize("noise_nm", [0, 200])
def test_a_healthy_loop_gives_the_third_releases_outputs(small_config, keys, noise_nm):
    """Both get the same readings, which are those of today's loop."""
    outputs, readings = [], {}
    for library in (LIBRARY, released_library(3)):
        ring = PlainRing(small_config, library, noise_nm, 0.05, slow_decimation=1, **keys)
        ring.distort(60).spoil = lambda times, beam, noise: readings.setdefault(
            times[0, 0], beam + noise
        )
        ring.steer(20, in_bank=True).command("close").run(0.2).inject(40).run(0.05)
        ring.command("hold").distort(10, 3).run(0.05).command("close").run(0.2)
        assert ring.status.state is LoopState.CLOSED
        outputs.append(ring.take()[1])
    np.testing.assert_allclose(*outputs, atol=1, rtol=0)


def gain_at(ring, bpms, um, fall_s=None, for_s=0.0):
    """The BPMs read `um` too much. With `fall_s`, that ends in so long, after `for_s`."""
    start_s, nm = ring.now_s, 1e3 * um * np.isin(np.arange(len(ring.true_nm)), bpms)

    def share(times):
        return np.clip(1 - (times - start_s - for_s) / fall_s, 0, 1) if fall_s else 1

    ring.spoil = lambda times, beam, noise: beam + noise + share(times) * nm
    return ring


def distorted_and_closed(config, library=LIBRARY, um=100, **keys):
    ring = PlainRing(config, library, capture_um=1000, ramp_s=0.05, **keys).distort(um)
    ring.run(0.05).command("close").run(0.2 + um / 400).take()
    return ring


TRIPPING_KEYS = [
    {"on_trip": on_trip, **jumps} for on_trip in ("zero", "hold") for jumps in ({}, {"jump_um": 10})
]


@pytest.mark.parametrize("keys", TRIPPING_KEYS, ids=str)
@mended
def test_closing_is_refused_until_a_bpm_that_stepped_is_accepted(library, small_config, keys):
    ring = gain_at(distorted_and_closed(small_config, library, **keys), [2], 200).run(0.1)
    assert ring.status.trip.device == 2
    with pytest.raises(FofbError, match="starting with BPM 3: switch them off, or BPM:UNMASK"):
        ring.command("reset", "close")
    ring.command("unmask", "close").run(1)
    assert ring.status.state is LoopState.CLOSED
    assert ring.true_nm[2] == pytest.approx(-200e3, rel=0.1)


@pytest.mark.parametrize("on_trip", ["zero", "hold"])
@mended
def test_a_loop_that_may_mask_closes_without_a_bpm_that_stepped(library, diamond, on_trip):
    ring = distorted_and_closed(diamond, library, 30, on_trip=on_trip, on_bad_bpm="mask")
    assert gain_at(ring, [70], 200).run(0.05).status.trip.cause is TripCause.BPM
    status = ring.command("reset", "close").run(0.5).status
    assert (status.state, status.masked) == (LoopState.CLOSED, {70: TripCause.JUMP})
    assert np.abs(ring.take()[0]).max() < 50


@mended
def test_more_bpms_than_may_be_masked_are_all_left_out(library, diamond):
    ring = PlainRing(diamond, library, **SHIPPED).command("close").run(0.1)
    assert gain_at(ring, range(7, 14), 200).run(0.05).status.trip.cause is TripCause.TOO_MANY
    with pytest.raises(FofbError, match="starting with BPM 8:"):
        ring.command("reset", "close")
    assert list(ring.status.masked) == list(range(7, 14))


def test_switching_off_a_bpm_that_stepped_lets_the_loop_close(small_config):
    ring = gain_at(distorted_and_closed(small_config), [2], 200).run(0.1)
    others = PlainRing(small_config, bpms='"1-2,4-8"').bank
    ring.port.load(replace(others, protection=ring.bank.protection))
    status = ring.command("reset", "close").run(0.2).status
    assert (status.state, status.masked) == (LoopState.CLOSED, {})


@pytest.mark.parametrize("keys", TRIPPING_KEYS, ids=str)
@pytest.mark.parametrize(
    ("orbit_um", "for_s", "fall_s"),
    [(100, 0.001, 1e-6), (100, 0.002, 1e-6), (400, 0.05, 1e-6), (400, 0.05, 3e-4), (20, 0, 0.1)],
)
def test_a_bpm_that_has_come_back_needs_only_a_reset(small_config, keys, orbit_um, for_s, fall_s):
    ring = distorted_and_closed(small_config, um=orbit_um, **keys)
    assert gain_at(ring, [2], 200, fall_s, for_s).run(0.15).status.trip
    status = ring.command("reset", "close").run(0.1).status
    assert (status.state, status.masked) == (LoopState.CLOSED, {})


def test_an_injection_does_not_pass_for_a_bpm_coming_back(small_config):
    ring = gain_at(distorted_and_closed(small_config), [2], 200).run(0.1)
    for um in (100, -200, 400, -800):
        ring.inject(um).run(0.03)
    with pytest.raises(FofbError, match="starting with BPM 3"):
        ring.command("reset", "close")


@mended
def test_an_injection_is_no_jump_of_bpms_that_differ_in_latency(library, diamond):
    ring = PlainRing(diamond, library, **SHIPPED).command("close").run(0.05)
    latency, last = ring.rng.uniform(size=173), [np.zeros(173)]

    def late(times, beam, noise):
        before, last[0] = np.vstack([last[0], beam[:-1]]), beam[-1]
        return beam + latency * (before - beam) + noise

    ring.spoil = late
    for um in (50, 100, 300):
        status = ring.inject(um).run(0.1).status
        assert (status.state, status.masked) == (LoopState.CLOSED, {})


@pytest.mark.parametrize("corrector", [0, 57, 171])
def test_a_real_orbit_that_trips_the_loop_is_drawn_in_after_a_reset(diamond, corrector):
    ring = PlainRing(diamond, capture_um=1000, reference_um_per_s=5000).command("close").run(0.1)
    assert ring.distort(300, corrector).run(0.05).status.trip.cause is TripCause.BPM
    status = ring.command("reset", "close").run(0.2).status
    assert (status.state, status.masked) == (LoopState.CLOSED, {})
    assert np.abs(ring.true_nm).max() < 10_000
