import numpy as np
import pytest
import scipy.io

from fofb_service.config import load_config
from fofb_service.errors import FofbError
from fofb_service.machine import load_machines, matrices_in

UM_PER_HZ = -np.arange(1.0, 9.0)


def dispersion(config, *keys):
    overrides = [f"planes.y.{key}" for key in keys]
    return load_machines(load_config(config, overrides))["y"].dispersion


def test_it_comes_from_a_file_or_the_rf_column(small_config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert dispersion(small_config) is None
    np.save("d.npy", UM_PER_HZ)
    np.savetxt("d.txt", [1e3 * UM_PER_HZ], header="Units: mm/MHz")
    scipy.io.savemat("d.mat", {"eta": 1e-6 * UM_PER_HZ, "other": np.eye(8)})
    np.save("y.npy", np.c_[np.load("y.npy"), UM_PER_HZ])
    for value in [
        '{file = "d.npy", units = "µm/Hz"}',
        "d.txt",
        '{file = "d.mat", variable = "eta", units = "m/Hz"}',
        '{columns = 13, units = "um/Hz"}',
    ]:
        found = dispersion(small_config, "response.columns=1-12", f"dispersion={value}")
        np.testing.assert_allclose(found, UM_PER_HZ)
    found = dispersion(
        small_config, 'dispersion={file = "model:diamond", variable="x", rows = "1-8"}'
    )
    assert np.array_equal(found, matrices_in("model:diamond")["x"].dispersion[:8])


@pytest.mark.parametrize(
    ("values", "keys", "reason"),
    [
        (UM_PER_HZ, "", r"planes\.y\.dispersion, from .* set units"),
        (UM_PER_HZ, ', units = "mm/A"', "length over a frequency"),
        (UM_PER_HZ[:7], ', units = "um/Hz"', "has 7 values, but there are 8"),
        (np.ones((8, 2)), ', units = "um/Hz"', "set planes.y.dispersion.columns"),
        (np.append(UM_PER_HZ[:7], np.nan), ', units = "um/Hz"', "NaN at BPM 8"),
    ],
)
def test_what_cannot_be_a_dispersion_is_refused(small_config, tmp_path, values, keys, reason):
    np.save(tmp_path / "d.npy", values)
    with pytest.raises(FofbError, match=reason):
        dispersion(small_config, f'dispersion={{file = "{tmp_path}/d.npy"{keys}}}')
