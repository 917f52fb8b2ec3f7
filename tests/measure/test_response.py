"""Measurements of rings that the emulator plays, judged against the truth."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from measuring import OTHER_RING, EmulatedRing, Spoiled, true_matrix
from reference_data import reference_config
from rings import designed

from fofb_service.analysis import analyse, failures
from fofb_service.design import design
from fofb_service.errors import FofbError
from fofb_service.measure import fit_response, plan_response, record_response
from fofb_service.measure.averaging import SynchronousAverage


def assert_dynamics(found, true):
    assert found.delay_samples == pytest.approx(true.delay_samples, abs=0.2)
    for array in ("slow", "fast"):
        corners = (dynamics.named[array].corners_hz for dynamics in (found, true))
        assert next(corners) == pytest.approx(next(corners), rel=0.05)


def assert_honest(ring, result):
    for matrix, stated in [
        (result.machine.response, result.uncertainty),
        (result.unconstrained, result.unconstrained_uncertainty),
    ]:
        assert stated / 2 < ring.error_of(matrix, result.excited) < min(2 * stated, 0.01)


def assert_the_gate_is_then_true(ring, result):
    gains = design(result.machine, ring.config.planes[ring.plane]).gains
    believed, real = (analyse(gains, m, margins=False).figures for m in (result.machine, ring.true))
    assert real.stable and real.peak_db == pytest.approx(believed.peak_db, abs=0.5)


@pytest.mark.parametrize("stride", [1, 3, 32])
def test_the_average_gives_each_tone_whatever_the_pieces(stride):
    average, rng = SynchronousAverage(2, 50, 4, stride), np.random.default_rng(0)
    n = np.arange(average.frames)
    wave = 1e5 * np.cos(2 * np.pi * 7 * n / (50 * stride) + 0.4)
    frames = np.rint(np.c_[wave + 2e9, wave / 2 - 1000 * n]).astype(np.int32)  # offset, and drift
    for piece in np.split(frames, np.sort(rng.choice(len(n) - 1, 40, replace=False)) + 1):
        average(piece)
    tones = average.tones(np.array([6, 7]))
    np.testing.assert_allclose(tones.mean, np.outer([1e5, 5e4], [0, np.exp(0.4j)]), atol=1)
    assert np.abs(tones.noise).max() < 1


def test_the_average_keeps_a_held_signals_images_off_its_tones():
    average = SynchronousAverage(1, 100, 2, stride=16)
    turns = 2 * np.pi * np.arange(average.frames)[:, None] / 1600
    average(np.rint(1e5 * (np.cos(30 * turns) + np.cos(70 * turns))).astype(np.int32))
    assert average.tones(np.array([30])).mean[0, 0] == pytest.approx(1e5, rel=0.003)


def test_a_ring_of_the_papers_size_with_the_loop_closed(model_config):
    ring = EmulatedRing(model_config, *OTHER_RING, "emulator.seed=1")
    result = ring.measure(seconds=3)
    assert_honest(ring, result)
    assert_dynamics(result.machine.dynamics, ring.true.dynamics)
    assert_the_gate_is_then_true(ring, result)
    assert (result.suspects, result.from_data) == ("", 0)
    assert result.uncertainty < result.unconstrained_uncertainty / 3
    assert result.machine.matrix_error == 2 * result.uncertainty
    assert result.change == pytest.approx(0.03 * np.sqrt(2), rel=0.15)

    rest = ~result.excited
    assert rest.sum() == 12 and np.isnan(result.error[:, rest]).all()
    assert np.array_equal(result.machine.response[:, rest], ring.model.response[:, rest])
    gains = np.outer(result.bpm_gains, result.corrector_gains)[:, ~rest]
    np.testing.assert_allclose(gains, (ring.true.response / result.before)[:, ~rest], atol=0.01)


@pytest.mark.parametrize(
    "keys",
    [
        ["y.delay_samples=0", "y.fast_corrector_hz=5000"],
        ["y.delay_samples=50", "y.slow_corrector_hz=60"],
        ["y.slow_chamber_hz=2500", "y.delay_samples=7.7"],
        ["y.slow_chamber_hz=900", "y.fast_chamber_hz=1500"],
        ["y.lines=[{hz=50, um=2, corrector=3}, {hz=300.3, um=1, corrector=10}]"],
        ["offset_um=3000", "drift_um_per_s=3"],
    ],
)
def test_other_rings_with_the_loop_open(small_config, keys):
    ring = EmulatedRing(small_config, *(f"emulator.{k}" for k in keys), closed=False, twin=True)
    result = ring.measure(seconds=2)
    assert_dynamics(result.machine.dynamics, ring.true.dynamics)
    assert ring.error_of(result.machine.response, result.excited) < min(
        2 * result.uncertainty, 0.01
    )
    assert 2 < max(ring.added_um) <= 3 and not result.suspects
    assert result.added_um == pytest.approx(ring.added_um[-1], rel=0.03)


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("gain", [0.5, 2])
def test_the_motion_keeps_within_its_limit_on_a_ring_of_another_strength(
    small_config, gain, closed
):
    ring = EmulatedRing(small_config, f"emulator.plant_gain={gain}", closed=closed, twin=True)
    result = ring.measure(um=2, seconds=2)
    assert 1.4 < max(ring.added_um) <= 2 and not result.suspects
    assert np.median(result.corrector_gains) == pytest.approx(gain, rel=0.01)


@pytest.mark.parametrize("key", ["jump_um=5", "trip_um=20"])
def test_too_large_a_request_does_not_trip_the_loop(small_config, key):
    ring = EmulatedRing(small_config, f"planes.y.{key}")
    assert 0.7 < ring.measure(um=100, seconds=2).added_um < 4
    assert ring.port.status().trip is None and ring.port.status().pauses == 0


def test_what_gains_cannot_explain_comes_from_the_data(model_config):
    ring = EmulatedRing(model_config, "emulator.seed=2", "emulator.matrix_error=0.01", closed=False)
    result = ring.measure(seconds=3)
    assert_honest(ring, result)
    assert 0.5 < result.from_data < 0.9 and not result.suspects
    errors = [ring.error_of(m, result.excited) for m in (result.unconstrained, result.before)]
    assert ring.error_of(result.machine.response, result.excited) < min(errors)


def test_every_wrong_device_is_named_and_no_other(model_config, tmp_path):
    def miswire(R):
        R[140] = np.roll(R[140], 5)
        R[:, 11] *= -1
        R[:, 20] = R[50] = 0
        R[:, 2] *= 0.4
        R[:, [0, 1]] = R[:, [1, 0]]
        R[6] *= -1
        R[100] *= 2
        R[[28, 29]] = R[[29, 28]]
        R[[60, 90, 120]] = R[[90, 120, 60]]

    true = true_matrix(model_config, tmp_path, miswire)
    ring = EmulatedRing(model_config, *OTHER_RING, true, "emulator.seed=3", closed=False)
    result = ring.measure(seconds=3)
    assert result.suspects.split("; ") == [
        "corrector 12 reversed [VCM(2,5)]",
        "corrector 21 dead [VCM(3,7)]",
        "corrector 3 weak [VCM(1,3)]",
        "correctors 1 and 2 swapped [VCM(1,1), VCM(1,2)]",
        "BPM 7 reversed [BPMy(1,7)]",
        "BPM 51 dead [BPMy(8,2)]",
        "BPM 101 strong [BPMy(15,3)]",
        "BPM 141 unlike the matrix [BPMy(21,1)]",
        "BPMs 29 and 30 swapped [BPMy(5,1), BPMy(5,2)]",
        "BPMs 61, 91 and 121 swapped [BPMy(9,5), BPMy(13,7), BPMy(18,2)]",
    ]
    assert_honest(ring, result)
    assert result.from_data == 0
    assert result.machine.dead_correctors[20] and result.machine.dead_bpms[50]


def test_a_ring_whose_magnets_all_have_the_wrong_sign(small_config):
    result = EmulatedRing(small_config, "emulator.plant_gain=-1", closed=False).measure(seconds=1)
    assert result.suspects == "correctors 1-12 reversed"


def test_a_dead_array_keeps_its_lags_and_a_foreign_ring_blames_no_device(small_config, tmp_path):
    def measured(change):
        true = true_matrix(small_config, tmp_path, change)
        return EmulatedRing(small_config, true, closed=False).measure(seconds=1)

    assert measured(lambda R: R[:, 8:].fill(0)).machine.dynamics.named["fast"].corners_hz == [900]
    foreign = measured(lambda R: np.random.default_rng(0).standard_normal(out=R))
    assert foreign.suspects.startswith("the whole ring is unlike") and foreign.from_data > 0.99


@pytest.mark.parametrize(
    ("kind", "device", "name"), [("dead_corrector", 10, "corrector 10"), ("frozen", 3, "BPM 3")]
)
def test_a_device_that_fails_meanwhile_is_a_refusal(small_config, kind, device, name):
    fault = f'emulator.y.faults=[{{at_s=1.5, kind="{kind}", device={device}}}]'
    ring = EmulatedRing(small_config, fault, closed=False)
    ring.simulation.start_faults()
    with pytest.raises(FofbError, match=f"changed during the measurement, most of all at {name}$"):
        ring.measure(seconds=2)


def test_bad_bpms_do_not_spoil_the_rest(small_config):
    def spoil(frames):
        frames[:, 1] = 1234
        frames[:, 4] += rng.integers(-(10**6), 10**6, len(frames), np.int32)
        return frames

    ring, rng = EmulatedRing(small_config, *OTHER_RING, closed=False), np.random.default_rng(0)
    request = replace(ring.request(seconds=2), bpms=np.arange(8) != 4)
    result = fit_response(record_response(Spoiled(ring, spoil), plan_response(request)))
    assert result.suspects == "BPM 2 dead; BPM 5 too noisy to measure"
    good = [0, 2, 3, 5, 6, 7]
    error = np.linalg.norm((result.machine.response - ring.true.response)[good])
    assert error < 0.003 * np.linalg.norm(ring.true.response[good])


def test_a_repaired_corrector_comes_back(small_config):
    ring = EmulatedRing(small_config, closed=False)
    unknown = replace(ring.model, response=ring.model.response * (np.arange(12) != 3))
    request = replace(ring.request(seconds=2), machine=unknown)
    result = fit_response(record_response(ring, plan_response(request)))
    assert ring.error_of(result.machine.response, [3]) < 0.01 and not result.suspects


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ([], {"um": 0.001}, "too little signal, under 1 uA"),
        ([], {"um": 0.05}, "too little signal: the matrix would be wrong by"),
        (["emulator.plant_gain=0"], {}, "Check that there is beam"),
        ([], {"seconds": 0.3}, "need MEASURE:SECONDS of at least 0.8"),
        (["planes.y.corrector_limit_amps=1e-5"], {}, "headroom, so it would saturate"),
    ],
)
def test_refusals(small_config, keys, options, cause):
    with pytest.raises(FofbError, match=cause):
        EmulatedRing(small_config, *keys, closed=False).measure(**{"seconds": 1} | options)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda f: f * (np.arange(20, dtype=np.int32) < 8), "no corrector values.*1-12"),
        (lambda f: f * (np.arange(20, dtype=np.int32) != 12), "no corrector values.*corrector 5:"),
        (lambda f: f * (np.arange(20, dtype=np.int32) >= 8), "Is there beam"),
        (lambda f: np.hstack([f[:, :8].clip(-300, 300), f[:, 8:]]), "explains"),
    ],
)
def test_a_stream_that_is_not_the_rings_is_refused(small_config, spoil, cause):
    keys = "emulator.vibration=0", "planes.y.trip_um=1000"
    ring = EmulatedRing(small_config, *keys, closed=False)
    with pytest.raises(FofbError, match=cause):
        fit_response(record_response(Spoiled(ring, spoil), plan_response(ring.request(1, 1))))


def test_the_signal_shrinks_to_the_headroom(small_config):
    ring, peaks = EmulatedRing(small_config, closed=False), []
    setpoints = np.zeros(12, np.int32)
    setpoints[2] = 5_000_000 - 1500
    ring.port.setpoints_ua = setpoints
    watched = Spoiled(ring, lambda frames: peaks.append(np.abs(frames[:, 10]).max()) or frames)
    result = fit_response(record_response(watched, plan_response(ring.request(seconds=2))))
    assert 500 < max(peaks) < 1500 and result.added_um < 2


def test_a_measured_ring_keeps_the_calibration_of_its_correctors(small_config):
    keys = "planes.y.response.units=m/rad", "planes.y.kick_urad_per_amp={slow=900, fast=1200}"
    ring = EmulatedRing(small_config, *OTHER_RING, *keys)
    result = ring.measure(seconds=3)
    assert ring.error_of(result.machine.response, result.excited) < 0.01
    np.testing.assert_allclose(result.machine.scale, np.repeat([0.9, 1.2], [8, 4]))


def test_memory_does_not_grow_with_the_length(small_config):
    ring, peaks = EmulatedRing(small_config, closed=False), []
    for seconds in (3.7, 14):
        plan = plan_response(ring.request(seconds=seconds))
        (turn,) = plan.turns
        assert turn.signal.samples + turn.pilot.samples + 2 * len(turn.pilot.table) < seconds * 1e4
        tracemalloc.start()
        record_response(ring, plan)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.long
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.exhaustive) for n in range(2, 20))]
)
def test_diamonds_two_arrays_in_ten_seconds(seed):
    path, plane = reference_config("diamond-two-array"), "xy"[seed % 2]
    ring = EmulatedRing(path, *OTHER_RING, f"emulator.seed={seed}", plane=plane, twin=seed < 2)
    result = ring.measure()
    assert_honest(ring, result)
    assert_dynamics(result.machine.dynamics, ring.true.dynamics)
    assert max(result.added_um, *ring.added_um) <= 3 and not result.suspects
    if seed < 4:
        assert_the_gate_is_then_true(ring, result)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "plane"), [("sirius", "x"), ("sirius", "y"), ("diamond-single-array", "x")]
)
def test_the_other_shared_machines(name, plane):
    path = reference_config(name)
    ring = EmulatedRing(path, *OTHER_RING, "emulator.seed=1", plane=plane)
    result = ring.measure()
    assert_honest(ring, result)
    assert_the_gate_is_then_true(ring, result)
    assert result.added_um <= 3 and not result.suspects
    assert np.array_equal(result.machine.scale, designed(path, plane)[1].scale)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "error"),
    [
        *(("diamond-single-array", error) for error in (0, 0.002, 0.01)),
        ("model-single-array", 0.01),
    ],
)
def test_adopting_makes_the_fragile_single_array_no_worse(config_of, name, error):
    keys = "emulator.seed=4", f"emulator.matrix_error={error}"
    ring = EmulatedRing(config_of(name), *keys, plane="x", closed=False)
    result = ring.measure()
    assert ring.error_of(result.machine.response, result.excited) < max(error, 0.001)
    assert_the_gate_is_then_true(ring, result)
    gains = design(result.machine, ring.config.planes["x"]).gains
    figures = analyse(gains, result.machine).figures
    assert not failures(figures, ring.config.limits, result.machine.matrix_error)
