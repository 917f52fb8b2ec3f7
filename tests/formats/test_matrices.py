import gzip
import json
import pickle
import tomllib
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
from reference_data import reference_file
from rings import designed, write_middle_layer

from fofb_service.cli.fofb import main
from fofb_service.config import load_config
from fofb_service.errors import FofbError
from fofb_service.formats import read_matrices
from fofb_service.formats.units import parse_units
from fofb_service.machine import load_machines, matrices_in

R = np.array([[1.5, -2.25, 0.003], [4.0, 5.125, -6.5], [-7.75, 8.0, 1200.5], [0.1, 0.2, 0.3]])
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in R.tolist())
NAMED = "BPM,HCM 1,HCM 2,HCM 3\n" + "".join(
    f"SR0{i}:BPM é,{row}" for i, row in enumerate(CLEAN.splitlines(True))
)


def only(path):
    (matrix,) = read_matrices(path).values()
    return matrix


@pytest.fixture
def inspect(capsys):
    def inspect(path):
        assert main(["inspect", str(path), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return inspect


@pytest.mark.parametrize(
    ("file", "key", "shape", "norm", "condition", "dead"),
    [
        ("als_GoldenBPMResp_TopOff.mat", "x", [122, 96], 15.14, 7477, [45, 115]),
        ("als_GoldenBPMResp_TopOff.mat", "y", [122, 74], 11.57, 3010, [45, 115]),
        ("nsls2_GoldenBPMResp_v73.mat", "x", [180, 180], 43.06, 2358, []),
        ("nsls2_GoldenBPMResp_v73.mat", "y", [180, 180], 50.31, 1599, []),
        ("bessy2_SmatX.npy", "matrix", [104, 48], 199.96, 131.7, []),
        ("bessy2_SmatY.npy", "matrix", [104, 64], 148.16, 446.1, []),
    ],
)
def test_real_files(inspect, file, key, shape, norm, condition, dead):
    found = inspect(reference_file(f"data/{file}"))
    assert set(found) == ({"matrix"} if key == "matrix" else {"x", "y"})
    assert found[key] == {
        "kind": "response",
        "shape": shape,
        "norm": pytest.approx(norm, abs=0.005),
        "condition": pytest.approx(condition, rel=4e-4),
        "units": None if key == "matrix" else "mm/A",
        "dead_bpms": dead,
        "dead_correctors": [],
    }


def test_inspect_gives_the_figures_of_a_file_with_dead_bpms(inspect, tmp_path):
    live = ~np.isin(np.arange(1, 31), [5, 17])
    model = matrices_in("model:diamond")
    planes = {plane: live[:, None] * model[plane].values[:150:5, :160:8] for plane in "xy"}
    write_middle_layer(tmp_path / "m.mat", planes)
    assert inspect(tmp_path / "m.mat") == {
        plane: {
            "kind": "response",
            "shape": [30, 20],
            "norm": pytest.approx(np.linalg.norm(values, 2)),
            "condition": pytest.approx(np.linalg.cond(values[live])),
            "units": "mm/A",
            "dead_bpms": [5, 17],
            "dead_correctors": [],
        }
        for plane, values in planes.items()
    }


def test_diamonds_real_file(inspect):
    diamond = inspect(reference_file("data/diamond_GoldenBPMResp_I04.mat"))
    assert [(m["shape"], m["units"]) for m in diamond.values()] == [([173, 172], "mm/A")] * 2


@pytest.mark.parametrize(
    ("build", "key", "shape"), [("two", "y_Kf", [64, 96]), ("single", "x_Ks", [167, 167])]
)
def test_diamonds_real_gains(inspect, build, key, shape):
    assert inspect(reference_file(f"data/diamond_{build}_array_2022.npz"))[key]["shape"] == shape


@pytest.mark.parametrize("name", ["sirius_sofb_respmat.txt.gz", "sirius_fofb_respmat.txt"])
def test_siriuss_real_files(inspect, name):
    path = reference_file(f"data/{name}")
    assert np.array_equal(only(path).values, np.loadtxt(path))
    assert inspect(path)["matrix"]["units"] == "um/urad"


def test_nsls2s_real_file_is_not_read_transposed():
    """MATLAB stores its arrays transposed, which a square one would not betray."""
    path = reference_file("data/nsls2_GoldenBPMResp_v73.mat")
    with h5py.File(path) as file:
        stored = file[file["Rmat/Data"][1, 1]][()]
    nsls2 = read_matrices(path)["y"]
    assert np.array_equal(nsls2.values, stored.T) and nsls2.bpm_names[0].startswith("BPMy(")


FORMS = {
    "plain": lambda t: t,
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "tabs": lambda t: t.replace(",", "\t"),
    "semicolons": lambda t: t.replace(",", ";"),
    "decimal commas": lambda t: "sep=;\n" + t.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda t: t.replace(",", "\t").replace(".", ","),
    "padded": lambda t: t.replace(",", " , "),
    "quoted": lambda t: "".join(
        f'"{r.replace(",", chr(34) + "," + chr(34))}"\n' for r in t.splitlines()
    ),
    "comments": lambda t: "# 1,2,3\n% measured\n" + t + "# end",
    "title": lambda t: "Response matrix of 3 May 2024,,\n\n" + t,
    "blank rows": lambda t: t.replace("\n", "\n,,,\n\n"),
    "empty edges": lambda t: "".join(f",{row},,\n" for row in t.splitlines()),
    "typographic minus": lambda t: t.replace("-", "−"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "gzip"])
@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(tmp_path, form, encoding):
    for text in (CLEAN, NAMED):
        saved = FORMS[form](text)
        content = gzip.compress(saved.encode()) if encoding == "gzip" else saved.encode(encoding)
        (tmp_path / "m").write_bytes(content)
        matrix = only(tmp_path / "m")
        assert np.array_equal(matrix.values, R)
        names = (matrix.bpm_names[3], matrix.corrector_names[2])
        assert names == (("SR03:BPM é", "HCM 3") if text is NAMED else ("", ""))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("0.003", "3.0D-03"),
        ",0,1,2\n" + "".join(f"{i},{row}\n" for i, row in enumerate(CLEAN.split())),
        "a b c\n" + "".join(f"bpm{i} {r.replace(',', ' ')}\n" for i, r in enumerate(CLEAN.split())),
        NAMED,
        "BPM,a,b,c\n" + "".join(f",{row}\n" for row in CLEAN.split()),
    ],
)
def test_other_habits(tmp_path, text):
    (tmp_path / "m").write_text(text, encoding="cp1252")
    assert np.array_equal(only(tmp_path / "m").values, R)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("1,234;2,500\n3,100;4,000\n", "decimals or thousands"),
        ('"1,234",2.5\n3.1,4\n', "decimals or thousands"),
        ("0,1,2\n" + CLEAN, "column numbers or values"),
        (
            "".join(f"{i},{row}\n" for i, row in enumerate(CLEAN.split(), 1)),
            "row numbers or values",
        ),
        (CLEAN.replace("1.5", "1.5x"), "line 1, column 1"),
        (CLEAN.replace("1.5,-2.25", "#N/A,#N/A"), "line 1"),
        (CLEAN.replace("1.5,-2.25", "?,?"), "line 1"),
        (NAMED + "Total,1,2,3\n", "is a summary"),
        (CLEAN + "Exported by MML\n", "line 5"),
        (CLEAN[:-9], "ragged"),
        ("BPM,eta\nA1,0.5\nA2,(0.25)\n", r"line 3, column 2: '\(0.25\)' is not a number"),
        ("BPM,eta\nA1,about 0.5\nA2,0.25\nA3,1\n", "line 2, column 2: 'about 0.5' is not"),
        ("BPM,eta\nA\x001,0.5\n", "line 2 has a zero byte"),
        ("BPM,K1,K2,K3\nA1,,1.5,2\nA2,,3,4\n", "column 2 is headed 'K1', but has no values"),
        (CLEAN + "\0" * 4, "half-written"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, text, reason):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(FofbError, match=rf"m\.csv: .*{reason}"):
        read_matrices(tmp_path / "m.csv")


