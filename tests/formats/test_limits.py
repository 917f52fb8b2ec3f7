"""Small files that declare a huge size or depth get one message, in little memory and time."""

import gzip
import io
import json
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

from fofb_service.formats import read_matrices

CAPPED = """
import contextlib, io, json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
from fofb_service.cli.fofb import main
for command in json.load(sys.stdin):
    with contextlib.redirect_stderr(io.StringIO()) as message:
        print(json.dumps([main(command), message.getvalue()]), flush=True)
"""
CELL, STRUCT, CHAR, DOUBLE = 1, 2, 4, 6


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def array(kind, shape, body=b"", name=b""):
    """With a length that is false, as SciPy does not go by it."""
    head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<2i", *shape))
    return struct.pack("<II", 14, 48) + head + element(1, name) + body


def mat(*variables):
    packed = (zlib.compress(variable) for variable in variables)
    head = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    return head + b"".join(struct.pack("<II", 15, len(each)) + each for each in packed)


def in_a_cell(body):
    return array(CELL, (1, 1), body, b"c")


def npy(shape, descr="<f8"):
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


def npz(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.npy", content)
    return file.getvalue()


def hdf5(*shapes, **options):
    with h5py.File(file := io.BytesIO(), "w") as written:
        for number, shape in enumerate(shapes):
            written.create_dataset(f"R{number}", shape, float, **options)
    return file.getvalue()


def sdds(mode, pages):
    columns = "&column name=BPM, type=string, &end\n&column name=K, type=double, &end\n"
    return f"SDDS1\n!# little-endian\n{columns}&data mode={mode}, &end\n".encode() + pages


def repeated(start, piece, megabytes):
    """gzip's members join, so one is packed and used many times."""
    return gzip.compress(start) + gzip.compress(piece * (10**6 // len(piece))) * megabytes


DEEP = in_a_cell(array(CELL, (1, 1)) * 30_000)
NO_FIELDS = element(5, struct.pack("<i", 8)) + element(1, b"")
ONE_ROW = struct.pack("<ii", 1, 1) + b"A" + bytes(8)


def cases():
    """Each file, and what `inspect` and `spectra` must say of it."""
    one = npy((), "<i8") + struct.pack("<q", 1)
    trip = npz(format_version=one, samples=npy((1, 1)) + bytes(8), gaps=npy((10**10,)))
    chunked = {"chunks": (20_000, 20_000), "maxshape": (None, None), "compression": "gzip"}
    return [
        (mat(DEEP), "nested too deeply", ...),
        (mat(array(CELL, (20_000, 20_000), name=b"c")), "1,000,000 cells", ...),
        (mat(array(STRUCT, (20_000, 20_000), NO_FIELDS, b"s")), "1,000,000 cells", ...),
        (mat(in_a_cell(array(CHAR, (40_000, 40_000), element(4, b"")))), "too large", ...),
        (mat(in_a_cell(array(DOUBLE, (2, 2), struct.pack("<II", 9, 2**32 - 8)))), "too large", ...),
        (mat(array(DOUBLE, (2, 2), element(8, bytes(32)), b"R")), "unknown type", ...),
        (hdf5(*[(2048, 2048)] * 100), "too large together", "choose one"),
        (hdf5((10**12, 3), chunks=True), "too large", "never written"),
        (hdf5((4, 4), **chunked), "each chunk", ...),
        (npz(samples=npy((100_000, 100_000))), "2048 BPMs", "16,384 channels"),
        (npy((10**9, 16_000)), "too large", "incomplete"),
        (trip, None, "too large"),
        (repeated(b"\x93NUMPY\2\0\xff\xff\xff\xff", b" ", 4000), "damaged", ...),
        (repeated(b"[", b"[],", 150), "too large", "not read from JSON"),
        (repeated(b"[[", b"1.5,", 150), "too large", None),
        (repeated(b"1,2\n" * 9, b"10," * 300_000 + b"\n", 2000), "too large", ...),
        (repeated(b"SDDS1\n", b"!\n", 2000), "too large", ...),
        (sdds("binary", ONE_ROW + struct.pack("<i", 2**31 - 1)), "declares 2147483647 rows", ...),
        (sdds("ascii", b"1\nA 1\n9999999\nA 1\n"), "declares 9999999 rows", ...),
    ]


@pytest.mark.long
def test_under_a_cap_on_memory_and_time(tmp_path):
    commands, reasons = [], []
    for number, (content, as_matrix, as_record) in enumerate(cases()):
        (file := tmp_path / str(number)).write_bytes(content)
        for command, reason in [
            (["inspect"], as_matrix),
            (
                ["spectra", "--rate=1e4", "-o", "o.npz"],
                as_matrix if as_record is ... else as_record,
            ),
        ]:
            commands += [[*command, file.name]] * bool(reason)
            reasons += [reason] * bool(reason)
    options = {"input": json.dumps(commands), "cwd": tmp_path, "capture_output": True, "text": True}
    run = subprocess.run([sys.executable, "-c", CAPPED], **options)
    assert run.returncode == 0, run
    results = map(json.loads, run.stdout.splitlines())
    for command, reason, (status, message) in zip(commands, reasons, results, strict=True):
        assert (status, message.count("\n"), reason in message) == (2, 1, True), (command, message)


def test_a_variable_beyond_the_limits_does_not_hide_the_planes(tmp_path):
    planes = {"x": np.arange(6.0).reshape(3, 2), "y": np.eye(3)}
    scipy.io.savemat(file := io.BytesIO(), planes, do_compression=True)
    (tmp_path / "m").write_bytes(mat(DEEP) + file.getvalue()[128:])
    found = read_matrices(tmp_path / "m")
    assert all(np.array_equal(found[plane].values, planes[plane]) for plane in "xy")
