"""Several cores keep in step, and one that is late or hangs stops the loop."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from firmware import excitation
from rings import BPMS, CORRECTORS, bank_for, designed, write_small_config
from several_cores import Clock, SeveralCores

from fofb_service.dsp import ExcitationState, LocalDsp, LoopState, Room, TripCause
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.dsp.native import LIBRARY
from fofb_service.errors import FofbError

SHAPE, BLOCK, LANES = (BPMS, CORRECTORS), 8, 3
RAMP = 20 * BLOCK
SINGLE = {"fast": '""'}
"""Then each of the lanes drives four of the correctors in every sample."""
FOR_EVER = 10**9
LANE_1 = [4, 5, 6, 7]
OTHERS = [0, 1, 2, 3, 8, 9, 10, 11]


@pytest.fixture(scope="module")
def small_config(tmp_path_factory):
    """One for all the tests, so that they share their designs."""
    return write_small_config(tmp_path_factory.mktemp("ring"))


@functools.cache
def _bank(path, keys):
    design = designed(path, **{"slow_decimation": BLOCK, "frozen_ms": 0, **SINGLE, **dict(keys)})
    return bank_for(*design, ramp_samples=RAMP)


class Bench:
    """A plane on four cores whose readings are an offset and noise, and that has no ring."""

    def __init__(self, path, **keys):
        self.path, self.bank = path, _bank(path, tuple(keys.items()))
        self.dsp = LocalDsp({"y": SHAPE}, 1e4, rooms={"y": Room(decimation=BLOCK, lanes=LANES)})
        self.cores, self.rng = SeveralCores(self.dsp, "y"), np.random.default_rng(0)
        self.port = self.dsp.port("y", lambda: self.run(BLOCK))
        self.port.load(self.bank)
        self._settling = 1000 if "hold" in keys.values() else 2 * RAMP
        """It takes three fortieths of a second for there to be currents to fall back on."""

    def run(self, samples, nm=0):
        readings = np.rint(self.rng.normal(2000, 500, (samples, BPMS)) + nm).astype(np.int32)
        return self.cores.run(readings)

    def go_to(self, state):
        """Reach the state, in which the next sample is a block's first."""
        if state not in ("open", "exciting"):
            self.port.command("close")
            self.run(5 * BLOCK if state == "closing" else self._settling)
        if state in ("held", "opening"):
            self.port.command({"held": "hold", "opening": "open"}[state])
        elif state == "tripped":
            self.port.trip(0, 1)
        elif state == "exciting":
            self.port.excite(excitation(SHAPE, fade_samples=0), self.bank.protection)
        self.run(4 * BLOCK)
        return self

    @property
    def status(self):
        return self.port.status()

    def check_recovery(self):
        """After RESET, Open and Close, it gives the outputs of a plane that was never late."""
        outputs = []
        for bench in (self, fresh := Bench(self.path)):
            bench.port.load(self.bank)
            bench.port.command("reset")
            bench.port.command("open")
            bench.run(2 * RAMP - bench.cores.samples % BLOCK)
            overruns, bench.rng = bench.status.overruns, np.random.default_rng(1)
            bench.port.post("close")
            outputs.append(bench.run(2 * RAMP))
            assert (bench.status.state, bench.status.overruns) == (LoopState.CLOSED, overruns)
        assert outputs[0][-1].all() and not fresh.status.overruns
        np.testing.assert_array_equal(*outputs)


STATES = "open", "closing", "closed", "held", "opening", "tripped", "exciting"
in_every_state = pytest.mark.parametrize("state", STATES)
with_and_without_hold = pytest.mark.parametrize("on_trip", ["zero", "hold"])


def last_change(outputs):
    """The first sample from which the outputs stand still, or 0."""
    return max(np.flatnonzero(np.diff(outputs, axis=0).any(axis=1)) + 1, default=0)


def check_verdict(bench, state, on_trip):
    """A loop with feedback trips. Any other keeps its state, and loses only its excitation."""
    status = bench.status
    if state in ("closing", "closed"):
        assert (status.state, status.trip.cause) == (LoopState.TRIPPED, TripCause.TIMING)
        assert state == "closing" or status.holding == (on_trip == "hold")
    else:
        ends = {"held": LoopState.HELD, "tripped": LoopState.TRIPPED}
        assert status.state is ends.get(state, LoopState.OPEN)
        assert not status.trip or status.trip.cause is TripCause.CORRECTION
    assert state != "exciting" or status.excitation.state is ExcitationState.TRIPPED


