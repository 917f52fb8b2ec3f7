"""Each kind of file that sites have, made here from the built-in Diamond."""

import json
import tomllib
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from rig import fofb
from rings import write_middle_layer

from fofb_service.config import load_config
from fofb_service.errors import FofbError
from fofb_service.formats import Matrix, read_matrices
from fofb_service.formats.matrices.planes import find_stacking, rf_column
from fofb_service.formats.matrices.plausibility import matrix_warnings
from fofb_service.formats.units import parse_units
from fofb_service.machine import load_machine, load_machines, matrices_in

MODEL = matrices_in("model:diamond")
X, Y = MODEL["x"].values[::14, ::29].round(5), MODEL["y"].values[::14, ::25].round(5)  # 13 x 6, 7
RF = MODEL["x"].dispersion[::14].round(5)
BPMS = [f"P{n:02}" for n in range(13)]
COUPLING = 0.01 * np.random.default_rng(0).standard_normal((26, 13)).round(3)
BOTH = np.block([[X, COUPLING[:13, 6:]], [COUPLING[13:, :6], Y]])
ROW_PLANES, COLUMN_PLANES = ["H"] * 13 + ["V"] * 13, ["H"] * 6 + ["V"] * 7
NAMES = [f"M{n}" for n in range(13)]
TABLE = "delay_samples = 9\nslow_corrector_hz = 700\nbandwidth_hz = 100\n"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def save(text):
    Path("m").write_text(text)


def machine(tmp_path, plane="y", source='units = "mm/A"', keys="", **options):
    source = ", ".join(filter(None, ['file = "m"', source]))
    (tmp_path / "c.toml").write_text(f"[planes.{plane}]\nresponse = {{ {source} }}\n{TABLE}{keys}")
    return load_machine(plane, load_config(tmp_path / "c.toml").planes[plane], 1e4, **options)


def stacked_text():
    save("# Units: m/rad; the last column is in um/Hz\n" + lines(np.c_[BOTH, np.r_[RF, 0 * RF]]))


def stacked_unmarked_rf():
    with Path("m").open("wb") as file:
        np.save(file, np.c_[BOTH, np.r_[RF, 0 * RF]])


def stacked_names_y_first():
    header = ["", *(f"CV{n}" for n in range(7)), *(f"CH{n}" for n in range(6))]
    values = np.roll(BOTH, (13, 7), (0, 1))
    names = [name + plane for plane in "VH" for name in BPMS]
    save(lines([header, *([n, *row] for n, row in zip(names, values, strict=True))], "\t"))


def interleaved():
    rows, columns = np.arange(26).reshape(2, 13).T.ravel(), np.argsort(np.r_[1:12:2, 0:13:2])
    save(lines(BOTH[rows][:, columns]))


def pyaml():
    content = {"matrix": BOTH.tolist(), "variable_names": NAMES, "observable_names": BPMS * 2}
    save(json.dumps(content | {"variable_planes": COLUMN_PLANES, "observable_planes": ROW_PLANES}))


def pysc_json():
    content = {"matrix": BOTH.tolist(), "input_names": NAMES, "output_names": None}
    content |= {"inputs_plane": COLUMN_PLANES, "outputs_plane": ROW_PLANES}
    save(json.dumps(content | {"rf_response": (1e-6 * np.r_[RF, 0 * RF]).tolist()}))


def pysc_hdf5():
    with h5py.File("m", "w") as file:
        file.update(matrix=BOTH, matrix_err=COUPLING, raw_up=2 * BOTH, output_names="python-None")
        file["input_names"] = NAMES


def aphla():
    with h5py.File("m", "w") as file:
        dataset = file.create_dataset("Orm/m", data=BOTH[np.arange(26).reshape(2, 13).T.ravel()])
        dataset.attrs.update(bpm_field=["x", "y"] * 13, cor_field=["x"] * 6 + ["y"] * 7)


def model_rm():
    cells = {name: np.empty((1, 4), object) for name in ("OrbHCor", "OrbVCor")}
    for n in range(4):
        cells["OrbHCor"][0, n], cells["OrbVCor"][0, n] = X / (n + 1), Y / (abs(n - 2) + 1)
    scipy.io.savemat("m", {"ModelRM": cells | {"kval": 1e-4}}, appendmat=False)


def beside_a_long_log():
    scipy.io.savemat("m", {"x": X, "y": Y, "log": np.ones((3000, 2))}, appendmat=False)


