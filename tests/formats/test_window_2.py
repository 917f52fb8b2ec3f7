"""A window of layout 2 must open in every later release. Never regenerate the files in window2/."""

import gzip
import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
from firmware import released_library

from fofb_service.dsp import ExcitationState, LocalDsp, LoopState, PlanePort, TripCause
from fofb_service.dsp.link import MemoryLink
from fofb_service.dsp.native import LAYOUT

FOLDER = Path(__file__).parent / "window2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
WORDS = np.frombuffer(gzip.decompress((FOLDER / "window.gz").read_bytes()), np.uint32).copy()


def test_the_driver_reads_it():
    assert (EXPECTED["layout"] | {"VERSION": LAYOUT.VERSION}).items() <= vars(LAYOUT).items()
    x, y = PlanePort(MemoryLink(WORDS), "x"), PlanePort(MemoryLink(WORDS), "y")
    assert x.read_bank(x.status()).gains.id == x.status().gains_id == EXPECTED["x_id"]
    status = y.status()
    assert (status.state, status.holding) == (LoopState.TRIPPED, True)
    assert (status.trip.cause, status.trip.device) == (TripCause.CORRECTOR, 11)
    assert status.masked == {2: TripCause.JUMP}
    assert (status.excitation.state, status.excitation.device) == (ExcitationState.BAD_BPM, 2)
    assert y.mean_outputs_ua.tolist() == EXPECTED["means"]
    bank = y.read_bank(status)
    assert asdict(bank.protection.guards) == EXPECTED["guards"] | {"stale_us": 0}
    assert [[f.b.tolist(), f.a.tolist()] for f in bank.gains.fast.sections] == EXPECTED["sections"]


def test_it_has_the_header_that_its_releases_write():
    built = LocalDsp(dict.fromkeys("xy", (8, 12)), 1e4, library=released_library(3)).window
    assert np.array_equal(built[: LAYOUT.HEADER_WORDS], WORDS[: LAYOUT.HEADER_WORDS])


def test_the_runtime_runs_its_bank():
    dsp, then = LocalDsp(dict.fromkeys("xy", (8, 12)), 1e4), PlanePort(MemoryLink(WORDS), "y")
    bank = then.areas.banks[then.status().bank].read()
    dsp.port("y").load_words(bank[: bank[LAYOUT.BANK_LENGTH]])
    dsp.port("y").command("close")
    frames = np.outer(np.arange(1, 41), np.arange(-400, 400, 100)).astype(np.int32)
    np.testing.assert_allclose(dsp.run("y", frames)[-1], EXPECTED["last_outputs"], atol=1, rtol=0)
