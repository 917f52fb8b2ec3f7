"""`correction_limit_um` with the keys that we ship, judged on the emulator's true beam."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from limited_beam import LIMIT_UM, LimitedBeam, diamond, healthy_beam, stale_buffer
from rings import ROOT

from fofb_service.config import load_config
from fofb_service.dsp import LoopState, TripCause
from fofb_service.dsp.excitation import Excitation
from fofb_service.supervisor.loop.correction import CorrectionLimit

RING = {"gain_error": 0.03, "matrix_error": 0.005, "offset_um": 20}
FEWER = {"bpms": '"1-6"', "slow": '"1-6"'}
DRIFT_UM_PER_S = 100


@pytest.fixture
def small(small_config, ioc_alone):
    return lambda keys=(), **ring: LimitedBeam(small_config, RING | ring, **dict(keys))


def orbit(beam, peak_um, seed=1):
    return beam.kicked_orbit(np.random.default_rng(seed), peak_um)


def currents_um(beam):
    return np.abs(beam.response @ beam.port.mean_outputs_ua).max() / 1e3


def restart_ioc(beam, saved):
    beam.limit = beam.new_limit()
    if saved:
        beam.limit.recall(saved)


def hand_over(beam, share=0.025):
    setpoints = beam.port.setpoints_ua - share * beam.port.mean_outputs_ua
    beam.port.setpoints_ua = np.rint(setpoints).astype(np.int32)


def assert_still_guarded(beam, **fault):
    """Nothing has stopped the loop so far, and a stale buffer now does so in time."""
    assert beam.undisturbed
    furthest_um = stale_buffer(beam, **{"devices": "all", "buffer_s": 0.002} | fault)
    assert beam.status.trip.cause is TripCause.CORRECTION
    assert LIMIT_UM / 2 < furthest_um < 2 * LIMIT_UM


def test_without_the_key_a_stale_buffer_takes_the_beam_away(small):
    beam = small()
    keys = beam.config.planes["y"].model_copy(update={"correction_limit_um": None})
    beam.limit = CorrectionLimit(keys, 1.0)
    beam.command("close").play(2)
    assert stale_buffer(beam, 20, devices="all", buffer_s=0.002) > 3 * LIMIT_UM
    assert not beam.stops
    assert not beam.limit.worth_saving


@pytest.mark.parametrize("keys", [{}, FEWER])
def test_the_excess_is_the_true_move_of_the_worst_bpm(small, keys):
    beam = small(keys).command("close").play(5)
    before_um = beam.orbit_um
    assert_still_guarded(beam)
    moved_um, excess = beam.orbit_um - before_um, beam.stops[0]
    assert moved_um[excess.bpm] == pytest.approx(excess.um, rel=0.25)
    assert abs(moved_um[excess.bpm]) > 0.9 * np.abs(moved_um).max()


@pytest.mark.parametrize("keys", [{}, FEWER, {"reference_um_per_s": 100}])
def test_a_first_close_may_draw_in_a_far_orbit(small, keys):
    beam = small(keys, offset_um=900).command("close").play(18)
    assert currents_um(beam) > 2 * LIMIT_UM
    assert_still_guarded(beam)


@pytest.mark.parametrize("keys", [{}, FEWER, {"reference_um_per_s": 1e5}])
def test_the_reference_may_step(small, keys):
    beam = small(keys).command("close").play(2)
    for peak_um, wait_s in [(1000, 3), (2000, 3), (1000, 0.5), (2000, 0.5), (1500, 8)]:
        beam.steer(orbit(beam, peak_um))
        beam.play(wait_s)
    assert_still_guarded(beam)


@pytest.mark.parametrize("step_um", [3, 20])
def test_the_reference_may_ramp_at_20_hz(small, step_um):
    beam = small().command("close").play(2)
    peaks_um = iter(range(0, 10_000, step_um))
    beam.play(1500 / step_um / 20, lambda: beam.steer(orbit(beam, next(peaks_um))))
    assert currents_um(beam) > 3 * LIMIT_UM
    assert_still_guarded(beam.play(2))


def test_a_restless_reference_excuses_nothing(small):
    beam, rng = small(drift_um_per_s=20), np.random.default_rng(1)
    beam.command("close").play(60, lambda: beam.steer(beam.kicked_orbit(rng, 10)))
    assert beam.stops
    assert currents_um(beam) < 1.3 * LIMIT_UM


@pytest.mark.parametrize(("um", "polls"), [(100, 1), (450, 1), (450, 40)])
def test_large_steps_to_and_fro_excuse_a_drift_only_once(small, um, polls):
    beam = small(drift_um_per_s=100).command("close")
    signs = itertools.cycle([1] * polls + [-1] * polls)
    beam.play(30, lambda: beam.steer(next(signs) * orbit(beam, um)))
    assert beam.stops
    drifted_um, step_um = 100 * beam.status.trip.sample / 1e4, 2 * um
    assert drifted_um < 1.3 * LIMIT_UM + step_um


def test_a_reference_that_cannot_be_reached_may_be_taken_back(small):
    beam = small({"slow": '"1-5"', "fast": '""'}).command("close").play(2)
    beam.steer(900 * np.eye(8)[2])
    assert beam.play(10).status.pending_nm > 100_000
    beam.steer(np.zeros(8))
    assert_still_guarded(beam.play(10))


def test_after_a_hand_over_the_reference_may_go_back(small):
    beam = small(apply_setpoints="true").command("close").play(2)
    beam.steer(orbit(beam, 1000))
    beam.play(12, lambda: hand_over(beam))
    assert currents_um(beam) < 30
    beam.steer(np.zeros(8))
    assert currents_um(beam.play(8)) > 900
    assert_still_guarded(beam)


def test_a_drift_that_is_handed_over_may_go_on(small):
    beam = small(apply_setpoints="true", drift_um_per_s=DRIFT_UM_PER_S)
    beam.command("close").play(4 * LIMIT_UM / DRIFT_UM_PER_S, lambda: hand_over(beam))
    assert beam.undisturbed


def test_setpoints_that_the_magnets_do_not_follow_excuse_no_current(small):
    beam = small().command("close").play(5)
    beam.port.setpoints_ua = np.full(12, 1_000_000, np.int32)
    beam.play(0.5).mark()
    beam.add_fault("stale", devices="all", buffer_s=0.002)
    beam.play(60, lambda: hand_over(beam))
    assert beam.stops
    assert beam.furthest_um < 2 * LIMIT_UM


def test_resuming_may_draw_in_what_drifted_during_a_hold(small):
    beam = small(drift_um_per_s=30).command("close").play(1.5)
    beam.command("hold").play(25).command("close").play(4)
    assert beam.undisturbed
    assert currents_um(beam) > 2 * LIMIT_UM


def test_a_hold_may_stop_an_opening(small):
    beam = small(offset_um=900).command("close").play(15)
    beam.command("open").play(0.7).command("hold").play(15)
    assert not beam.limit.excess
    assert beam.command("close").play(5).undisturbed


def test_closing_again_on_stale_readings_is_no_ratchet(small):
    beam = small().command("close").play(5)
    assert_still_guarded(beam)
    for _ in range(10):
        beam.command("reset").play(3)
        assert beam.status.state is LoopState.HELD
        if not beam.limit.excess:
            beam.command("close").play(30)
    assert beam.limit.excess
    assert beam.furthest_um < 2 * LIMIT_UM


def test_holding_and_resuming_on_stale_readings_is_no_ratchet(small):
    beam = small().command("close").play(5)
    beam.mark()
    beam.add_fault("stale", devices="all", buffer_s=0.002)
    for _ in range(100):
        if not (beam.stops or beam.limit.excess):
            beam.command("hold").play(0.2).command("close").play(0.2)
    assert LIMIT_UM / 2 < beam.furthest_um < 2 * LIMIT_UM


def test_after_a_real_drift_open_and_close_start_afresh(small):
    beam = small(drift_um_per_s=30).command("close").play(60)
    assert beam.status.trip.cause is TripCause.CORRECTION
    beam.stops.clear()
    beam.command("reset", "open").play(1.5)
    assert not beam.limit.excess
    assert beam.command("close").play(6).undisturbed
    assert np.abs(beam.orbit_um).max() < 10


def test_devices_may_leave_and_return(small):
    beam = small(offset_um=900).command("close").play(15)
    fewer = beam.redesigned(**FEWER)
    beam.port.load(fewer)
    beam.play(1).port.release(5)
    beam.play(15).port.load(beam.bank)
    assert_still_guarded(beam.play(12))


def test_another_matrix_or_other_devices_neither_add_nor_forgive(small):
    def seconds_until_stopped(change):
        beam = small(offset_um=700, drift_um_per_s=20).command("close").play(20)
        assert beam.undisturbed
        change(beam)
        return beam.play(60).status.sample / 1e4 - 20

    def change(beam):
        beam.response = beam.response * np.resize([1.02, 0.98], 12)
        beam.port.load(beam.without("fast", 11))

    assert seconds_until_stopped(change) == pytest.approx(seconds_until_stopped(id), abs=2)


def test_a_masked_bpm_may_be_drawn_in_again(small):
    beam = small().command("close").play(2)
    beam.add_fault("jump", device=3, um=700)
    assert list(beam.play(10).status.masked) == [2]
    beam.command("unmask").play(12)
    assert currents_um(beam) > 600
    assert_still_guarded(beam)


def test_an_excitation_stops_nothing(small):
    beam = small().command("close").play(8)
    table = np.rint(32767 * np.sin(np.arange(5000) * np.pi / 2500)).astype(np.int16)
    excitation = Excitation(
        "reference",
        table,
        np.full(8, 80e3),
        np.zeros(8, int),
        30_000,
        1000,
        10**6,
        np.ones(8, bool),
    )
    beam.mark()
    beam.port.excite(excitation, beam.bank.protection)
    assert beam.play(4).furthest_um > 60
    assert_still_guarded(beam)


@pytest.mark.parametrize("seen_open", [True, False])
def test_a_dsp_that_restarts_starts_afresh(small, seen_open):
    beam = small(offset_um=900).command("close").play(15)
    beam.restart(beam.config.emulator)
    if seen_open:
        beam.play(0.1)
    beam.port.command("close")
    assert_still_guarded(beam.play(15))


@pytest.mark.parametrize(("has_state", "absent_s"), [(True, 1), (True, 10), (False, 1)])
@pytest.mark.parametrize("last_command", ["close", "REF"])
def test_an_ioc_may_die_as_it_sends_a_command(small, last_command, has_state, absent_s):
    beam = small(offset_um=900 if last_command == "close" else 20).play(0.1)
    if last_command == "close":
        saved = beam.limit.to_json()
        beam.command("close")
    else:
        saved = beam.command("close").play(5).limit.to_json()
        beam.steer(orbit(beam, 1000))
    beam.run(absent_s)
    restart_ioc(beam, has_state and saved)
    beam.poll()
    assert_still_guarded(beam.play(12))


@pytest.mark.parametrize("absence", ["restart", "cut link"])
def test_an_absence_forgives_nothing(small, absence):
    beam, saves = small(drift_um_per_s=10), []

    def save():
        if beam.limit.worth_saving:
            saves.append(beam.limit.to_json())

    beam.command("close").play(25, save)
    assert len(saves) < 10
    beam.run(25)
    if absence == "restart":
        restart_ioc(beam, saves[-1])
    assert beam.play(0.3).stops


def test_a_hand_over_may_go_on_without_the_ioc(small):
    beam = small(apply_setpoints="true", offset_um=900).command("close").play(15)
    saved = beam.limit.to_json()
    for _ in range(200):
        hand_over(beam)
        beam.run(0.05)
    restart_ioc(beam, saved)
    assert_still_guarded(beam.play(10))


def test_the_first_format_is_recalled(small):
    """The specimen has an excess of 500 µm at the third BPM."""
    beam = small().command("close").play(0.1)
    text = (ROOT / "tests" / "formats" / "correction1.json").read_text()
    restart_ioc(beam, text)
    status = replace(beam.snapshot.status, boot=7, pending_nm=0)
    same = replace(beam.snapshot, status=status, means_ua=np.zeros(12))
    assert beam.limit.observe(same) == (2, 500)


@pytest.mark.parametrize(
    "change",
    [{"format": 2}, {"owed_um": [1]}, {"excess_um": [None] * 8}, {"masked": 3}, {"more": 1}, None],
)
def test_damaged_state_is_refused(small, change):
    limit = small().play(0.1).limit
    saved = limit.to_json()
    with pytest.raises(ValueError, match="not a saved correction limit"):
        limit.recall(json.dumps(change and json.loads(saved) | change))
    assert limit.to_json() == saved


@pytest.mark.parametrize(
    "name", ["ioc/demo.toml", *sorted(f"deploy/{p.name}" for p in ROOT.glob("deploy/*.toml"))]
)
def test_our_configurations_have_the_limit_that_init_writes(name):
    planes = load_config(ROOT / name, []).planes
    assert {table.correction_limit_um for table in planes.values()} == {LIMIT_UM}


@pytest.mark.parametrize(
    ("arrays", "plane", "devices", "buffer_s"),
    [("two-array", "x", "all", 0.002), ("single-array", "y", "1-130", 0.01)],
)
def test_a_stale_buffer_on_diamond(model_configs, ioc_alone, arrays, plane, devices, buffer_s):
    beam = diamond(model_configs, arrays, plane).command("close").play(2)
    assert_still_guarded(beam, devices=devices, buffer_s=buffer_s)


@pytest.mark.long
@pytest.mark.parametrize("plane", ["x", "y"])
@pytest.mark.parametrize("arrays", ["single-array", "two-array"])
def test_stale_buffers_of_many_kinds_on_diamond(model_configs, ioc_alone, arrays, plane):
    beam = diamond(model_configs, arrays, plane)
    for devices, buffer_s in [("all", 0.01), ("1-130", 0.002), ("40-49", 0.002), ("all", 0.03)]:
        beam.restart(beam.config.emulator).command("close").play(2)
        assert stale_buffer(beam, 60, devices=devices, buffer_s=buffer_s) < 2 * LIMIT_UM
        assert beam.status.trip


@pytest.mark.parametrize("ring", [{}, {"bpm_latency_samples": 0}])
def test_a_healthy_diamond_stops_nothing(model_configs, ring):
    result = healthy_beam(diamond(model_configs, "two-array", "y", ring), 12)
    assert result.stopped_by is None
    assert (result.seconds, result.injections, result.references) == (12, 6, 62)
