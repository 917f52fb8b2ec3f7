"""HDF5, MATLAB and Octave files as their writers leave them: linked, nested or unfinished."""

import gzip
import json
import shutil
import struct

import h5py
import numpy as np
import pytest
import scipy.io
from rig import fofb
from rings import write_middle_layer

from fofb_service.errors import FofbError
from fofb_service.formats import open_recording, read_matrices

R = np.random.default_rng(0).standard_normal((5, 5)).round(4)
SAMPLES = np.random.default_rng(1).standard_normal((100, 4)).round(4)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.mat"


def recorded(path, variable=None):
    """Return a recording's samples, its gaps and its units."""
    with open_recording(path, variable) as record:
        return np.vstack([piece for _, piece in record.pieces()]), list(record.gaps), record.units


def octave_variable(group, name, kind, value=None):
    variable = group.create_group(name)
    variable.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    variable["type"] = np.bytes_(kind)
    if value is None:
        return variable.create_group("value")
    return variable.create_dataset("value", data=value.T)


def test_octaves_hdf5_is_stored_transposed(path):
    with h5py.File(path, "w") as file:
        octave_variable(file, "R", "matrix", R)
        octave_variable(file, "note", "string", np.full((2, 9), 65, np.int8))
        setup = octave_variable(file, "setup", "scalar struct")
        octave_variable(setup, "orm", "matrix", R[:, :3])
        cell = octave_variable(setup, "blocks", "cell")
        cell["dims"] = [1, 1]
        octave_variable(cell, "_0", "matrix", 2 * R)
    assert list(read_matrices(path)) == ["R"]
    paths = {"R": R, "R/value": R, "setup.orm": R[:, :3], "setup.blocks{1}": 2 * R}
    for variable, expected in paths.items():
        assert np.array_equal(read_matrices(path, variable)[variable].values, expected)


def octave_text(name, values):
    rows = "".join(" " + " ".join(map(str, row)) + "\n" for row in values)
    size = "# rows: {}\n# columns: {}\n".format(*values.shape)
    return f"# name: {name}\n# type: matrix\n{size}{rows}\n\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_each_variable_of_octaves_text_is_its_own_matrix(path, ending):
    text = "# Created by Octave\n" + octave_text("Ra", R) + "# name: E\n# type: scalar\n3\n\n\n"
    text += "# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 1\n"
    text += "# name: c\n# type: cell\n# rows: 1\n# columns: 1\n" + octave_text("<cell-element>", -R)
    text += "# name: N\n# type: int32 matrix\n# ndims: 2\n 2 3\n" + "  1\n  2\n  3\n  4\n  5\n  6\n"
    path.write_text(text + octave_text("Rb", R[:3]), newline=ending)
    found = {name: matrix.values.tolist() for name, matrix in read_matrices(path).items()}
    assert found == {"Ra": R.tolist(), "N": [[1, 3, 5], [2, 4, 6]], "Rb": R[:3].tolist()}
    assert np.array_equal(read_matrices(path, "s.c{1}")["s.c{1}"].values, -R)
    assert "choose one with --variable" in fofb("init", path, "-o", f"{path}.toml").stderr
    path.write_text((text + octave_text("Rb", R))[:-12])
    with pytest.raises(FofbError, match="Rb is declared as 5 x 5"):
        read_matrices(path)


def test_octaves_text_with_one_matrix_or_a_recording(path):
    path.write_text("# Units: mm/A\n" + octave_text("R", R))
    found = read_matrices(path)["matrix"]
    assert np.array_equal(found.values, R) and found.units == "mm/A"
    path.write_text(octave_text("t", np.arange(100.0)[:, None]) + octave_text("x", SAMPLES))
    assert np.array_equal(recorded(path)[0], SAMPLES)


@pytest.mark.parametrize("by_channel", [False, True])
def test_samples_that_were_never_written_are_left_out(path, caplog, by_channel):
    order = -1 if by_channel else 1
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("pos", (200, 4)[::order], float, chunks=(10, 2)[::order])
        for start, stop, channels in [(0, 30, 4), (30, 40, 2), (50, 95, 4)]:
            part = SAMPLES[start:stop, :channels]
            dataset[(slice(start, stop), slice(channels))[::order]] = part.T if by_channel else part
    samples, gaps, _ = recorded(path)
    assert np.array_equal(samples, np.r_[SAMPLES[:30], SAMPLES[50:95]]) and gaps == [30]
    assert "only 75 of its 200 samples were written" in caplog.text


