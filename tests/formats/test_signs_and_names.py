"""Files that could be misread in silence. Where a message gives advice, the test follows it."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from rig import fofb, run

from fofb_service.config import load_config
from fofb_service.errors import FofbError
from fofb_service.formats import read_matrices
from fofb_service.machine import load_machines, matrices_in

MODEL = matrices_in("model:diamond")
X, Y = (MODEL[plane].values[::14, ::29].round(5) for plane in "xy")  # 13 x 6, in mm/A
UM_PER_HZ = MODEL["x"].dispersion[::14].round(5)
ALPHA, RF_HZ = 1.7e-4, 499.68e6
ETA_M = -1e-6 * UM_PER_HZ * ALPHA * RF_HZ
BPMS = [f"BPM{n:02}" for n in range(13)]
SHUFFLE = np.random.default_rng(0).permutation(13)
TABLE = "delay_samples = 9\nslow_corrector_hz = 700\nbandwidth_hz = 100\n"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def csv(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def named(file, values, family, order=slice(None), bpms=BPMS):
    header = ["BPM", *(f"{family}{n}" for n in range(6))]
    Path(file).write_text("# Units: mm/A\n" + csv(header, *np.c_[bpms, values][order]))


def machines(*keys, **responses):
    tables = (f"[planes.{p}]\nresponse = {r}\n{TABLE}" for p, r in responses.items())
    Path("c.toml").write_text("".join(tables))
    return load_machines(load_config(Path("c.toml"), [f"planes.{key}" for key in keys]))


def with_dispersion(file, *keys):
    named("x.csv", X, "HCM")
    keys = [f"x.dispersion.{key}" for key in (f"file={file}", *keys)]
    return machines(*keys, x='"x.csv"')["x"]


def middle_layer(data, units, rf=(RF_HZ, "Hz"), **more):
    def struct(plane, values):
        monitor = {"FamilyName": f"BPM{plane}", "DeviceList": np.c_[np.divmod(np.arange(13), 7)]}
        actuator = {"FamilyName": "RF", "Data": [rf[0]] * 2, "UnitsString": rf[1]}
        fields = {"Monitor": monitor, "Actuator": actuator, "UnitsString": units}
        return {"Data": values[:, None], **fields, **more}

    scipy.io.savemat("d.mat", {"BPMyDisp": struct("y", 0 * data), "BPMxDisp": struct("x", data)})


@pytest.mark.parametrize(
    ("data", "units", "rf"),
    [
        (1e3 * UM_PER_HZ, "mm/MHz", (RF_HZ / 1e6, "MHz")),
        (ETA_M, "meter/(dp/p)", (RF_HZ, "Hz")),
        (1e3 * ETA_M, "mm/(dp/p)", (RF_HZ / 1e6, "MHz")),
    ],
)
def test_a_middle_layer_dispersion(data, units, rf):
    middle_layer(data, units, rf, MCF=ALPHA)
    np.testing.assert_allclose(with_dispersion("d.mat").dispersion, UM_PER_HZ)
    assert f"to {UM_PER_HZ.max():.4g} um/Hz" in fofb("inspect", "d.mat").stdout
    assert "is a dispersion, but" in fofb("init", "d.mat", "--units=mm/A").stderr


def test_the_optics_dispersion_is_never_relabelled():
    keys = f"momentum_compaction={ALPHA}", f"rf_hz={RF_HZ}"
    middle_layer(ETA_M, "Meter/(dp/p)")
    with pytest.raises(FofbError, match="set momentum_compaction and rf_hz"):
        with_dispersion("d.mat")
    with pytest.raises(FofbError, match="with the wrong sign"):
        with_dispersion("d.mat", "units=um/Hz")
    with pytest.raises(FofbError, match="rf_hz should be greater"):
        with_dispersion("d.mat", keys[0], "rf_hz=499.68")
    np.testing.assert_allclose(with_dispersion("d.mat", *keys).dispersion, UM_PER_HZ)

    np.save("d.npy", ETA_M)
    with pytest.raises(FofbError, match="If it is the optics' dispersion"):
        with_dispersion("d.npy")
    assert "its sign is unusual" in with_dispersion("d.npy", "units=um/Hz").doubts
    assert "check its units" in with_dispersion("d.npy", "units=m/Hz", "negate=true").doubts
    converted = with_dispersion("d.npy", "units=m", *keys)
    np.testing.assert_allclose(converted.dispersion, UM_PER_HZ)
    assert not converted.doubts


@pytest.mark.parametrize(
    "text",
    [
        csv(["BPM", "eta"], *np.c_[BPMS, UM_PER_HZ][SHUFFLE]),
        csv(["eta", "BPM"], *np.c_[UM_PER_HZ, BPMS][SHUFFLE]),
        csv(*np.c_[[f"{name}:X" for name in BPMS], UM_PER_HZ][SHUFFLE], ["BPM99:X", -0.5]),
        csv(np.array(BPMS)[SHUFFLE], UM_PER_HZ[SHUFFLE]),
    ],
    ids=["names first", "names last", "one BPM more", "in a row"],
)
def test_a_dispersion_is_paired_by_name(text):
    Path("d.csv").write_text("# Units: um/Hz\n" + text)
    np.testing.assert_allclose(with_dispersion("d.csv").dispersion, UM_PER_HZ)
    assert "a dispersion of" in fofb("inspect", "d.csv").stdout
    Path("d.csv").write_text("# Units: um/Hz\n" + text.replace("BPM05", "BPM50"))
    with pytest.raises(FofbError, match=r"lacks BPM05|there are 13 BPMs"):
        with_dispersion("d.csv")


def test_a_dispersion_of_both_planes():
    np.save("d.npy", 1e-6 * np.r_[UM_PER_HZ, 0 * UM_PER_HZ])
    with pytest.raises(FofbError, match="26 values") as refusal:
        with_dispersion("d.npy", "units=m/Hz")
    rows = re.search(r'dispersion\.rows = (".*")', str(refusal.value))[1]
    found = with_dispersion("d.npy", "units=m/Hz", f"rows={rows}")
    np.testing.assert_allclose(found.dispersion, UM_PER_HZ)

    np.save("d.npy", [UM_PER_HZ, 0 * UM_PER_HZ])
    with pytest.raises(FofbError, match=r"set planes\.x\.dispersion\.rows"):
        with_dispersion("d.npy", "units=um/Hz")
    assert np.array_equal(with_dispersion("d.npy", "units=um/Hz", "rows=1").dispersion, UM_PER_HZ)


def test_keys_reverse_a_sign_and_a_wild_calibration_is_doubted():
    np.save("x.npy", 5 * X)

    def machine(*keys):
        return machines(*keys, x='{ file = "x.npy", units = "m/rad" }')["x"]

    np.testing.assert_allclose(machine("x.kick_urad_per_amp=-200").response, -X)
    some = machine("x.kick_urad_per_amp=[200,-200,200,200,200,200]", "x.response.negate=true")
    np.testing.assert_allclose(some.response, X * [-1, 1, -1, -1, -1, -1])
    assert not some.doubts and (some.scale > 0).all()
    for slip in (2e-4, 0.2, 2e8):
        assert "with kick_urad_per_amp, its" in machine(f"x.kick_urad_per_amp={slip}").doubts
    with pytest.raises(FofbError, match="must not be 0"):
        machine("x.kick_urad_per_amp=0")


SUM = 1 + 2e-16 * (np.arange(6) % 2)  # pyAT takes it by differences
WITH_RF = np.c_[5 * X, 1e-6 * UM_PER_HZ]
WITH_SUM = np.vstack([WITH_RF, [*SUM, 0]])


@pytest.mark.parametrize(
    ("values", "plane"),
    [
        (WITH_RF, "x"),
        (WITH_SUM, "x"),
        (scipy.linalg.block_diag(WITH_SUM, np.vstack([5 * Y, SUM])), None),
        (np.block([[5 * X, 0 * Y, UM_PER_HZ[:, None]], [np.zeros((13, 13))]]), None),
    ],
    ids=["RF", "RF and sum", "x + y", "y not measured"],
)
def test_an_rf_column_and_a_row_of_sums_are_no_devices(values, plane):
    np.save("m.npy", values)
    found = machines("x.kick_urad_per_amp=200", x='{ file = "m.npy", units = "m/rad" }')
    np.testing.assert_allclose(found["x"].response, X)

    assert fofb("init", "m.npy", "--units=m/rad", *["--plane=x"] * bool(plane)).returncode == 0
    text = re.sub(r"(?m)^# (dispersion|kick_urad)", r"\1", Path("fofb.toml").read_text())
    Path("fofb.toml").write_text(text)
    found = load_machines(load_config(Path("fofb.toml")))
    np.testing.assert_allclose(found["x"].dispersion, UM_PER_HZ)
    for each, machine in found.items():
        np.testing.assert_allclose(machine.response, {"x": X, "y": Y}[each])
    assert len(found) == 1 + (values.shape == (28, 13))


def test_a_weak_last_corrector_stays_one():
    np.save("m.npy", X * [1, 1, 1, 1, 1, 1e-3])
    assert machines(x='{ file = "m.npy", units = "mm/A" }')["x"].shape == (13, 6)


@pytest.mark.parametrize(
    "text",
    [
        f"# Horizontal, mm/A\n{csv(*X)}\n# Vertical, mm/A\n{csv(*Y)}",
        f"# Units: mm/A\n% plane: y\n{csv(*Y)}% plane: x\n{csv(*X[:7])}% sector 2\n{csv(*X[7:])}",
        "# in mm/A\n" + csv(*np.c_[[name + p for p in "HV" for name in BPMS], np.vstack([X, Y])]),
    ],
    ids=["headings", "y first", "names"],
)
def test_a_table_for_each_plane(text):
    Path("m").write_text(text)
    found = json.loads(fofb("inspect", "m", "--json").stdout)
    assert {key: each["shape"] for key, each in found.items()} == {"x": [13, 6], "y": [13, 6]}
    found = machines(x='"m"', y='"m"')
    assert np.array_equal(found["x"].response, X) and np.array_equal(found["y"].response, Y)


@pytest.mark.parametrize(
    "text", [f"{csv(*X)}\n{csv(*Y)}", csv(*np.c_[BPMS * 2, np.vstack([X, Y])])], ids=range(2)
)
def test_tables_that_nothing_names_are_not_joined(text):
    Path("m").write_text("# Units: mm/A\n" + text)
    assert len(json.loads(fofb("inspect", "m", "--json").stdout)) == 2
    assert "in rows 1-13, 14-26" in fofb("init", "m", "--plane=y").stderr
    with pytest.raises(FofbError, match=r"2 tables, in rows 1-13, 14-26: set planes\.y\.response"):
        machines(y='"m"')
    assert np.array_equal(machines("y.response.rows=14-26", y='"m"')["y"].response, Y)


def test_sectors_that_are_set_apart_are_one_table_and_units_must_agree():
    whole = MODEL["y"].values[:28, :20]
    Path("m").write_text("# in mm/A\n" + "\n".join(csv(*part) for part in np.split(whole, 4)))
    assert np.array_equal(machines(y='"m"')["y"].response, whole)
    Path("m").write_text(f"# Horizontal, mm/A\n{csv(*X)}# Vertical, um/A\n{csv(*Y)}")
    with pytest.raises(FofbError, match=r"different units \(mm/A and um/A\)"):
        machines(y='"m"')


def test_names_say_which_file_is_which_plane(caplog):
    named("x.csv", X, "HCM"), named("y.csv", Y, "VCM")
    assert not any(each.doubts for each in machines(x='"x.csv"', y='"y.csv"').values())
    assert "of plane y, but it is taken for x" in machines(x='"y.csv"')["x"].doubts
    assert fofb("init", "x.csv", "x.csv").returncode == 0
    assert "of plane x, but it is taken for y" in caplog.text and "the same matrix" in caplog.text


def test_the_bpms_of_y_in_another_order(caplog):
    named("x.csv", X, "HCM", bpms=[f"{name}:X" for name in BPMS])
    named("y.csv", Y, "VCM", SHUFFLE, [f"{name}:Y" for name in BPMS])
    machines(x='"x.csv"', y='"y.csv"')
    rows = re.search(r"in the order (\S+)", caplog.text)[1]
    caplog.clear()
    found = machines(f'y.response.rows="{rows}"', x='"x.csv"', y='"y.csv"')
    assert np.array_equal(found["y"].response, Y) and not caplog.text
    assert fofb("init", "x.csv", "y.csv").returncode == 0
    assert np.array_equal(load_machines(load_config(Path("fofb.toml")))["y"].response, Y)


def test_a_row_of_units_and_a_bad_first_row():
    header, rows = ["BPM", *(f"K{n}" for n in range(6))], np.c_[BPMS, Y]
    Path("m").write_text(csv(header, ["", *["[um/A]"] * 6], *rows))
    (matrix,) = read_matrices(Path("m")).values()
    assert (matrix.units, matrix.corrector_names.tolist()) == ("um/A", header[1:])
    Path("m").write_text(csv(header, [BPMS[0], *["n/a"] * 6], *rows[1:]))
    with pytest.raises(FofbError, match="line 2"):
        read_matrices(Path("m"))


@pytest.mark.parametrize("units", ["A/mm", "mm/MHz", "m/(dp/p)"])
def test_no_advice_disguises_what_is_no_response(units):
    Path("m").write_text(f"# Units: {units}\n{csv(*Y)}")
    assert "--units" not in (message := fofb("init", "m", "--plane=y").stderr)
    assert "but the response is needed" in message
    assert "only relabels" in machines("y.response.units=mm/A", y='"m"')["y"].doubts


def test_control_characters_never_reach_the_terminal(caplog):
    evil = "\x1b]0;owned\x07\x9b2J\u202e"
    named("m.csv", Y * (np.arange(13) > 0)[:, None], evil, bpms=[evil + name for name in BPMS])
    np.savez("m.npz", **{evil: Y, "other": X, "units": evil})
    Path("m.json").write_text(json.dumps({"matrix": Y.tolist(), "output_names": [evil] * 13}))
    Path("c.toml").write_text(f'[planes.y]\nresponse = "m.csv"\n{TABLE}')
    commands = [("inspect", f"m.{kind}") for kind in ("csv", "npz", "json")]
    for command in [*commands, ("init", "m.npz"), ("design", "c.toml", "-o", "g.npz")]:
        result = fofb(*command)
        shown = result.stdout + result.stderr + "".join(caplog.messages)
        assert r"\x1b]0;owned\x07" in shown and shown.replace("\n", "").isprintable(), command


def test_a_terminal_that_has_only_ascii_gets_a_name_in_escapes(tmp_path):
    path = tmp_path / "named.csv"
    path.write_bytes("# Units: mm/A\nBPM,H1,H2\nZoë,1,2\nB2,3,5\nB3,2,1\n".encode())
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    result = run("fofb", "inspect", path, env=os.environ | ascii_only)
    assert result.returncode == 0 and r"Zo\xeb to B3" in result.stdout