def save_as(kind, path, array):
    with path.open("wb") as file:
        if kind == "npy":
            np.save(file, array)
        elif kind == "npz":
            np.savez_compressed(file, orm=array, energy=3.0, note="text")
        elif kind == "mat":
            scipy.io.savemat(
                file, {"orm": array, "energy": 3.0, "note": "text"}, do_compression=True
            )
        elif kind == "text":
            np.savetxt(file, array, "%g")
    if kind == "hdf5":
        with h5py.File(path, "w") as file:
            file.create_dataset("ring/orm", data=array).attrs["units"] = "mm/A"


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "hdf5"])
def test_binary_formats_whole_gzipped_and_cut_short(tmp_path, kind):
    path = tmp_path / "m"
    save_as(kind, path, R)
    whole = path.read_bytes()
    for content in (whole, gzip.compress(whole)):
        path.write_bytes(content)
        assert np.array_equal(only(path).values, R)
    for cut in (len(whole) - 5, len(whole) * 2 // 3, 20):
        path.write_bytes(whole[:cut])
        with pytest.raises(FofbError):
            read_matrices(path)


@pytest.mark.parametrize("shape", [(2049, 600), (600, 2049)])
@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "hdf5", "text"])
def test_too_large_is_refused_before_it_is_read(tmp_path, kind, shape):
    save_as(kind, tmp_path / "m", np.ones(shape if kind != "text" else np.add(shape, 99)))
    tracemalloc.start()
    with pytest.raises(FofbError, match=r"too large.*2048"):
        read_matrices(tmp_path / "m")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2049 * 600 / 2


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def test_nothing_is_unpickled(tmp_path):
    (tmp_path / "a").write_bytes(pickle.dumps(Trap()))
    np.save(tmp_path / "b.npy", np.full((2, 2), Trap()))
    np.savez(tmp_path / "c.npz", orm=np.full((2, 2), Trap()))
    for path in tmp_path.iterdir():
        with pytest.raises(FofbError):
            read_matrices(path)