@pytest.mark.parametrize(
    "write",
    [
        *(stacked_text, stacked_unmarked_rf, stacked_names_y_first, interleaved, pyaml),
        *(pysc_json, pysc_hdf5, aphla, model_rm, beside_a_long_log),
    ],
)
def test_both_planes_come_out_of_one_file(tmp_path, write):
    write()
    found = json.loads(fofb("inspect", "m", "--json").stdout)
    assert fofb("init", "m", "--units=m/rad").returncode == 0
    kicks = [f"planes.{plane}.kick_urad_per_amp=1000" for plane in "xy"]
    assert "kick_urad_per_amp is needed" in fofb("analyse", "fofb.toml").stderr
    assert fofb("analyse", "fofb.toml", *(f"--set={kick}" for kick in kicks)).returncode == 0
    machines = load_machines(load_config(tmp_path / "fofb.toml", kicks))
    for plane, R in [("x", X), ("y", Y)]:
        assert found[plane]["norm"] == pytest.approx(np.linalg.norm(R, 2))
        np.testing.assert_allclose(machines[plane].response, R)
        np.testing.assert_allclose(machine(tmp_path, plane).response, R)  # without rows or columns
    if write in (stacked_text, pysc_json):
        np.testing.assert_allclose(machines["x"].dispersion, RF)
    else:
        assert machines["x"].dispersion is None
    is_asked_for = "# dispersion = { columns = 14" in (tmp_path / "fofb.toml").read_text()
    assert is_asked_for == (write is stacked_unmarked_rf)


def test_numbers_count_in_the_whole_matrix_as_they_always_did(tmp_path):
    stacked_text()
    part = machine(tmp_path, source='units = "mm/A", rows = "15-17", columns = "8,7"')
    assert np.array_equal(part.response, Y[1:4, [1, 0]])
    whole = machine(tmp_path, keys='bpms = "14-26"\nslow = "7-13"')
    assert whole.shape == (26, 14) and np.array_equal(whole.block(whole.select()[0]), Y)


def test_a_letter_in_one_name_does_not_move_its_bpm_to_the_other_plane(tmp_path):
    names = ["Y-station", *(name + plane for plane in "HV" for name in BPMS)]
    del names[1]
    save(lines([["", *(f"C{p}{n}" for n, p in enumerate(COLUMN_PLANES))], *np.c_[names, BOTH]]))
    assert np.array_equal(machine(tmp_path, "x").response, X)


def test_where_it_cannot_be_sure_it_asks(tmp_path, caplog):
    save(lines(np.where(np.block([[X, 0 * Y], [0 * X, Y]]) == 0, np.sign(COUPLING) / 4, BOTH)))
    result = fofb("init", "m", "--units=mm/A", "--plane=y")
    assert result.returncode == 2 and "y in rows 14-26 and columns 7-13" in result.stderr
    assert machine(tmp_path).shape == (26, 13) and "may hold both planes" in caplog.text
    options = "--plane=y", "--rows=14-26", "--columns=7-13"
    assert fofb("init", "m", "--units=mm/A", *options).returncode == 0
    assert np.array_equal(load_machines(load_config(tmp_path / "fofb.toml"))["y"].response, Y)


def test_one_plane_is_never_taken_for_two_or_doubted():
    for ring in ("model:diamond", "model:diamond2"):
        for whole in matrices_in(ring).values():
            assert matrix_warnings(whole, parse_units("mm/A")) == []
            rng = np.random.default_rng(0)
            for _ in range(100):
                rows, columns = (np.sort(rng.choice(172, n, False)) for n in rng.integers(4, 40, 2))
                part = Matrix.of(whole.values[np.ix_(rows, columns)])
                stacking = find_stacking(part)
                assert not (stacking and stacking.sure) and (stacking or rf_column(part) is None)


S, SECTORS = np.linspace(2.1, 500, 13).round(2), np.c_[np.divmod(np.arange(13), 2)] + 1
HEADS = [f"K{n}" for n in range(7)]


