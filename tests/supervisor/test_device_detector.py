"""The detector on a ring without dynamics, where days take a moment and every device can be tried.

test_device_faults.py has the emulator and the runtime.
"""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from rings import ROOT, random_matrix

from fofb_service.config import load_config
from fofb_service.machine import load_machine, matrices_in
from fofb_service.supervisor.beam.baselines import OrbitSnapshot
from fofb_service.supervisor.beam.device_detector import DeviceDetector


def machine_of(path, plane):
    return load_machine(plane, load_config(path, []).planes[plane], 1e4)


class Ring:
    """Its devices have 2 % gain errors. Closed, it takes out half of the error in each look."""

    def __init__(self, machine, true=None, monitored=None, noise_um=0.03, limit_ma=40.0):
        self.rng, self.noise_um = np.random.default_rng(1), noise_um
        self.machine, self.selection = machine, machine.select()[0]
        bpms, correctors = machine.shape
        self.bpm_gains = 1 + 0.02 * self.rng.standard_normal(bpms)
        self.gains = 1 + 0.02 * self.rng.standard_normal(correctors)
        self.response = machine.response if true is None else true
        self.beam_um = self.kicks(20)
        """With the magnets off."""
        self.offsets_um, self.reference_um = np.zeros((2, bpms))
        self.loop_ma, self.setpoints_ma = np.zeros((2, correctors))
        self.closed, self.carried, self.time_s = True, 1, 0.0
        self.detector = DeviceDetector(machine, self.selection, 10.0, limit_ma, monitored)
        self.use(self.selection)
        assert not self.run(12)

    def use(self, selection):
        self.selection = selection
        self._inverse = np.linalg.pinv(self.response[np.ix_(selection.bpms, selection.slow)])
        self.detector.follow(self.machine, selection)

    def without(self, kind, device):
        bpms, *arrays = (
            np.setdiff1d(own, device) if key == kind else own
            for key, own in self.selection.named.items()
        )
        self.use(replace(self.selection, bpms=bpms, arrays=tuple(arrays)))

    def kicks(self, peak_um):
        orbit = self.response @ self.rng.standard_normal(self.machine.shape[1])
        return peak_um * orbit / np.abs(orbit).max()

    def run(self, looks, each_s=0.2, **moves):
        """Move these attributes by so much in all, in a straight line. Returns the alarms seen."""
        alarms = []
        for _ in range(looks):
            for name, move in moves.items():
                setattr(self, name, getattr(self, name) + move / looks)
            magnets_ma = self.gains * (self.loop_ma + self.carried * self.setpoints_ma)
            orbit_um = self.bpm_gains * (self.beam_um + self.response @ magnets_ma)
            orbit_um += self.offsets_um + self.noise_um * self.rng.standard_normal(len(orbit_um))
            self.time_s += each_s
            look = OrbitSnapshot(
                self.time_s, orbit_um, self.loop_ma.copy(), self.setpoints_ma.copy()
            )
            self.detector.update(look, self.closed)
            alarms += [self.detector.alarm] if self.detector.alarm else []
            error_um = (orbit_um - self.reference_um)[self.selection.bpms]
            self.loop_ma[self.selection.slow] -= self.closed * self._inverse @ error_um / 2
        return alarms

    def at(self, bpm, um):
        return um * (np.arange(self.machine.shape[0]) == bpm)

    def drift(self, bpm, um):
        self.run(20, offsets_um=self.at(bpm, um))
        self.run(5)
        return self.detector.alarm

    def kill(self, corrector):
        """It carries 5 mA, and dies."""
        self.run(20, beam_um=self.response[:, corrector] * (self.loop_ma[corrector] - 5))
        self.run(10)
        self.gains[corrector] = 0
        self.run(25)
        return self.detector.alarm


@pytest.fixture(scope="module")
def machines(model_config):
    """Without their names, which the alarm would give too."""
    named = {plane: machine_of(model_config, plane) for plane in "xy"}
    return {
        plane: replace(m, bpm_names=m.bpm_names[:0], corrector_names=m.corrector_names[:0])
        for plane, m in named.items()
    }


@pytest.fixture(params="xy")
def plane(request):
    return request.param


@pytest.fixture
def ring(machines, plane):
    return Ring(machines[plane])


@pytest.mark.parametrize("closed", [True, False])
def test_a_drift_is_named_with_its_size_and_cleared_by_its_repair(ring, closed):
    ring.closed = closed
    assert ring.drift(7, 5) is None
    assert ring.drift(7, 7) in [f"BPM 8 drifts, by +{um} um" for um in (11, 12)]
    ring.drift(7, 40)
    assert ring.detector.drifts[7].um == pytest.approx(52, abs=1.5)
    ring.run(1, offsets_um=ring.at(7, -52))
    assert not ring.run(30)


