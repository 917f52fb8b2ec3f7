"""What a release wrote must open in every later one. Never regenerate the files in formats/."""

import gzip
import json
from pathlib import Path

import numpy as np
from firmware import layout_1_library
from rig import fofb

from fofb_service.design import read_gain_file
from fofb_service.dsp import LocalDsp, PlanePort, TripCause
from fofb_service.dsp.link import MemoryLink
from fofb_service.dsp.native import LAYOUT
from fofb_service.formats import open_recording
from fofb_service.monitor import recording_spectra
from fofb_service.store import Store
from fofb_service.store.settings import Settings

V1 = Path(__file__).parent / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())


def test_the_gain_file():
    with (V1 / "gains.npz").open("rb") as file:
        assert read_gain_file(file)["y"].id == EXPECTED["ids"][0]


def test_the_store(tmp_path):
    (tmp_path / "fofb.sqlite").write_bytes(gzip.decompress((V1 / "fofb.sqlite.gz").read_bytes()))
    store = Store(tmp_path)
    assert [load.id for load in store.loads("y")] == EXPECTED["ids"][::-1]
    first, second = (store.gated_gains("y", gains_id) for gains_id in EXPECTED["ids"])
    assert (second.settings.tuning.mu, second.figures.stable, second.machine.shape) == (
        2,
        True,
        (8, 12),
    )
    assert Settings.updated_from(first.settings, store.get("y.settings")) == second.settings
    assert [entry.name for entry in store.audit(99)][:2] == ["Y:COMPUTE", "Y:LOAD"]


def test_the_spectra_file(tmp_path):
    """Only users' programs read this format, so today's file must be as the specimen is."""
    assert not fofb(
        "spectra", V1 / "trip.npz", "--resolution=200", "-o", tmp_path / "s.npz"
    ).returncode
    with np.load(V1.parent / "spectra1.npz") as released, np.load(tmp_path / "s.npz") as now:
        assert now["channels"].tolist() == released["channels"].tolist()
        for name in set(released) - {"channels"}:
            np.testing.assert_allclose(now[name], released[name], rtol=1e-3, strict=True)


def test_the_post_mortem_file():
    with open_recording(V1 / "trip.npz") as record:
        ibm = recording_spectra(record, record.rate_hz, 10)["ibm"][-1]
    np.testing.assert_allclose(ibm, EXPECTED["ibm"], rtol=1e-4)


def test_the_window():
    assert (EXPECTED["layout"] | {"VERSION": LAYOUT.VERSION}).items() <= vars(LAYOUT).items()
    words = np.frombuffer(gzip.decompress((V1 / "window.gz").read_bytes()), np.uint32).copy()
    port = PlanePort(MemoryLink(words), "y")
    status = port.status()
    assert port.read_bank(status).gains.id == status.gains_id == EXPECTED["ids"][1]
    assert (status.trip.cause, status.trip.device) == (TripCause.CORRECTOR, 0)
    # The copy of the C in runtime1/, which other tests drive, is the one that wrote this window.
    built = LocalDsp(dict.fromkeys("xy", (8, 12)), 1e4, library=layout_1_library()).window
    assert np.array_equal(built[: LAYOUT.HEADER_WORDS], words[: LAYOUT.HEADER_WORDS])
