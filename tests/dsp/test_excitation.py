"""The runtime's excitation: its signal, and everything that ends it."""

from dataclasses import replace

import numpy as np
import pytest
from firmware import excitation
from rings import BPMS, CORRECTORS, bank_for, designed

from fofb_service.dsp import ExcitationState, LocalDsp, LoopState, replay
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.errors import FofbError

SHAPE = BPMS, CORRECTORS


class Bench:
    """A runtime with no ring, which runs one sample for each look at its status."""

    def __init__(self, bank, *commands):
        self.dsp, self.bank, self.out = LocalDsp({"y": SHAPE}, 1e4), bank, []
        self.port = self.dsp.port("y", lambda: self.run(1))
        if commands:
            self.port.load(bank)
        for command in commands:
            self.port.command(command)
            self.run(5)

    def run(self, samples, nm=0):
        self.out.extend(out := self.dsp.run("y", np.full((samples, BPMS), nm, np.int32)))
        return out

    def excite(self, wave):
        self.port.excite(wave, self.bank.protection)

    @property
    def ending(self):
        return self.port.status().excitation


@pytest.fixture
def bank(small_config):
    return bank_for(*designed(small_config, slow="2-8", jump_um=10, on_bad_bpm="mask"))


@pytest.mark.parametrize("commands", [(), ("close",), ("close", "hold")])
@pytest.mark.parametrize(("entries", "hold"), [(1, 1), (127, 3), (L.MAX_ENTRIES, 1)])
def test_the_outputs_get_the_signal_and_it_ends_by_itself(bank, commands, entries, hold):
    bench = Bench(bank, *commands)
    wave = excitation(SHAPE, amplitude=5000, entries=entries, hold_samples=hold)
    bench.excite(wave)
    bench.run(499)
    assert (bench.ending.state, bench.ending.played) == (ExcitationState.RUNNING, 500)
    with pytest.raises(FofbError, match="already running"):
        bench.excite(replace(wave, table=-wave.table))
    bench.run(1000)
    end = bench.ending
    assert (end.state, end.played, end.planned) == (ExcitationState.FINISHED, 1400, 1400)
    out = np.array(bench.out)
    assert np.abs(out - wave.signal(-end.start, len(out) - end.start)).max() < 0.51
    # The signal itself, from its definition.
    entry = (np.arange(200, 1200)[:, None] // hold + wave.shifts) % entries
    full = wave.table[entry] / 32767 * wave.amplitudes
    assert np.abs(out[end.start + 200 :][:1000] - full).max() < 0.51
    assert np.abs(out[[end.start, end.start + 1399]]).max() <= 5000 / 200


def test_the_reference_gets_the_signal(bank):
    guards = replace(bank.protection.guards, frozen_us=0)  # no ring answers the outputs
    bank = replace(bank, protection=replace(bank.protection, guards=guards))
    bench, wave = Bench(bank, "close"), excitation(SHAPE, "reference", 20_000, samples=100)
    bench.excite(wave)
    bench.run(600)
    expected = replay(bank)(-np.rint(wave.signal(0, 600)).astype(np.int32))
    assert np.abs(expected).max() > 1000
    out = np.array(bench.out)[bench.ending.start :][:600]
    assert np.abs(out - expected).max() < 0.002 * np.abs(expected).max()
    bench.port.command("hold")
    with pytest.raises(FofbError, match="must be closed"):
        bench.excite(wave)


@pytest.mark.parametrize(
    ("commands", "command", "state"),
    [
        (["close"], "stop_excitation", "STOPPED"),
        (["close"], "hold", "LOOP_COMMAND"),
        (["close"], "open", "LOOP_COMMAND"),
        (["open"], "open", "LOOP_COMMAND"),
        (["open"], "hold", "LOOP_COMMAND"),
        (["open"], "close", "LOOP_COMMAND"),
    ],
)
def test_a_command_ends_it_at_once_or_keeps_it_from_starting(bank, commands, command, state):
    bench = Bench(bank, *commands)
    bench.excite(excitation(SHAPE))
    assert bench.run(300)[-1].any()
    bench.port.command(command)
    assert not bench.out[-1].any() and not bench.run(50).any()
    assert (bench.ending.state.name, bench.ending.played) == (state, 301)

    bench = Bench(bank, *commands)
    steps = iter([lambda: None, lambda: bench.port.post(command)])
    port = bench.dsp.port("y", lambda: (next(steps, int)(), bench.run(1)))
    with pytest.raises(FofbError, match="before the excitation began"):
        port.excite(excitation(SHAPE), bank.protection)
    assert not bench.run(50).any()


def test_it_ends_when_a_watched_bpm_leaves_its_bound(bank):
    bench, watched = Bench(bank), np.arange(BPMS) != 1
    port = bench.dsp.port("y", lambda: bench.run(1, 700_000))
    port.excite(excitation(SHAPE, bound_nm=5000, watched=watched), bank.protection)
    assert bench.run(50, 700_000 + np.where(watched, 5000, 9000))[-1].any()
    assert not bench.run(1, 700_000 - 5001 * (np.arange(BPMS) == 6)).any()
    assert (bench.ending.state, bench.ending.device) == (ExcitationState.OUT_OF_BOUND, 6)


def test_it_ends_before_it_would_pass_a_limit(bank):
    bench = Bench(bank, "close")
    bench.port.setpoints_ua = np.where(np.arange(CORRECTORS) == 4, 4_999_000, 0).astype(np.int32)
    bench.run(10)
    bench.excite(excitation(SHAPE, amplitudes=np.full(CORRECTORS, 2000.0)))
    assert -1000 < bench.run(1400)[:, 4].min() < -500
    assert (bench.ending.state, bench.ending.device) == (ExcitationState.CLIPPED, 4)
    bench.excite(excitation(SHAPE, amplitudes=np.eye(CORRECTORS)[0] * 9e6))
    assert 3e6 < np.abs(bench.run(1400)).max() <= 4.99e6
    assert (bench.ending.state, bench.ending.device) == (ExcitationState.CLIPPED, 0)
    assert bench.port.status().state is LoopState.CLOSED


def test_faults_and_new_gains_end_it(small_config, bank):
    wave, one = excitation(SHAPE, bound_nm=10**6), np.arange(BPMS) == 2
    tight = bank_for(*designed(small_config, output_limit_amps=0.001))
    causes = {
        "TRIPPED": (bank, lambda bench: bench.run(10, 200_000)),
        "BAD_BPM": (bank, lambda bench: bench.run(1, 20_000 * one)),
        "CLIPPED": (tight, lambda bench: bench.run(50, 50_000 * one)),
        "NEW_GAINS": (bank, lambda bench: bench.port.load(tight)),
        "RUNNING": (
            bank,
            lambda bench: bench.port.load(replace(bank, reference_nm=1 * one.astype("i4"))),
        ),
    }
    for state, (running, cause) in causes.items():
        bench = Bench(running, "close")
        bench.excite(wave)
        cause(bench)
        assert bench.ending.state.name == state


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"table": np.zeros(L.MAX_ENTRIES + 1, np.int16)}, "length must be 1 to 16384"),
        ({"table": np.zeros(4)}, "int16"),
        ({"amplitudes": np.full(CORRECTORS, np.nan)}, "amplitude"),
        ({"shifts": np.zeros(BPMS, int)}, "12 values"),
        ({"hold_samples": 0}, "hold_samples"),
    ],
)
def test_nonsense_is_refused(bank, fields, reason):
    with pytest.raises(FofbError, match=reason):
        Bench(bank).excite(excitation(SHAPE, **fields))


def test_a_table_that_changes_in_the_window_never_plays(bank):
    bench = Bench(bank)

    def damage():
        bench.port.areas.excitation.write(100, [12345])
        bench.run(1)

    with pytest.raises(FofbError, match="CRC"):
        bench.dsp.port("y", damage).excite(excitation(SHAPE), bank.protection)
    assert not bench.run(50).any()
