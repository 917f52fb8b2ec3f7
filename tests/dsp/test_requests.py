"""A refusal is final on either layout, and layout 1 is driven as far as it can go."""

from dataclasses import replace

import numpy as np
import pytest
from firmware import excitation, layout_1_library, with_lines
from rings import BPMS, CORRECTORS, bank_for, designed, with_arrays

from fofb_service.dsp import (
    LocalDsp,
    LoopState,
    OfflineError,
    UndecidedError,
    UnsupportedError,
    mailbox,
)
from fofb_service.dsp.driver import short_sleep
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.dsp.native import LIBRARY
from fofb_service.errors import FofbError
from fofb_service.machine import Filter

SHAPE = BPMS, CORRECTORS


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(mailbox, "SILENCE_S", 0.02)


@pytest.fixture
def bank(small_config):
    return bank_for(*designed(small_config))


def make_dsp(layout, shape=SHAPE):
    return LocalDsp({"y": shape}, 1e4, library=LIBRARY if layout == 2 else layout_1_library())


def run(dsp, samples):
    return dsp.run("y", np.zeros((samples, dsp.shapes["y"][0]), np.int32))


def stalling(dsp, samples):
    """A port whose DSP runs this many more samples once it is asked something, and then stops."""
    left = [samples]
    return dsp.port("y", lambda: left and run(dsp, left.pop()))


@pytest.mark.parametrize("layout", [1, 2])
def test_a_load_takes_effect_if_and_only_if_it_is_reported_to(bank, layout):
    dsp, outcomes = make_dsp(layout), set()
    port = dsp.port("y")
    port.load(bank)
    port.command("close")
    expected = 0
    for samples in range(24):
        moved = replace(bank, reference_nm=np.full(BPMS, samples + 1, np.int32))
        try:
            stalling(dsp, samples).load(moved)
            expected = samples + 1
        except OfflineError as error:
            assert str(error) == "the DSP did not answer"
        outcomes.add(expected == samples + 1)
        for _ in range(60):
            run(dsp, 1)
            assert port.read_bank(port.status()).reference_nm[0] == expected
    assert outcomes == {True, False} and port.status().state is LoopState.CLOSED


def test_layout_1_is_put_back_if_it_stalled_after_a_banks_last_word(small_config):
    """Its verdict comes a sample late when the body is a whole number of its 64-word shares."""
    bank = bank_for(*designed(small_config, bpms="1-4", slow="1-8"))
    spare = -(len(bank.encode(1)) - L.BANK_HEAD_WORDS) % 64
    bank = replace(bank, reference_nm=np.zeros(BPMS + spare, np.int32))
    dsp = make_dsp(1, (BPMS + spare, CORRECTORS))
    port = dsp.port("y")
    port.load(bank)
    with pytest.raises(OfflineError, match="did not answer"):
        samples = 1 + len(bank.encode(1)) // 64
        stalling(dsp, samples).load(replace(bank, reference_nm=bank.reference_nm + 1))
    before = port.status().crc
    run(dsp, 1)
    assert port.status().crc != before
    run(dsp, 20)
    assert not port.read_bank(port.status()).reference_nm.any()


@pytest.mark.parametrize("layout", [1, 2])
def test_an_answer_that_comes_as_the_host_gives_up_is_a_success(bank, layout, monkeypatch):
    dsp, withdraw = make_dsp(layout), mailbox.Mailbox._withdraw

    def wake_and_withdraw(*arguments, **options):
        run(dsp, 100)
        return withdraw(*arguments, **options)

    monkeypatch.setattr(mailbox.Mailbox, "_withdraw", wake_and_withdraw)
    port = dsp.port("y", short_sleep)
    port.load(bank)
    port.command("close")
    assert port.status().state is LoopState.CLOSED
    assert port.read_bank(port.status()).gains.id == bank.gains.id


@pytest.mark.parametrize("layout", [1, 2])
def test_unanswered_commands_do_nothing(bank, layout):
    dsp = make_dsp(layout)
    port, silent = dsp.port("y"), dsp.port("y", short_sleep)
    port.load(bank)
    more = ["hold"] if layout == 2 else []
    for state, commands in [("OPEN", ["close"]), ("CLOSED", ["close", "reset", "open", *more])]:
        for batch in (*([command] for command in commands), commands):
            for command in batch:
                with pytest.raises(OfflineError, match="did not answer"):
                    silent.command(command)
            run(dsp, 10)
            assert port.status().state.name == state
        port.command("close")


def test_an_unanswered_excitation_never_starts(bank):
    dsp = make_dsp(2)
    for samples in range(5):
        with pytest.raises(OfflineError, match="did not answer"):
            stalling(dsp, samples).excite(excitation(SHAPE), bank.protection)
        assert not run(dsp, 100).any() and dsp.port("y").status().excitation is None


def test_a_dsp_that_stops_while_it_decides_is_not_said_to_have_refused():
    def claim():
        areas = port.areas
        areas.status.write(L.STATUS_LOOP_CLAIM, areas.command.read(L.COMMAND_LOOP_TICKET, 1))

    port = make_dsp(2).port("y", claim)
    with pytest.raises(UndecidedError, match="may yet take effect"):
        port.command("close")


def test_layout_1_runs_plain_gains_and_says_what_it_cannot_do(small_config, bank):
    config, machine, design = designed(small_config, on_trip="hold", jump_um=10)
    dsp = make_dsp(1)
    port, guarded = dsp.port("y"), bank_for(config, machine, design)
    assert (port.layout, port.capacity(port.areas.try_read_status())) == (1, SHAPE)
    assert guarded.protection.guards.chosen == ['on_trip = "hold"', "jump_um"]
    port.load(guarded)
    port.command("close")
    back = port.read_bank(port.status())
    assert back.gains.id == design.gains.id and not back.protection.guards.chosen

    two_lags = Filter(design.gains.slow.g.b, np.poly([0.5, 0.8]))
    refusals = {
        "hold the currents": lambda: port.command("hold"),
        "mask BPMs": lambda: port.command("unmask"),
        "excite": lambda: port.excite(excitation(SHAPE), bank.protection),
        "mean outputs": lambda: port.mean_outputs_ua,
        "lines": lambda: port.load(replace(bank, gains=with_lines(bank.gains, machine, 50))),
        "one lag": lambda: port.load(replace(bank, gains=with_arrays(bank.gains, {"g": two_lags}))),
    }
    for what, attempt in refusals.items():
        with pytest.raises(UnsupportedError, match=f"layout 1, so it cannot .*{what}"):
            attempt()
    other_devices = bank_for(*designed(small_config, bpms="2-8"))
    with pytest.raises(FofbError, match=r"layout 1.*needs the loop open"):
        port.load(other_devices)
    assert port.status().state is LoopState.CLOSED
    port.command("open")
    port.load(other_devices)
    assert port.status().gains_id == other_devices.gains.id