def test_dead_bpms_are_left_out_by_name(small_config, tmp_path, caplog):
    data = np.load(tmp_path / "y.npy")
    data[1], data[3] = 0, np.nan
    places = np.c_[np.arange(8) // 2 + 1, np.arange(8) % 2 + 1]
    monitor = {"FamilyName": "BPMy", "DeviceList": places, "Status": (np.arange(8) != 6) * 1.0}
    rmat = np.zeros((2, 2), [(field, object) for field in ("Data", "Monitor", "UnitsString")])
    rmat[:] = np.zeros((8, 12)), monitor, "(mm)/(ampere)"
    rmat[1, 1]["Data"] = data
    scipy.io.savemat(tmp_path / "mml.mat", {"Rmat": rmat})
    for source in (tmp_path / "mml.mat", f'{{file="{tmp_path}/mml.mat", variable="Rmat"}}'):
        selection = designed(small_config, response=source)[2].gains.selection
        assert selection.bpms.tolist() == [0, 2, 4, 5, 7]
    assert "dead: BPMs 2 [BPMy(1,2)], 4 [BPMy(2,2)], 7 [BPMy(4,1)]" in caplog.text


def test_a_file_of_several_arrays_needs_a_choice(small_config, tmp_path):
    np.savez(tmp_path / "m.npz", old=np.ones((8, 12)), new=np.load(tmp_path / "y.npy"))
    for more in ({}, {"response.variable": "newer"}):
        with pytest.raises(FofbError, match="variable to one of old, new"):
            designed(small_config, **{"response.file": tmp_path / "m.npz"}, **more)
    chosen = designed(
        small_config, **{"response.file": tmp_path / "m.npz", "response.variable": "new"}
    )
    assert chosen[2].gains.id == designed(small_config)[2].gains.id


@pytest.mark.parametrize(
    ("name", "factor", "spellings"),
    [
        ("mm/A", 1, ["mm/a", "mm/Ampere", "(mm)/(ampere)", "[mm / Amp]", "millimetres per amp"]),
        ("um/A", 1e-3, ["µm/A", "μm/A", "microns/amp"]),
        ("m/A", 1e3, ["Meter/Ampere"]),
        ("um/mA", 1, ["um/mA"]),
        ("m/rad", 1e-3, ["m/radian", "meter/Radian"]),
        ("mm/mrad", 1e-3, ["mm/mrad", "mm/milliradian"]),
        ("um/urad", 1e-3, ["µm/µrad"]),
    ],
)
def test_units(name, factor, spellings):
    for units in map(parse_units, spellings):
        assert (units.name, units.factor) == (name, pytest.approx(factor))


def test_unstated_units_never_reach_the_dsp(small_config, tmp_path, caplog):
    config = load_config(small_config, [f"planes.y.response={tmp_path}/y.npy"])
    assert load_machines(config) and "states no units" in caplog.text
    with pytest.raises(FofbError, match="states no units"):
        load_machines(config, for_hardware=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r", " \t\n"])
def test_a_configuration_as_editors_save_it(small_config, encoding, ending):
    clean = load_config(small_config)
    text = "# µ for the café's ring\n" + small_config.read_text()
    small_config.write_bytes(text.replace("\n", ending).encode(encoding))
    assert load_config(small_config) == clean


def test_a_configurations_bad_line_is_shown_with_its_invisible_characters(small_config):
    small_config.write_text("# from a web page\nsample_rate_hz =\u00a010000\n")
    with pytest.raises(FofbError, match=r"line 2.*'sample_rate_hz =\\xa010000'"):
        load_config(small_config)


def test_init(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    name = 'it\'s "new"\\.csv'
    (tmp_path / name).write_text(CLEAN)
    for arguments, reason in [([], "which plane"), (["--plane=y"], "states no units")]:
        assert main(["init", name, *arguments]) == 2
        assert reason in capsys.readouterr().err
    assert main(["init", name, name, "--units=um/A", "-o", "sub/site.toml"]) == 0
    assert main(["analyse", "sub/site.toml"]) == 0
    assert main(["init", name, name, "--units=um/A", "-o", "sub/site.toml"]) == 2
    assert main(["init", name, "--plane=y", "--units=m/rad"]) == 0
    assert list(tomllib.loads((tmp_path / "fofb.toml").read_text())["planes"]) == ["y"]
    assert main(["analyse", "fofb.toml"]) == 2
    assert "kick_urad_per_amp is needed" in capsys.readouterr().err