def test_a_load_takes_effect_in_the_same_sample_on_every_lane(small_config):
    changed, same = Bench(small_config).go_to("closed"), Bench(small_config).go_to("closed")
    outputs = []
    for bench, bank in [(changed, _bank(small_config, (("bandwidth_hz", 60),))), (same, same.bank)]:
        played = []
        bench.dsp.port("y", lambda b=bench, p=played: p.append(b.run(BLOCK))).load(bank)
        outputs.append(np.vstack([*played, bench.run(4 * BLOCK)]))
    differs = outputs[0] != outputs[1]
    firsts = {differs[:, lane : lane + 4].any(axis=1).argmax() for lane in (0, 4, 8)}
    assert len(firsts) == 1 and firsts.pop() % BLOCK <= 1 and differs[-1].all()


@pytest.mark.parametrize("phase", range(BLOCK))
def test_a_lanes_trip_stops_every_lane_in_the_next_sample(small_config, phase):
    bench = Bench(small_config).go_to("closed")
    bench.run(phase)
    outputs = bench.run(4 * BLOCK, 200_000 * (np.arange(BPMS) == 2))
    patience = bench.bank.protection.trip_samples
    assert outputs[:patience].all() and not outputs[patience:].any()
    assert (bench.status.trip.cause, bench.status.trip.device) == (TripCause.BPM, 2)


@pytest.mark.parametrize("phase", range(BLOCK))
def test_the_hosts_stop_reaches_every_lane_within_two_blocks(small_config, phase):
    bench = Bench(small_config).go_to("closed")
    bench.run(phase)
    bench.port.post("hold")
    outputs = bench.run(6 * BLOCK)
    (stop,) = {last_change(outputs[:, lane : lane + 4]) for lane in (0, 4, 8)}
    assert BLOCK <= stop < 2 * BLOCK and (phase + stop) % BLOCK == 0


@in_every_state
@with_and_without_hold
@pytest.mark.parametrize("samples", [BLOCK, 2 * BLOCK + 3, 30 * BLOCK])
def test_a_control_core_that_is_late_or_hangs_stops_the_loop(small_config, state, on_trip, samples):
    bench = Bench(small_config, on_trip=on_trip).go_to(state)
    before = bench.run(BLOCK)[-1]
    bench.cores.stall("control", samples + 1)
    outputs = bench.run(max(samples, 2 * BLOCK))
    assert last_change(outputs) <= BLOCK
    if state == "held":
        assert before.all() and (outputs == before).all()
    elif state != "opening" and on_trip == "zero":
        assert not outputs[BLOCK:].any()
    later = bench.run(2 * RAMP)
    assert state == "opening" or (later == outputs[-1]).all()
    check_verdict(bench, state, on_trip)
    assert samples // BLOCK * BLOCK <= bench.status.overruns <= samples + 2 * BLOCK
    bench.check_recovery()


def test_a_control_core_may_take_a_whole_block(small_config):
    outputs = []
    for stall in (0, BLOCK - 1):
        bench = Bench(small_config).go_to("closed")
        bench.cores.stall("control", stall)
        outputs.append(bench.run(5 * BLOCK))
        assert (bench.status.state, bench.status.overruns) == (LoopState.CLOSED, 0)
    np.testing.assert_array_equal(*outputs)


@in_every_state
@with_and_without_hold
@pytest.mark.parametrize("phase", [0, BLOCK - 1])
def test_a_lane_that_hangs_stops_the_others_within_two_blocks(small_config, state, on_trip, phase):
    bench = Bench(small_config, on_trip=on_trip).go_to(state)
    before = bench.run(BLOCK + phase)[-1]
    bench.cores.stall(1, FOR_EVER)
    outputs = bench.run(2 * RAMP)
    assert state == "opening" or last_change(outputs) <= 2 * BLOCK
    assert (outputs[:, LANE_1] == before[LANE_1]).all()  # nothing else can write them
    assert bench.status.holding or not outputs[-1, OTHERS].any()
    check_verdict(bench, state, on_trip)
    assert abs(bench.status.overruns - 2 * RAMP) <= 2 * BLOCK

    bench.port.command("reset")
    bench.port.post("close")
    assert last_change(bench.run(RAMP)) <= 2 * BLOCK * (state == "held")
    assert bench.status.trip.cause is TripCause.TIMING
    bench.cores.stall(1, 0)
    bench.run(4 * BLOCK)
    bench.check_recovery()


@pytest.mark.parametrize("lanes", [[1], [0, 1, 2]], ids=str)
@pytest.mark.parametrize("frames", [1, BLOCK - 1, BLOCK, 3 * BLOCK + 1])
@pytest.mark.parametrize("phase", [0, 3, BLOCK - 1])
def test_missed_frames_are_counted_and_a_blocks_worth_trips(small_config, lanes, frames, phase):
    bench = Bench(small_config).go_to("closed")
    bench.run(phase)
    for lane in lanes:
        bench.cores.stall(lane, frames)
    bench.run(frames + 5 * BLOCK)
    status = bench.status
    if frames < BLOCK:
        assert (status.state, status.overruns) == (LoopState.CLOSED, frames)
    else:
        assert status.trip.cause is TripCause.TIMING
        assert frames <= status.overruns <= frames + 3 * BLOCK
    bench.check_recovery()