@pytest.mark.parametrize(
    "text",
    [
        lines([["BPMName", "s", *HEADS], *np.c_[BPMS, S, Y]]),
        lines([["name", *HEADS, "s [m]"], *np.c_[BPMS, Y, S]]),
        lines(np.c_[S, Y], " "),
        lines([["Sector", "Device", *HEADS], *np.c_[SECTORS.astype(str), Y]]),
        lines(np.c_[SECTORS, Y]),
        lines([["BPM", *HEADS], *np.c_[[f"BPM {n}" for n in range(13)], Y]], "\t"),
        lines(np.c_[[f"SR {n} BPM 1" for n in range(13)], Y], ";"),
        lines([[*HEADS, "Notes"], *np.c_[Y, ["", "3"] + ["new cable"] * 11]]),
        lines(np.c_[Y, ["noisy since May"] + [""] * 12]),
        lines([[*HEADS, "Comment"], *np.c_[Y, [""] * 13]]),
        lines([[*HEADS, "RF"], *np.c_[Y, RF]]),
        '@ TITLE %s "1 2 3"\n* NAME S K0 K1 K2 K3 K4 K5 K6\n$ %s %le\n'
        + lines(np.c_[[f'"{name}"' for name in BPMS], S, Y], "   "),
    ],
)
def test_labels_and_notes_are_no_correctors(tmp_path, text):
    save(text)
    assert json.loads(fofb("inspect", "m", "--json").stdout)["matrix"]["shape"] == [13, 7]
    found = machine(tmp_path)
    assert np.array_equal(found.response, Y)
    assert found.corrector_names.tolist() == (HEADS if "K0" in text else [""] * 7)


def test_columns_count_the_labels_but_may_not_name_them(tmp_path):
    save(lines([["BPMName", "s", *HEADS], *np.c_[BPMS, S, Y]]))
    assert np.array_equal(machine(tmp_path, source='columns = "2-8"').response, Y)
    with pytest.raises(FofbError, match=r"holds labels: its correctors are columns 2-8"):
        machine(tmp_path, source='columns = "1-7"')


def test_an_empty_last_column_is_not_dropped_in_silence(tmp_path, caplog):
    save(lines(np.c_[Y, [""] * 13]))
    assert machine(tmp_path).shape == (13, 7) and "column 8 of the table is empty" in caplog.text
    save("# Units: mm/A\nA title\n" + lines([[*HEADS, "K7"], *np.c_[Y, [""] * 13]]))
    with pytest.raises(FofbError, match="column 8 is headed 'K7', but has no values"):
        machine(tmp_path)


@pytest.mark.parametrize("mode", ["ascii", "ascii, no_row_counts=1", "binary"])
def test_elegants_sdds(tmp_path, mode):
    head = 'SDDS1\n!# little-endian\n&description text="vertical-plane orbit response", &end\n'
    head += "&parameter name=CorrectionMatrixType, type=string, fixed_value=Response, &end\n"
    head += "&column name=BPMName, type=string, &end\n&column name=s, units=m, type=double, &end\n"
    head += "".join(f"&column name={name}, units=m/rad, type=double, &end\n" for name in HEADS)
    head += f"&data mode={mode}, &end\n"
    body = (("13\n" if mode == "ascii" else "") + lines(np.c_[BPMS, S, Y], " ")).encode()
    if mode == "binary":
        rows = zip(BPMS, np.c_[S, Y], strict=True)
        body = b"\r\0\0\0" + b"".join(b"\3\0\0\0" + n.encode() + r.tobytes() for n, r in rows)
    (tmp_path / "m").write_bytes(head.encode() + body)
    ((plane, matrix),) = read_matrices(tmp_path / "m").items()
    assert (plane, matrix.units, matrix.bpm_names.tolist()) == ("y", "m/rad", BPMS)
    np.testing.assert_allclose(matrix.values, Y)
    (tmp_path / "m").write_bytes(
        head.replace("description text", "description contents").encode() + body
    )
    np.testing.assert_allclose(read_matrices(tmp_path / "m")["matrix"].values, Y)
    (tmp_path / "m").write_bytes(head.replace("=Response", "=Inverse").encode() + body)
    assert "CorrectionMatrixType is Inverse" in fofb("inspect", "m").stderr
    (tmp_path / "m").write_bytes(head.encode() + body[:-30])
    assert fofb("inspect", "m").returncode == 2


def nested_v5():
    cell, runs = np.empty((1, 2), object), np.zeros((1, 2), [("R", object)])
    cell[0, 0], cell[0, 1], runs[0, 0]["R"], runs[0, 1]["R"] = X, 2 * Y, X, 3 * Y
    scipy.io.savemat("m", {"setup": {"orm": Y, "blocks": cell}, "runs": runs}, appendmat=False)


