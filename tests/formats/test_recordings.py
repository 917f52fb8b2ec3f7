import gzip
import io

import h5py
import matplotlib.image
import numpy as np
import pytest
import scipy.io
import scipy.signal
from rig import fofb
from rings import designed

from fofb_service.errors import FofbError
from fofb_service.formats import open_recording
from fofb_service.monitor.recordings import ring_frames

SAMPLES = np.random.default_rng(0).integers(-9000, 9000, (1000, 4), np.int32)


def spectra(tmp_path, *options):
    result = fofb("spectra", tmp_path / "in", "--resolution=10", "-o", tmp_path / "o.npz", *options)
    assert result.returncode == 0, result.stderr
    return dict(np.load(tmp_path / "o.npz"))


def scipy_asd(samples, rate_hz):
    return np.sqrt(scipy.signal.welch(1.0 * samples, rate_hz, nperseg=rate_hz // 10, axis=0)[1])


def savemat(tmp_path, **variables):
    scipy.io.savemat(tmp_path / "in", variables, appendmat=False)


def test_fa_capture(tmp_path):
    counter = (2**31 - 5000 + 10 * np.arange(1000)).astype(np.int32)
    data = np.concatenate([[[counter]] * 2, SAMPLES.T.reshape(2, 2, -1)], axis=1)
    savemat(tmp_path, data=data, ids=[0, 3, 7], f_s=1000.0, decimation=10)
    found = spectra(tmp_path, "--plot", tmp_path / "o.png")
    assert found["channels"].tolist() == ["x:id:3", "x:id:7", "y:id:3", "y:id:7"]
    np.testing.assert_allclose(found["asd"], scipy_asd(SAMPLES, 1000), rtol=1e-4)
    assert matplotlib.image.imread(tmp_path / "o.png").std() > 0.05

    data[:, 0, 930:] += 50  # what follows this gap is too short for a segment
    savemat(tmp_path, data=data, ids=[0, 3, 7], f_s=1000.0)
    np.testing.assert_allclose(spectra(tmp_path)["asd"], scipy_asd(SAMPLES[:930], 1000), rtol=1e-4)

    savemat(tmp_path, data=SAMPLES.T[:2], ids=[5], f_s=2000.0)
    np.testing.assert_allclose(spectra(tmp_path)["asd"], scipy_asd(SAMPLES[:, :2], 2000), rtol=1e-4)

    savemat(tmp_path, data=np.zeros((2, 4, 3, 1000)), ids=[1, 2, 3], f_s=157.0)
    result = fofb("spectra", tmp_path / "in", "-o", tmp_path / "o.npz")
    assert "not 2 planes x 3 ids x samples" in result.stderr


@pytest.mark.parametrize("by_channel", [False, True])
@pytest.mark.parametrize("kind", ["mat", "hdf5"])
def test_any_array_by_its_path(tmp_path, kind, by_channel):
    arrays = {"bpm": SAMPLES.T if by_channel else SAMPLES, "current": np.ones(1000)}
    arrays["time"] = np.arange(1000) / 2000
    if kind == "mat":
        savemat(tmp_path, run=arrays)
    else:
        with h5py.File(tmp_path / "in", "w") as file:
            file.create_group("run").update(arrays)
    result = fofb("spectra", tmp_path / "in", "-o", tmp_path / "o.npz")
    assert result.returncode == 2 and "current: choose one with --variable" in result.stderr
    result = fofb("spectra", tmp_path / "in", "--variable=run.bpm", "-o", tmp_path / "o.npz")
    assert "give --rate" in result.stderr  # the times could be in any unit
    found = spectra(tmp_path, "--variable=run.bpm", "--rate=500")
    np.testing.assert_allclose(found["asd"], scipy_asd(SAMPLES, 500), rtol=1e-4)


TIMES = np.arange(1000) / 500
HEADS = ["A", "B", "C", "D"]


def text(*rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows).encode()


def sdds(tmp_path):
    head = "SDDS1\n&column name=Time, units=ms, type=double, &end\n"
    head += "".join(f"&column name={name}, units=mm, type=double, &end\n" for name in HEADS)
    rows = text([1000], *np.c_[1e3 * TIMES, SAMPLES], delimiter=" ").decode()
    content = f"{head}&data mode=ascii, &end\n \n{rows}".replace("\n", "\r\n")
    (tmp_path / "in").write_bytes(content.encode("utf-8-sig"))


def sdds_with_a_rate(tmp_path):
    head = "SDDS1\n&parameter name=SampleRate, units=kHz, type=double, &end\n"
    head += "".join(f"&column name={name}, units=mm, type=double, &end\n" for name in HEADS)
    rows = text([0.5], [1000], *SAMPLES, delimiter=" ")
    (tmp_path / "in").write_bytes(f"{head}&data mode=ascii, &end\n".encode() + rows)


def cells(parts):
    def write(tmp_path):
        cell = np.empty((1, len(parts)), object)
        for number, part in enumerate(parts):
            cell[0, number] = part[:, None]
        savemat(tmp_path, orbit=cell, gain=2.0)

    return write


def cells_v73(tmp_path):
    with h5py.File(tmp_path / "in", "w") as file:
        parts = [file.create_dataset(f"#refs#/{n}", data=[row]) for n, row in enumerate(SAMPLES.T)]
        file["orbit"] = np.array([[part.ref] for part in parts], h5py.ref_dtype)
        file["orbit"].attrs["MATLAB_class"] = np.bytes_("cell")


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "has_rate"),
    [
        (text(["time_s", *HEADS], *np.c_[TIMES, SAMPLES]), True),
        (text([*HEADS, "t"], [*["um"] * 4, "ms"], *np.c_[SAMPLES, 1e3 * TIMES]), True),
        (gzip.compress(text(["time [s]", *TIMES], *np.c_[HEADS, SAMPLES.T])), True),
        (text(["Sample", *HEADS], *np.c_[np.arange(1000), SAMPLES]), False),
        (text(*np.c_[TIMES, SAMPLES], delimiter=" "), False),
        (text(*SAMPLES.T), False),
        (npy(SAMPLES.T), False),
        (npy(np.ascontiguousarray(SAMPLES.T)), False),
        (sdds, True),
        (cells(SAMPLES), False),
        (cells(SAMPLES.T), False),
        (cells_v73, False),
        (sdds_with_a_rate, True),
    ],
    ids=range(13),
)
def test_tables_cells_and_channels_by_samples(tmp_path, content, has_rate):
    content(tmp_path) if callable(content) else (tmp_path / "in").write_bytes(content)
    if not has_rate:
        assert "give --rate" in fofb("spectra", tmp_path / "in", "-o", tmp_path / "o.npz").stderr
    found = spectra(tmp_path, *["--rate=500"] * (not has_rate))
    np.testing.assert_allclose(found["frequency"][-1], 250)
    np.testing.assert_allclose(found["asd"], scipy_asd(SAMPLES, 500), rtol=1e-4)


