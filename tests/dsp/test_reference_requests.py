"""The requests that layout 3 adds: a reference without a bank, and a host's trip."""

from dataclasses import replace

import numpy as np
import pytest
from beam import GUARDED, Beam
from firmware import released_library
from rings import BPMS, CORRECTORS, bank_for, designed

from fofb_service.dsp import LocalDsp, LoopState, OfflineError, TripCause, UnsupportedError, mailbox
from fofb_service.dsp.link import MemoryLink
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.dsp.native import LIBRARY
from fofb_service.dsp.poller import Poller
from fofb_service.errors import FofbError

SHAPE = BPMS, CORRECTORS


def orbit(nm):
    return np.arange(nm, nm + BPMS, dtype=np.int32)


def run(dsp, samples):
    return dsp.run("y", np.zeros((samples, BPMS), np.int32))


@pytest.fixture
def bank(small_config):
    return bank_for(*designed(small_config))


@pytest.fixture
def dsp(bank):
    dsp = LocalDsp({"y": SHAPE}, 1e4)
    dsp.port("y").load(bank)
    return dsp


def test_a_later_host_reads_whichever_reference_runs(dsp, bank):
    port, crcs = dsp.port("y"), []
    bank_crc = port.status().crc
    for nm in (-5, 100, 200, None, 300):
        port.load(bank) if nm is None else port.set_reference(orbit(nm))
        status = dsp.port("y").status()
        expected = bank.reference_nm if nm is None else orbit(nm)
        assert np.array_equal(dsp.port("y").read_bank(status).reference_nm, expected)
        assert status.crc == bank_crc
        crcs.append(status.reference_crc)
    assert len(set(crcs)) == len(crcs)


def test_a_reference_needs_gains():
    with pytest.raises(FofbError, match="it has no gains"):
        LocalDsp({"y": SHAPE}, 1e4).port("y").set_reference(orbit(1))


def test_a_reference_that_fails_its_crc_changes_nothing(dsp):
    def damage():
        dsp.window[port.areas.references[0].start + L.REFERENCE_ORBIT] = 99
        run(dsp, 10)

    port = dsp.port("y", damage)
    with pytest.raises(FofbError, match="fails its CRC"):
        port.set_reference(orbit(1))
    port.command("close")
    assert not run(dsp, 100).any() and port.status().reference_slot is None


def test_a_reference_takes_effect_if_and_only_if_it_is_reported_to(dsp, monkeypatch):
    monkeypatch.setattr(mailbox, "SILENCE_S", 0.02)
    port, expected, outcomes = dsp.port("y"), 0, set()
    for samples in range(1, 7):
        left = [samples]
        stalling = dsp.port("y", lambda left=left: left and run(dsp, left.pop()))
        try:
            stalling.set_reference(orbit(samples))
            expected = samples
        except OfflineError as error:
            assert str(error) == "the DSP did not answer"
        outcomes.add(expected == samples)
        run(dsp, 10)
        assert port.read_bank(port.status()).reference_nm[0] == expected
    assert outcomes == {True, False}


def test_a_reference_does_not_wait_for_a_load(model_config):
    bank = bank_for(*designed(model_config))
    dsp = LocalDsp({"y": (173, 172)}, 1e4)
    port, waits = dsp.port("y", lambda: dsp.run("y", np.zeros((1, 173), np.int32))), []
    dsp.port("y").load(bank)

    def meanwhile():
        dsp.run("y", np.zeros((100, 173), np.int32))
        before = port.status()
        if before.bank == 0:
            port.set_reference(np.full(173, len(waits), np.int32))
            waits.append(port.status().sample - before.sample)

    dsp.port("y", meanwhile).load(replace(bank, reference_nm=bank.reference_nm - 7))
    assert len(waits) > 5 and max(waits) <= 10
    assert (port.read_bank(port.status()).reference_nm == -7).all()


def test_the_same_reference_again_leaves_no_mark_on_the_outputs(small_config):
    asked, alone = (Beam(small_config, **GUARDED).closed(0.1) for _ in range(2))
    for _ in range(10):
        asked.port.set_reference(asked.bank.reference_nm)
        alone.run(0.005)
    assert np.array_equal(asked.take()[1], alone.take()[1])


