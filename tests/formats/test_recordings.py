import h5py
import matplotlib.image
import numpy as np
import pytest
import scipy.io
import scipy.signal
from rig import fofb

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