def test_a_column_of_times_shows_gaps_and_a_second_record(tmp_path):
    def write(times):
        (tmp_path / "in").write_bytes(text(["time_s", *HEADS], *np.c_[times, SAMPLES]))

    write(TIMES + 0.1 * (np.arange(1000) >= 975))
    np.testing.assert_allclose(spectra(tmp_path)["asd"], scipy_asd(SAMPLES[:975], 500), rtol=1e-4)
    write(TIMES % 1)
    assert "goes back at sample 501" in fofb("spectra", tmp_path / "in", "-o", "o.npz").stderr


def test_a_channel_of_nan_has_no_spectrum(tmp_path, caplog):
    (tmp_path / "in").write_bytes(npy(np.where([1, 0, 1, 1], SAMPLES, np.nan)))
    asd = spectra(tmp_path, "--rate=500")["asd"]
    np.testing.assert_allclose(asd, scipy_asd(SAMPLES, 500) * [1, np.nan, 1, 1], rtol=1e-4)
    assert "nothing but NaN in channel 2" in caplog.text


def test_frames_come_by_name_in_the_streams_units(small_config, tmp_path):
    bpms, correctors = [f"P{n}" for n in range(8)], [f"K{n}" for n in range(12)]
    names = {"bpm_names": bpms, "corrector_names": correctors}
    np.savez(tmp_path / "y.npz", R=np.load(tmp_path / "y.npy"), **names)
    keys = {"response.file": tmp_path / "y.npz", "bpms": "2-8"}
    config, machine, design = designed(small_config, **keys)
    chosen, frames = design.gains.selection, np.random.default_rng(0).integers(-99, 99, (30, 20))

    def read():
        with open_recording(tmp_path / "in") as record:
            pieces = ring_frames(record, config, "y", machine, chosen.bpms, chosen.correctors)
            return np.vstack([np.hstack(piece[1:]) for piece in pieces])

    stored = np.c_[np.full(30, np.nan), frames[:, 1:] / 1e3]  # BPM 1 is not in use
    heads = [f"{name} [um]" for name in bpms] + [f"{name} (mA)" for name in correctors]
    (tmp_path / "in").write_bytes(text(heads[::-1], *stored[:, ::-1]))
    np.testing.assert_allclose(read(), frames * (np.arange(20) > 0))

    for columns in (8, 20):
        with h5py.File(tmp_path / "in", "w") as file:
            file.create_dataset("X", data=stored[:, :columns].T).attrs["units"] = "µm"
        if columns == 8:
            np.testing.assert_allclose(read()[:, 1:8], frames[:, 1:8])
    with pytest.raises(FofbError, match="channel 9 is in µm, but it is taken for a corrector"):
        read()


def test_replay_converts_units_and_passes_over_an_unused_bpm(small_config, tmp_path):
    nm = np.random.default_rng(0).integers(-9000, 9000, (50, 8))
    np.save(tmp_path / "nm.npy", nm)
    np.savez(tmp_path / "mm.npz", x=np.c_[np.full(50, np.nan), nm[:, 1:] / 1e6].T, units="mm")
    options = "--plane=y", "--set=planes.y.bpms=2-8", "-o", tmp_path / "out.npy"
    outputs = []
    for name in ("nm.npy", "mm.npz"):
        assert fofb("replay", small_config, tmp_path / name, *options).returncode == 0
        outputs.append(np.load(tmp_path / "out.npy"))
    assert outputs[0].any() and np.array_equal(*outputs)
