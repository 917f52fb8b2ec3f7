"""A window that is zeroed under a running loop: the runtime and the driver carry on."""

from dataclasses import replace

import numpy as np
import pytest
from firmware import excitation, released_library
from rings import BPMS, CORRECTORS, bank_for, designed

from fofb_service.dsp import LocalDsp, LoopState, OfflineError, Room, TripCause
from fofb_service.dsp.link import MemoryLink
from fofb_service.dsp.native import LIBRARY
from fofb_service.dsp.poller import Poller

SHAPE = BPMS, CORRECTORS
SETPOINTS_UA = 1000 * np.arange(CORRECTORS, dtype=np.int32)
MENDING = 1100
"""Samples: a tenth of a second, and a little more."""


class Card:
    """Both planes, closed, in one window. Each has a masked BPM."""

    def __init__(self, path, decimation=1, library=LIBRARY):
        keys = {"slow_decimation": decimation, "on_bad_bpm": "mask", "jump_um": 10, "frozen_ms": 0}
        self.bank = bank_for(*designed(path, **keys))
        rooms = dict.fromkeys("xy", Room(decimation=decimation)) if decimation > 1 else None
        self.dsp = LocalDsp(dict.fromkeys("xy", SHAPE), 1e4, library=library, rooms=rooms)
        self._rng, self.offset_nm = np.random.default_rng(0), np.zeros(BPMS, int)
        self.ports = [self.dsp.port(plane, lambda: self.run(8)) for plane in "xy"]
        for port in self.ports:
            port.load(self.bank)
            port.setpoints_ua = SETPOINTS_UA
            port.command("close")
        self.run(200)
        self.offset_nm[5] = 50_000
        self.run(200)

    def run(self, samples):
        readings = (self._rng.normal(0, 200, (samples, BPMS)) + self.offset_nm).astype(np.int32)
        return np.hstack([self.dsp.run(plane, readings) for plane in "xy"])


def test_a_released_runtime_never_comes_back(small_config):
    card = Card(small_config, library=released_library(3))
    card.dsp.window[:] = 0
    assert card.run(3 * MENDING)[-1].any()
    with pytest.raises(OfflineError, match="no runtime has formatted"):
        card.dsp.port("y")


@pytest.mark.parametrize("decimation", [1, 4])
@pytest.mark.parametrize("words_per_sample", [1, 7, 10**6])
def test_the_outputs_are_as_without_a_wipe_and_open_works(
    small_config, decimation, words_per_sample
):
    card, twin = Card(small_config, decimation), Card(small_config, decimation)
    header, before = card.dsp.window[:32].copy(), [port.status() for port in card.ports]
    for start in range(0, len(card.dsp.window), 4 * words_per_sample):
        card.dsp.window[start : start + 4 * words_per_sample] = 0
        np.testing.assert_array_equal(card.run(4), twin.run(4))
    np.testing.assert_array_equal(card.run(MENDING), twin.run(MENDING))
    np.testing.assert_array_equal(card.dsp.window[:32], header)
    for port, earlier in zip(card.ports, before, strict=True):
        status = port.status()
        assert status == replace(earlier, sample=status.sample, wipes=1)
        assert (status.state, status.masked) == (LoopState.CLOSED, {5: TripCause.JUMP})
        np.testing.assert_array_equal(port.setpoints_ua, SETPOINTS_UA)
        port.command("open")
    assert not card.run(20)[-1].any()


def test_an_untouched_plane_mends_its_window_too():
    dsp = LocalDsp({"y": SHAPE}, 1e4)
    dsp.window[:] = 0
    dsp.run("y", np.zeros((MENDING, BPMS), np.int32))
    assert dsp.port("y").status().wipes == 1


def test_the_host_may_still_set_currents_to_zero(small_config):
    card = Card(small_config)
    port, limit_ua = card.ports[1], card.bank.protection.corrector_limit_ua
    port.command("open")
    for ua in (2 * limit_ua, 0 * limit_ua):
        port.setpoints_ua = ua
        card.run(CORRECTORS)
    port.command("close")
    card.run(100)
    assert (port.status().state, port.status().wipes) == (LoopState.CLOSED, 0)


def test_the_guards_keep_their_setpoints_while_the_window_is_blank(small_config):
    card = Card(small_config)
    port = card.ports[1]
    port.setpoints_ua = card.bank.protection.corrector_limit_ua - 3000
    card.run(100)
    assert port.status().state is LoopState.CLOSED
    card.dsp.window[:] = 0
    card.offset_nm += np.arange(BPMS) * 1000
    assert not card.run(MENDING // 2)[-1, CORRECTORS:].any()
    assert port.status().trip.cause is TripCause.CORRECTOR


@pytest.mark.parametrize("kind", ["command", "load", "reference", "excitation"])
@pytest.mark.parametrize("samples_before", [0, 2])
def test_a_request_that_a_wipe_meets_is_reported_truly(small_config, kind, samples_before):
    card, pauses = Card(small_config), []

    def pause():
        if not pauses:
            card.run(samples_before)
            card.dsp.window[:] = 0
        pauses.append(card.run(100))

    port = card.dsp.port("y", pause)
    other = replace(card.bank, reference_nm=card.bank.reference_nm + 1)
    request, effect = {
        "command": (lambda: port.command("hold"), "state"),
        "load": (lambda: port.load(other), "crc"),
        "reference": (lambda: port.set_reference(other.reference_nm), "reference_crc"),
        "excitation": (lambda: port.excite(excitation(SHAPE), other.protection), "excitation"),
    }[kind]
    before = getattr(port.status(), effect)
    if (kind, samples_before) != ("command", 2):  # which has been obeyed by then
        with pytest.raises(OfflineError, match="wiped"):
            request()
        card.run(500)
        assert getattr(port.status(), effect) == before
    request()
    assert getattr(port.status(), effect) != before and port.status().wipes == 1


def test_a_poll_never_takes_a_blank_status_for_an_open_loop(small_config):
    card = Card(small_config)
    poller = Poller(MemoryLink(card.dsp.window), ["y"])
    assert poller.poll()["y"].bank
    card.dsp.window[32:] = 0  # as when the other plane has already written the header again
    for _ in range(12):
        card.run(MENDING // 10)
        assert (poll := poller.poll()["y"]).status.state is LoopState.CLOSED
    assert poll.status.wipes == 1 and poll.bank is None