def test_a_bpm_that_is_switched_off_is_quiet_until_it_is_taken_back(ring):
    everything = ring.selection
    assert ring.drift(7, -30)
    ring.without("bpms", 7)
    assert not ring.run(20, offsets_um=ring.at(7, -5000))
    assert ring.drift(9, 15).startswith("BPM 10 drifts, by +1")
    ring.use(everything)
    assert ring.detector.drifts[7].um == pytest.approx(-5030, rel=0.01)
    assert ring.detector.alarm.startswith("BPM 8 drifts, by -")


def test_broken_bpms_that_are_not_in_use_hide_nothing(ring):
    spare = np.setdiff1d(np.arange(173), ring.selection.bpms)[5::12]
    for _ in range(30):
        ring.offsets_um[spare] = ring.rng.normal(0, 1000, len(spare))
        assert not ring.run(1)
    assert ring.drift(7, 15).startswith("BPM 8 drifts")


def test_an_accepted_reading_is_the_new_zero(ring):
    assert ring.drift(7, 30)
    ring.detector.accept_readings(ring.selection.bpms)
    assert not ring.run(20)
    assert ring.drift(7, -15).startswith("BPM 8 drifts, by -1")


def test_a_glitch_is_no_drift(ring):
    ring.closed = False
    assert not ring.run(1, offsets_um=ring.at(7, 50)) + ring.run(1, offsets_um=ring.at(7, -50))
    assert not ring.run(30)


def test_reference_moves_of_a_millimetre_raise_nothing_and_clear_nothing(ring):
    moves = [ring.kicks(1000), ring.at(7, 1000), ring.at(20, 1000) + ring.at(21, 1000)]
    for move in [*moves, *(-each for each in moves)]:
        assert not ring.run(10, reference_um=move) + ring.run(10)
    assert ring.drift(9, 15).startswith("BPM 10 drifts")
    for move in moves:
        assert len(ring.run(10, reference_um=move) + ring.run(10)) == 20
    assert ring.detector.drifts[9].um == pytest.approx(15, abs=4)


def test_opening_and_a_change_of_rf_raise_nothing(ring, plane):
    dispersion = matrices_in("model:diamond")[plane].dispersion
    for hz in (10, 30, 100, -300):
        assert not ring.run(10, beam_um=hz * dispersion)
    ring.closed = False
    assert not ring.run(5, loop_ma=-ring.loop_ma) + ring.run(5)


@pytest.mark.long
def test_gap_moves_at_any_corrector_raise_nothing(ring):
    for column in ring.response.T:
        move = 30 * column / np.abs(column).max()
        assert not ring.run(4, beam_um=move) + ring.run(2, beam_um=-move)


@pytest.mark.long
def test_a_kick_between_the_correctors_is_no_drift(ring, plane):
    """The matrix has no such columns, so these come from the optics."""
    with (ROOT / "fofb_service/machine/optics/diamond.csv").open() as file:
        rows = [row for row in csv.reader(file) if row[0] == plane]
    beta, phase, _ = np.array([row[2:] for row in rows if row[1] == "bpm"], float).T
    tune = next(float(row[3]) for row in rows if row[1] == "ring")
    ring.closed = False
    for place in phase[:-1] + ring.rng.uniform(0, 1, 172) * np.diff(phase):
        kick = np.sqrt(beta) * np.cos(2 * np.pi * np.abs(phase - place) - np.pi * tune)
        move = 300 * kick / np.abs(kick).max()
        ring.detector.accept_readings([])
        assert not ring.run(1) + ring.run(1, beam_um=move) + ring.run(2)


def test_a_week_of_ground_motion_raises_nothing_and_hides_no_slow_drift(ring):
    for _ in range(7 * 24):
        assert not ring.run(2, 1800, beam_um=ring.kicks(20))
    assert len(ring.detector.baselines.times_s) < 40
    for _ in range(6):
        ring.run(6, 600, beam_um=ring.kicks(20), offsets_um=ring.at(7, 2.5))
    assert ring.detector.alarm.startswith("BPM 8 drifts, by +1")


def test_large_kicks_all_round_the_ring_raise_nothing(ring):
    """By chance, one of them is often equal to its corrector's current."""
    for _ in range(100):
        assert not ring.run(2, 10, beam_um=ring.kicks(200))


def hand_over(ring, looks, **moves):
    alarms = []
    for _ in range(looks):
        moves["setpoints_ma"] = 0.1 * ring.loop_ma * looks
        alarms += ring.run(1, **{name: move / looks for name, move in moves.items()})
    return alarms


def test_a_hand_over_raises_nothing_and_hides_nothing(ring):
    assert not hand_over(ring, 60, beam_um=ring.kicks(30))
    assert hand_over(ring, 60, offsets_um=ring.at(7, 13))[-1].startswith("BPM 8 drifts")