def nested_v73():
    with h5py.File("m", "w", userblock_size=512) as file:

        def put(name, data, kind="double"):
            node = file.create_group(name) if data is None else file.create_dataset(name, data=data)
            node.attrs["MATLAB_class"] = np.bytes_(kind)
            return node.ref

        def references(*arrays):
            refs = [[put(f"#refs#/{next(names)}", each.T)] for each in arrays]
            return np.array(refs, h5py.ref_dtype)

        names = iter("abcd")
        put("setup", None, "struct"), put("runs", None, "struct"), put("setup/orm", Y.T)
        put("setup/blocks", references(X, 2 * Y), "cell")
        file["runs/R"] = references(X, 3 * Y)


@pytest.mark.parametrize("write", [nested_v5, nested_v73])
def test_arrays_inside_structs_and_cells(tmp_path, write):
    write()
    for factor, variable in enumerate(["setup.orm", "setup.blocks{2}", "runs(2).R"], 1):
        found = machine(tmp_path, source=f'variable = "{variable}"')
        assert np.array_equal(found.response, factor * Y)
    assert "--x-variable and --y-variable" in fofb("init", "m").stderr
    variables = "--x-variable=setup.blocks{1}", "--y-variable=setup.orm"
    assert fofb("init", "m", "--units=mm/A", *variables).returncode == 0
    machines = load_machines(load_config(tmp_path / "fofb.toml"))
    assert np.array_equal(machines["x"].response, X) and np.array_equal(machines["y"].response, Y)


def test_a_matrix_at_the_top_stays_the_default_beside_a_struct(tmp_path):
    scipy.io.savemat("m", {"orm": Y, "raw": {"up": 2 * Y}}, appendmat=False)
    assert np.array_equal(machine(tmp_path).response, Y)


def test_a_transposed_file_is_refused_until_it_is_turned(tmp_path):
    header = ["Corrector", *(f"BPM{n}" for n in range(13))]
    save("# Units: mm/A\n" + lines([header, *np.c_[[f"VCM{n}" for n in range(7)], Y.T]]))
    for command in (["inspect"], ["init", "--plane=y"]):
        assert "is transposed" in fofb(*command, "m").stderr
        assert fofb(*command, "m", "--transpose").returncode == 0
    assert np.array_equal(load_machines(load_config(tmp_path / "fofb.toml"))["y"].response, Y)
    with pytest.raises(FofbError, match=r"set planes\.y\.response\.transpose = true"):
        machine(tmp_path)


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        (np.linalg.pinv(Y[:, :6]), "13 correctors far outnumber its 6 BPMs"),
        (np.linalg.pinv(MODEL["y"].values), "as in an inverse"),
        (1e3 * MODEL["y"].values, "check that its units are mm/A"),
        (1e-3 * MODEL["y"].values, "check that its units are mm/A"),
    ],
)
def test_what_may_be_an_inverse_or_in_other_units_gets_a_warning(tmp_path, values, warning):
    save(lines(values))
    assert warning in machine(tmp_path).select()[1][0]


def test_a_banded_inverse_is_called_an_inverse_and_not_two_planes():
    """An inverse is large only near its diagonal, so two of its corners are nearly empty."""
    save(lines(np.linalg.pinv(MODEL["y"].values[:90:3, :90:7])))
    printed = fofb("inspect", "m").stdout
    assert "an inverse" in printed and "both planes" not in printed


def test_a_workbook_is_refused_with_advice():
    with zipfile.ZipFile("m.xlsx", "w") as workbook:
        workbook.writestr("xl/worksheets/sheet1.xml", "<worksheet/>")
    result = fofb("inspect", "m.xlsx")
    assert result.returncode == 2 and "save the matrix as CSV" in result.stderr


def test_counts_are_converted_by_their_key_and_not_by_units(tmp_path):
    save("# Units: m/Counts\n" + lines(Y * 1e-3 / 500))
    with pytest.raises(FofbError, match="corrector_units_per_amp is needed"):
        machine(tmp_path, source="")
    converted = machine(tmp_path, source="", keys="corrector_units_per_amp = 500")
    np.testing.assert_allclose(converted.response, Y)
    assert "only relabels" in machine(tmp_path).doubts
    assert "set corrector_units_per_amp" in fofb("init", "m", "--plane=y").stdout
    assert (
        fofb("analyse", "fofb.toml", "--set=planes.y.corrector_units_per_amp=500").returncode == 0
    )


