"""A window of layout 3 must open in every later release. Never regenerate the files in window3/."""

import gzip
import json
from pathlib import Path

import numpy as np

from fofb_service.dsp import LocalDsp, LoopState, PlanePort, TripCause
from fofb_service.dsp.driver import slot_words
from fofb_service.dsp.link import MemoryLink
from fofb_service.dsp.native import LAYOUT

FOLDER = Path(__file__).parent / "window3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
WORDS = np.frombuffer(gzip.decompress((FOLDER / "window.gz").read_bytes()), np.uint32).copy()
Y_REFERENCE_NM = np.arange(100, 900, 100, dtype=np.int32)


def test_the_driver_reads_a_reference_that_has_stalled():
    assert EXPECTED["layout"].items() <= vars(LAYOUT).items()
    port = PlanePort(MemoryLink(WORDS), "x")
    status = port.status()
    assert (status.state, status.reference_slot) == (LoopState.CLOSED, 1)
    assert status.stalled_samples == EXPECTED["x_stalled_samples"] > 0
    bank = port.read_bank(status)
    assert bank.gains.id == EXPECTED["x_id"]
    assert bank.reference_nm.tolist() == list(range(-400_000, 400_000, 100_000))


def test_the_driver_reads_a_hosts_trip_and_a_mask():
    port = PlanePort(MemoryLink(WORDS), "y")
    status = port.status()
    trip = status.trip
    assert (trip.cause, trip.device, trip.value) == (TripCause.CORRECTION, 3, -512_000)
    assert (status.holding, status.masked) == (True, {5: TripCause.JUMP})
    assert port.mean_outputs_ua.tolist() == EXPECTED["means"]
    assert port.read_bank(status).gains.id == EXPECTED["y_id"]
    assert np.array_equal(port.areas.references[0].read(), slot_words(Y_REFERENCE_NM))


def test_the_runtime_runs_its_bank_and_its_reference():
    dsp, then = LocalDsp(dict.fromkeys("xy", (8, 12)), 1e4), PlanePort(MemoryLink(WORDS), "y")
    assert np.array_equal(dsp.window[: LAYOUT.HEADER_WORDS], WORDS[: LAYOUT.HEADER_WORDS])
    port, bank = dsp.port("y"), then.areas.banks[then.status().bank].read()
    port.load_words(bank[: bank[LAYOUT.BANK_LENGTH]])
    port.set_reference(then.read_bank(then.status()).reference_nm)
    port.post("close")
    frames = np.outer(np.arange(1, 41), np.arange(-400, 400, 100)).astype(np.int32)
    np.testing.assert_allclose(dsp.run("y", frames)[-1], EXPECTED["last_outputs"], atol=1, rtol=0)