def test_setpoints_that_the_magnets_do_not_take_up_raise_nothing(ring):
    ring.carried = 0
    assert not hand_over(ring, 60)
    bump_ma = np.linalg.pinv(ring.response) @ ring.at(7, 300)
    for step_ma in (ring.rng.normal(0, 500, 172), bump_ma, 500.0 * (np.arange(172) == 7)):
        assert not ring.run(1, setpoints_ma=step_ma) + ring.run(20)
    assert ring.drift(7, 15).startswith("BPM 8 drifts")


def test_a_dead_corrector_is_named_until_the_loop_has_seen_it_act(ring):
    assert ring.kill(7) == "corrector 8 does not act"
    ring.closed, ring.loop_ma[:] = False, 0
    assert len(ring.run(50, 10)) == 50
    ring.closed, ring.gains[7] = True, 1
    ring.run(100, 1)
    assert ring.detector.alarm is None


def test_a_dead_corrector_hides_no_other_and_is_remembered_when_switched_off(ring):
    ring.kill(7)
    assert ring.kill(99) == "correctors 8,100 do not act"
    ring.without("slow", [7, 99])
    assert not ring.run(100, 1)
    assert sorted(ring.detector.dead) == [7, 99]
    assert ring.drift(50, 15).startswith("BPM 51 drifts")


def test_a_lower_limit_names_a_corrector_sooner(ring):
    def named_at_ma(limit_ma):
        other = Ring(ring.machine, limit_ma=limit_ma)
        other.run(20, beam_um=other.response[:, 7] * (other.loop_ma[7] - 1))
        other.gains[7] = 0
        assert any(other.run(1) for _ in range(200))
        assert other.detector.alarm == "corrector 8 does not act"
        return abs(other.loop_ma[7])

    assert named_at_ma(10.0) < 12 and 30 < named_at_ma(40.0) < 42


def test_a_supply_that_drops_its_setpoint_is_named_without_feedback(ring):
    ring.closed = False
    ring.run(1, setpoints_ma=300.0 * (np.arange(172) == 7))
    assert not ring.run(20)
    ring.gains[7] = 0
    assert ring.run(2)[-1] == "corrector 8 does not act"


def test_findings_and_baselines_outlive_a_restart(ring):
    ring.kill(99)
    ring.without("slow", 99)
    ring.drift(50, 20)
    assert "BPM 8" not in ring.drift(7, 5)
    saved = json.dumps(ring.detector.to_json())
    ring.detector = DeviceDetector(ring.machine, ring.selection, 10.0, 40.0)
    ring.detector.recall(json.loads(saved))
    assert ring.detector.alarm.startswith("BPM 51 drifts")
    assert list(ring.detector.dead) == [99]
    assert ring.drift(7, 7).startswith("BPM 8 drifts")


def test_what_was_saved_for_another_ring_is_refused(ring, small_config):
    small = Ring(machine_of(small_config, "y")).detector
    with pytest.raises(ValueError, match="reshape"):
        ring.detector.recall(small.to_json())
    with pytest.raises(IndexError):
        small.recall(small.to_json() | {"dead": [12]})
    assert ring.drift(7, 15).startswith("BPM 8 drifts")


def test_half_of_the_bpms_are_enough(machines, plane):
    ring = Ring(machines[plane], monitored=machines[plane].select()[0].bpms)
    assert not ring.run(20, beam_um=ring.kicks(300))
    assert ring.drift(7, 15).startswith("BPM 8 drifts")
    assert ring.kill(99).endswith("corrector 100 does not act")


@pytest.mark.parametrize("monitored", [1, 2, 4, 10])
def test_a_few_bpms_raise_nothing(machines, monitored):
    ring = Ring(machines["y"], monitored=np.arange(monitored))
    for _ in range(50):
        assert not ring.run(4, beam_um=ring.kicks(100))


@pytest.mark.parametrize("error", [0.02, 0.3])
def test_a_wrong_matrix_raises_nothing(machines, plane, error):
    response = machines[plane].response
    errors = error * response.std() * np.random.default_rng(2).standard_normal(response.shape)
    ring = Ring(machines[plane], true=response + errors)
    for um in np.geomspace(10, 1000, 30):
        assert not ring.run(4, beam_um=ring.kicks(um))


def test_a_ring_of_eight_bpms(small_config):
    machine = machine_of(small_config, "y")
    for bpm in range(8):
        assert Ring(machine).drift(bpm, 20).startswith(f"BPM {bpm + 1} drifts")
    ring = Ring(machine)
    for _ in range(300):
        assert not ring.run(3, beam_um=ring.kicks(50))
    unlike = Ring(machine, true=random_matrix(np.random.default_rng(2), 8, 12))
    for _ in range(100):
        assert not unlike.run(3, beam_um=unlike.kicks(50))