def test_an_empty_plane_and_a_dead_corrector(tmp_path):
    write_middle_layer(tmp_path / "m.mat", {"x": X * (np.arange(6) != 2), "y": np.nan * Y})
    found = json.loads(fofb("inspect", "m.mat", "--json").stdout)
    assert list(found) == ["x"] and found["x"]["dead_correctors"] == [3]
    assert found["x"]["condition"] == pytest.approx(np.linalg.cond(np.delete(X, 2, 1)))
    assert "has no plane y" in fofb("init", "m.mat").stdout
    assert list(tomllib.loads((tmp_path / "fofb.toml").read_text())["planes"]) == ["x"]


def test_devices_are_paired_by_name(tmp_path):
    def other(bpms, heads, values):
        save(lines([["", *heads], *np.c_[bpms, values]]))
        return machine(tmp_path, like=ring)

    ring = None
    ring = other(BPMS, HEADS, Y)
    shuffled = other(BPMS[::-1], np.roll(HEADS, 1), np.roll(Y, 1, axis=1)[::-1])
    assert np.array_equal(shuffled.response, Y) and "paired by name" in shuffled.doubts
    assert "paired in order" in other([f"Q{n}" for n in range(13)], HEADS, Y).doubts
    with pytest.raises(FofbError, match="it lacks P00, and has P13"):
        other([*BPMS[1:], "P13"], HEADS, Y)


def test_a_plant_with_other_bpms_is_refused_by_name():
    for file, bpms in [("m", BPMS), ("plant", [*BPMS[1:], "P13"])]:
        Path(file).write_text("# Units: mm/A\n" + lines([["", *HEADS], *np.c_[bpms, Y]]))
    assert fofb("init", "m", "--plane=y").returncode == 0
    result = fofb("analyse", "fofb.toml", "--plant", "plant")
    assert result.returncode == 2 and "it lacks P00" in result.stderr


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "it is binary, and none of"),
        (b"a 1 2\nb\0 3 4\n", "line 2 has a zero byte"),
        (b'<?xml version="1.0"?>\n<m>1 2</m>', "it is XML"),
        (b'{"rows": [[1, 2], [3, 4]]}', 'has no "matrix"'),
        (b'{"matrix": [[1, 2], [3]]}', "all of one length"),
        (b'{"matrix": [[1, 2], [3, "4"]]}', "rows of numbers"),
        (b'{"matrix": [[1, 2], [3, 4]], "input_names": ["a"]}', '"input_names" must list 2'),
        (b'{"matrix": [[1, 2],', "not valid JSON"),
        (b"[[" * 50_000, "nested too deeply"),
        (b"1 2\n3 4\nVertical plane\n5 6\n7 8\n", "line 3 ('Vertical plane') is text"),
        (b"# Units: A/mm\n1 2\n3 5\n", "those of an inverse"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_is_true(tmp_path, content, reason):
    (tmp_path / "m").write_bytes(content)
    result = fofb("init", "m", "--plane=y")
    assert result.returncode == 2 and reason in result.stderr


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("a = " + "[" * 1000 + "]" * 1000, "nested too deeply"),
        ("a = " + "{a = " * 50 + "1" + "}" * 50, "nested too deeply"),
        ("a." * 200_000 + "a = 1", "nested too deeply"),
        ("a = " + "1" * 9000, "not valid TOML"),
        ("# comment\n" * 110_000, "the limit is 1 MiB"),
    ],
    ids=range(5),
)
def test_an_absurd_configuration_is_refused(text, reason):
    save(text)
    result = fofb("analyse", "m")
    assert result.returncode == 2 and reason in result.stderr and result.stderr.count("\n") == 1


def test_a_first_design_for_low_alpha_optics_keeps_its_bandwidth(tmp_path):
    R = MODEL["x"].values[::5, ::8]
    save(lines(R + 300 * np.outer(MODEL["x"].dispersion[::5], np.linspace(0.5, 1, 22))))
    assert fofb("init", "m", "--plane=x", "--units=mm/A").returncode == 0
    result = fofb("analyse", "fofb.toml", "--json")
    assert result.returncode == 0 and json.loads(result.stdout)["x"]["median_bandwidth_hz"] > 30


def test_a_first_design_bears_errors_and_the_advice_on_effort_works(tmp_path):
    save(lines(MODEL["y"].values[::2, ::2]))
    assert fofb("init", "m", "--plane=y", "--units=mm/A").returncode == 0

    def figures(*overrides):
        return json.loads(fofb("analyse", "fofb.toml", "--json", *overrides).stdout)["y"]

    first = figures()
    assert first["matrix_tolerance"] > 0.01 and first["robust_peak_db"] < 6
    assert figures("--set=planes.y.matrix_error=0.04")["slow_gain"] < first["slow_gain"] / 2