@pytest.mark.parametrize("chunks", [None, (5, 1)])
def test_a_matrix_that_was_not_all_written_is_refused(path, chunks):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("R", (5, 5), float, chunks=chunks)
        if chunks:
            dataset[:, :4] = R[:, :4]
    for read in (read_matrices, recorded):
        with pytest.raises(FofbError, match="never written"):
            read(path)


def test_an_unwritten_array_neither_hides_the_others_nor_leaves_one_as_the_default(path, caplog):
    with h5py.File(path, "w") as file:
        file["old"] = R
        file.create_dataset("new", (5, 5), float)
    assert list(read_matrices(path)) == ["old"] and "/new was never written" in caplog.text
    assert "choose one with --variable" in fofb("init", path, "-o", f"{path}.toml").stderr


def test_a_file_that_is_being_written_is_not_called_damaged(path, tmp_path, caplog):
    copy = tmp_path / "copy"
    with h5py.File(path, "w", libver="latest") as file:
        file.create_dataset("pos", data=SAMPLES, chunks=(10, 4), maxshape=(None, 4))
        file.flush()
        shutil.copy(path, copy)
        assert np.array_equal(recorded(copy)[0], SAMPLES) and "still being written" in caplog.text
        caplog.clear()
        file.swmr_mode = True
        shutil.copy(path, copy)
    assert np.array_equal(recorded(copy)[0], SAMPLES) and "still being written" in caplog.text
    copy.write_bytes(copy.read_bytes()[:-8])
    assert np.array_equal(recorded(copy)[0], SAMPLES[:90])
    with h5py.File(path, "w") as file:  # the oldest layout has no flag, but its writer has a lock
        file["pos"] = SAMPLES
        with pytest.raises(FofbError, match="still being written"):
            recorded(path)


def test_a_missing_filter_is_named(path):
    with h5py.File(path, "w") as file:
        options = {"chunks": (5, 5), "compression": 499, "allow_unknown_filter": True}
        file.create_dataset("R", (5, 5), float, **options).id.write_direct_chunk((0, 0), b"?" * 9)
    for read in (read_matrices, recorded):
        with pytest.raises(FofbError, match="R needs the compression filter 499"):
            read(path)