@pytest.mark.parametrize("commands", [[], ["hold"], ["open"]], ids=["closed", "held", "open"])
def test_the_beam_goes_to_a_reference_that_came_in_any_state(small_config, commands):
    beam = Beam(small_config, ramp_s=0.05).closed(0.1)
    for command in commands:
        beam.port.command(command)
    beam.run(0.1)
    goal_um = np.linspace(-60, 60, BPMS)
    beam.port.set_reference(np.rint(1e3 * goal_um).astype(np.int32))
    beam.port.command("close")
    beam.run(0.5)
    true_um = beam.take()[0]
    assert np.abs(true_um[-100:].mean(axis=0) - goal_um).max() < 1
    assert np.abs(np.diff(true_um, axis=0)).max() < 1


def test_the_poller_reads_a_bank_once_however_many_references_follow(dsp):
    port, poller = dsp.port("y"), Poller(MemoryLink(dsp.window), ["y"])
    gains = poller.poll()["y"].bank.gains
    dsp.window[port.areas.banks[0].start + L.BANK_HEAD_WORDS] ^= 1  # a second reading would fail
    for nm in (1, 2, 3):
        port.set_reference(orbit(nm))
        bank = poller.poll()["y"].bank
        assert bank.gains is gains and np.array_equal(bank.reference_nm, orbit(nm))


def test_references_that_overtake_a_poll_do_not_lose_it_the_bank(dsp):
    class OvertakenLink(MemoryLink):
        def transfer(self, *accesses):
            if accesses[0].address == port.areas.references[0].start:
                while later:
                    port.set_reference(later.pop())
            return super().transfer(*accesses)

    port, later = dsp.port("y"), [orbit(3), orbit(2)]
    poller = Poller(OvertakenLink(dsp.window), ["y"])
    poller.poll()
    port.set_reference(orbit(1))
    assert [poller.poll()["y"].bank.reference_nm[0] for _ in range(2)] == [0, 3]


@pytest.mark.parametrize("on_trip", ["zero", "hold"])
@pytest.mark.parametrize("seconds", [0.15, 0.4], ids=["closing", "closed"])
def test_the_host_trips_the_loop_as_a_guard_does(small_config, on_trip, seconds):
    beam = Beam(small_config, {"offset_um": 100}, ramp_s=0.2, on_trip=on_trip).closed(seconds)
    beam.port.trip(2, -412_340)
    status, out = beam.status, beam.run(0.01).out_ua
    assert (status.state, status.trip.cause) == (LoopState.TRIPPED, TripCause.CORRECTION)
    assert "moved BPM 3 by -412.3 um, past correction_limit" in status.trip.describe(beam.machine)
    assert out.any() == status.holding == (on_trip == "hold") and not np.ptp(out, axis=0).any()
    beam.port.trip(5, 1e30)
    assert beam.status.trip == status.trip
    beam.port.command("reset")
    beam.port.trip(5, 1)
    assert beam.status.state is (LoopState.HELD if on_trip == "hold" else LoopState.OPEN)


def test_a_trip_for_a_bpm_that_is_not_there_is_refused(dsp):
    with pytest.raises(FofbError, match="made no sense"):
        dsp.port("y").trip(BPMS, 1)


@pytest.mark.parametrize("release", [1, 2, 3])
def test_released_firmware_takes_its_references_in_banks(bank, release):
    port = LocalDsp({"y": SHAPE}, 1e4, library=released_library(release)).port("y")
    port.load(replace(bank, reference_nm=orbit(1)))
    first = port.status()
    port.load(replace(bank, reference_nm=orbit(2)))
    assert port.status().reference_crc != first.reference_crc
    assert np.array_equal(port.read_bank(port.status()).reference_nm, orbit(2))
    assert not port.can.reference_requests and not port.can.host_trips
    for attempt in (lambda: port.set_reference(orbit(3)), lambda: port.trip(0, 1)):
        with pytest.raises(UnsupportedError):
            attempt()


def test_the_runtime_leaves_the_hosts_own_words_alone(bank):
    dsp = LocalDsp({"y": SHAPE}, 1e4)
    port = dsp.port("y")
    port.areas.command.write(L.COMMAND_FOR_HOSTS, [1, 2, 3, 4])
    sizes = np.array([0, 0, *SHAPE], np.uint32)
    LIBRARY.fofb_format_window(dsp.window.ctypes.data, sizes.ctypes.data, 10_000)
    port.load(bank)
    port.set_reference(orbit(1))
    port.command("close")
    port.trip(0, 1)
    assert port.areas.command.read(L.COMMAND_FOR_HOSTS).tolist() == [1, 2, 3, 4]