@pytest.mark.parametrize("command", ["hold", "open"])
@pytest.mark.parametrize("lead", range(0, 4 * BLOCK, BLOCK))
def test_outputs_that_a_late_order_has_dropped_never_come_back(small_config, command, lead):
    bench = Bench(small_config).go_to("closed")
    bench.port.post(command)
    bench.run(lead)
    bench.cores.stall("control", BLOCK + 1)
    flowing = bench.run(8 * BLOCK).any(axis=1)
    assert (np.diff(flowing.astype(int)) <= 0).all()
    assert bool(bench.status.trip) == (not flowing[-1]) and (lead or bench.status.trip)


def test_an_inhibit_is_not_hidden_by_a_halt_in_the_same_block(small_config):
    bench = Bench(small_config, on_trip="hold").go_to("closed")
    assert bench.run(6, 200_000 * (np.arange(BPMS) == 2))[-1].all()
    bench.cores.inhibited = True
    bench.run(1)
    bench.cores.inhibited = False
    assert not bench.run(5 * BLOCK).any() and bench.status.trip.cause is TripCause.INHIBIT


def test_closing_is_refused_during_an_inhibit(small_config):
    bench = Bench(small_config)
    bench.cores.inhibited = True
    with pytest.raises(FofbError, match="enable line"):
        bench.port.command("close")


def test_the_next_excitation_never_overwrites_a_table_that_the_lanes_still_play(small_config):
    """A limit ends the first. The second is asked for in each of the blocks around that."""
    first = excitation(SHAPE, amplitudes=np.full(CORRECTORS, 300.0), entries=7, fade_samples=50)

    def play(blocks_before_second):
        bench = Bench(small_config)
        limits = replace(bench.bank.protection, corrector_limit_ua=np.full(CORRECTORS, 120, "i4"))
        bench.port.excite(first, limits)
        outputs = bench.run(blocks_before_second * BLOCK)
        words = replace(first, table=first.table // 3).encode(SHAPE, limits)
        bench.port.areas.excitation.write(0, words)
        bench.port.mailboxes[2].post({L.COMMAND_EXCITE_CRC: words[L.EXCITE_CRC]})
        return np.vstack([outputs, bench.run(10 * BLOCK)])

    alone = play(10)[: 10 * BLOCK]
    end = last_change(alone)
    assert 3 * BLOCK < end < 9 * BLOCK
    for blocks in range(end // BLOCK + 1):
        np.testing.assert_array_equal(play(blocks)[:end], alone[:end])


def test_the_load_is_the_busiest_cores_and_a_late_sample_is_an_overrun(small_config):
    bench = Bench(small_config)
    control, *lanes = clocks = [Clock(ticks) for ticks in (200 * BLOCK, 100, 731, 300)]
    LIBRARY.fofb_set_clock(bench.cores.control, control.read, 1000)
    for lane, clock in zip(bench.cores.lanes, lanes, strict=True):
        LIBRARY.fofb_set_lane_clock(lane, clock.read, 1000)

    def after_a_second():
        bench.run(10_000)
        return bench.status.load, bench.status.overruns

    assert bench.status.load is None and after_a_second() == (0.731, 0)
    clocks[2].ticks = clocks[3].ticks = 1250
    bench.run(3)
    clocks[2].ticks, clocks[3].ticks, control.ticks = 100, 100, 900 * BLOCK
    assert after_a_second() == (1.25, 3) and after_a_second() == (0.9, 3)


@pytest.mark.parametrize("room", [None, Room(decimation=BLOCK, lanes=2)], ids=["one rate", "two"])
def test_one_core_gives_its_load_and_its_late_and_missed_samples(room):
    dsp, clock = LocalDsp({"y": SHAPE}, 1e3, rooms={"y": room}), Clock(640)
    port, plane = dsp.port("y"), dsp._runtimes["y"]

    def after(samples):
        dsp.run("y", np.zeros((samples, BPMS), np.int32))
        return port.status().load, port.status().overruns

    assert after(2000) == (None, 0)
    LIBRARY.fofb_set_clock(plane, clock.read, 1000)
    assert after(1000) == (0.64, 0)
    clock.ticks = 1001
    after(5)
    clock.ticks = 1000
    LIBRARY.fofb_miss_frames(plane, 2)
    assert after(995) == (1.001, 7)
    clock.ticks = 0
    assert after(2000) == (0.001, 7)