def test_every_name_of_a_linked_dataset_can_be_asked_for(path, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["group/R"] = 2 * R
    with h5py.File(path, "w") as file:
        file["b/orm"] = R
        file["c/hard"], file["d"] = file["b/orm"], file["b"]
        file["a/soft"], file["a/group"] = h5py.SoftLink("/b/orm"), h5py.SoftLink("/b")
        file["b/relative"], file["loop"] = h5py.SoftLink("./orm"), h5py.SoftLink("/loop")
        file["outside"] = h5py.ExternalLink(tmp_path / "other.h5", "/group")
        file["escape"] = h5py.SoftLink("/outside/R")
    for variable in ("b/orm", "c/hard", "d/orm", "a/soft", "a/group/orm", "b/relative"):
        assert np.array_equal(read_matrices(path, variable)[variable].values, R)
        assert np.array_equal(recorded(path, variable)[0], R)
    for variable in (None, "loop", "escape"):
        assert list(read_matrices(path, variable)) == ["b/orm"]
    with pytest.raises(FofbError, match=r"outside is a link to /group in .*other\.h5"):
        read_matrices(path, "outside/R")


def test_a_mat_file_of_version_4(path):
    scipy.io.savemat(path, {"note": "text", "R": R[:, :3], "E": 3.0}, format="4")
    little_endian = path.read_bytes()
    big_endian = struct.pack(">5I", 1000, 5, 3, 0, 2) + b"R\0" + R.T[:3].astype(">f8").tobytes()
    for content in (little_endian, big_endian, gzip.compress(little_endian)):
        path.write_bytes(content)
        assert np.array_equal(read_matrices(path)["R"].values, R[:, :3])
        assert np.array_equal(recorded(path)[0], R[:, :3])
    path.write_bytes(struct.pack("<5I", 0, 10**5, 10**5, 0, 2) + b"R\0")
    for read in (read_matrices, recorded):
        with pytest.raises(FofbError, match="too large"):
            read(path)


def save_v73(path, variables):
    """Write dictionaries, text and arrays as MATLAB v7.3 writes structs, chars and doubles."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for item in value.items():
                put(node, *item)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint16([[*value.encode()]]).T), "char"
        else:
            node, kind = group.create_dataset(name, data=value.T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for item in variables.items():
            put(file, *item)


SAVERS = pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
BPMS = {"FamilyName": "BPMy", "DeviceList": np.c_[np.ones(5), 1:6]}


@SAVERS
def test_a_middle_layer_struct_inside_another(path, save):
    response = {"Data": R, "Monitor": BPMS, "UnitsString": "mm/A"}
    save(path, {"saved": {"today": response}})
    for variable in (None, "saved.today"):
        ((name, found),) = read_matrices(path, variable).items()
        assert (name, found.units, found.bpm_names[4]) == ("saved.today", "mm/A", "BPMy(1,5)")
        assert np.array_equal(found.values, R)
    save(path, {"saved": {"today": response}, "orm": 2 * R})
    assert list(read_matrices(path)) == ["orm"]


def test_a_struct_of_both_planes_inside_a_cell(path):
    write_middle_layer(path, {"x": R, "y": 2 * R})
    cell = np.empty((1, 1), object)
    cell[0, 0] = scipy.io.loadmat(path)["Rmat"]
    scipy.io.savemat(path, {"runs": cell})
    found = read_matrices(path)
    assert list(found) == ["x", "y"] and np.array_equal(found["y"].values, 2 * R)


def test_a_struct_of_both_planes_in_version_7_3(path):
    """Each field is a 2 x 2 array of references. A square matrix hides a missed transpose."""
    blocks = {"00": R, "01": 0.01 * R, "10": 0.02 * R, "11": 2 * R}
    fields = {
        "Data": blocks,
        "Monitor": {at: BPMS | {"FamilyName": "BPMx" if at[1] == "0" else "BPMy"} for at in blocks},
        "UnitsString": dict.fromkeys(blocks, "mm/Ampere"),
    }
    save_v73(path, {"#refs#": fields, "Rmat": {}})
    with h5py.File(path, "r+") as file:
        for field in fields:
            references = [file[f"#refs#/{field}/{at}"].ref for at in blocks]
            file["Rmat"][field] = np.array(references, h5py.ref_dtype).reshape(2, 2)
    found = read_matrices(path)
    assert list(found) == ["x", "y"]
    for plane, values in [("x", R), ("y", 2 * R)]:
        assert np.array_equal(found[plane].values, values)
        assert found[plane].bpm_names[4] == f"BPM{plane}(1,5)"
    assert json.loads(fofb("inspect", path, "--json").stdout)["y"]["units"] == "mm/A"


def test_a_compressed_struct_that_is_unpacked_in_several_pieces(path):
    """The matrix comes after the long field, so the reader must unpack all of that."""
    run = {"log": np.tile(SAMPLES, (700, 1)), "orm": R}
    scipy.io.savemat(path, {"run": run}, do_compression=True)
    assert np.array_equal(read_matrices(path, "run.orm")["run.orm"].values, R)


@SAVERS
def test_a_middle_layer_record_is_in_its_units_string(path, save):
    save(path, {"BPMyData": {"Data": SAMPLES.T, "Units": "Hardware", "UnitsString": "mm"}})
    assert recorded(path)[2] == "mm"
    save(path, {"BPMyData": {"Data": SAMPLES.T, "Units": "Hardware"}})
    assert recorded(path)[2] == ""


@SAVERS
def test_an_orbit_is_no_dispersion(path, save, small_config):
    orbit = BPMS | {"Data": R[:, :1], "UnitsString": "mm"}
    save(path, {"Golden": orbit})
    assert fofb("inspect", path).stdout == "Golden: an orbit of 5 BPMs, mm\n"
    assert "holds an orbit" in fofb("init", path, "--plane=y", "-o", f"{path}.toml").stderr
    for key in ("response", "dispersion"):
        assert (
            "holds an orbit" in fofb("analyse", small_config, f"--set=planes.y.{key}={path}").stderr
        )
    path.write_text("# Units: mm\n" + "\n".join(map(str, R[0])))
    assert json.loads(fofb("inspect", path, "--json").stdout)["matrix"]["kind"] == "vector"
    assert "may be an orbit or the optics' dispersion" in fofb("inspect", path).stdout
