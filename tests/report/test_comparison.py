"""The page that overlays designs: its one disturbance, its curves, its table and its refusals."""

import json
import re
from html import escape

import numpy as np
import pytest
import scipy.signal
from pytest import approx
from rig import fofb
from rings import BPMS, SMALL_PLANE

from fofb_service.emulator import PlaneEmulator
from fofb_service.report import comparison

RATE, SAMPLES, SETTLING = 10_000, 4000, 400
EMULATOR = "[emulator]\nrealism = true\nmatrix_error = 0.01\n"


@pytest.fixture
def write(small_config):
    """Write a configuration of the small ring's vertical plane, with some of its keys changed."""

    def write(name, before=EMULATOR, plane="y", **keys):
        text = SMALL_PLANE.format(plane=plane)
        for key, value in keys.items():
            text = re.sub(rf"(?m)^{key} = .*\n", "", text)
            text += f"{key} = {value}\n" * (value is not None)
        (path := small_config.with_name(name)).parent.mkdir(exist_ok=True)
        path.write_text(f"{before}\n{text}")
        return path

    return write


class Report:
    """Runs the command, and keeps the samples that the emulator played and the figures drawn."""

    def __init__(self, monkeypatch, page):
        self.page, self.figures, self._blocks = page, [], {}
        play, picture = PlaneEmulator.play, comparison.picture

        def keep(emulator, samples):
            self._blocks.setdefault(emulator, []).append(block := play(emulator, samples))
            return block

        monkeypatch.setattr(PlaneEmulator, "play", keep)
        monkeypatch.setattr(
            comparison, "picture", lambda f, *words: self.figures.append(f) or picture(f, *words)
        )

    def __call__(self, *arguments):
        return fofb("report", *arguments, f"--seconds={SAMPLES / RATE}", "-o", self.page)

    def played(self, signal):
        """For each run, samples x devices, without the time for settling."""
        runs = self._blocks.values()
        return [np.vstack([getattr(b, signal) for b in run])[SETTLING:] for run in runs]

    def row(self, name):
        return re.search(rf"<tr><td>{name}<td>(.*)", self.page.read_text())[1].split("<td>")


@pytest.fixture
def report(monkeypatch, tmp_path):
    return Report(monkeypatch, tmp_path / "page.html")


def test_unlike_designs_meet_the_same_samples_and_their_curves_are_scipys(write, report, tmp_path):
    np.save(tmp_path / "slow.npy", np.load(tmp_path / "y.npy")[:, :8])
    line = '[emulator.y]\nfaults = [{at_s = 0, kind = "line", device = 3, hz = 70, um = 5}]\n'
    single = {"fast": None, "fast_corrector_hz": None, "slow_bandwidth_hz": None}
    paths = [
        write("two.toml", EMULATOR + "seed = 3\n" + line),
        write("one.toml", response='{file = "slow.npy", units = "mm/A"}', **single),
        write("rates.toml", EMULATOR + "seed = 4", slow_decimation=2, bandwidth_hz=90),
    ]
    result = report(*paths, "--bpms=7,2")
    assert result.returncode == 0, result.stderr
    disturbances, beams = report.played("open_nm"), report.played("beam_nm")
    assert len(beams) == 4 and disturbances[0].shape == (SAMPLES, BPMS)
    assert disturbances[0].std(axis=0).min() > 10
    assert all(np.array_equal(each, disturbances[0]) for each in disturbances)

    axes, motions = report.figures[0].axes, report.row("IBM, RMS over the controlled BPMs")
    assert [each.get_title() for each in axes[::2]] == ["BPM 7", "BPM 2"]
    for run, beam_nm in enumerate(beams):
        hz, density = scipy.signal.welch(beam_nm.astype(float) / 1e3, RATE, nperseg=1000, axis=0)
        hz, density = hz[1:101], density[1:101]
        ibm = np.sqrt(density.cumsum(axis=0) * hz[0])
        for row, bpm in enumerate([6, 1]):
            drawn_hz, asd = axes[2 * row].lines[run].get_data()
            nearest = np.abs(hz[:, None] - drawn_hz).argmin(axis=1)
            alone = np.flatnonzero(drawn_hz < 200)  # above that, neighbouring bins are averaged
            assert asd[alone] == approx(np.sqrt(density[alone, bpm]), rel=2e-3)
            assert (asd[nearest] ** 2)[20:].sum() == approx(density[20:, bpm].sum(), rel=0.03)
            drawn_ibm = axes[2 * row + 1].lines[run].get_ydata()
            assert drawn_ibm == approx(np.interp(drawn_hz, hz, ibm[:, bpm]), rel=2e-3)
        assert float(motions[run][:-3]) == approx(np.sqrt(np.mean(ibm[-1] ** 2)), rel=6e-3)
    assert max(float(um[:-3]) for um in motions[1:]) < float(motions[0][:-3])

    for run, out_ua in list(enumerate(report.played("out_ua")))[1:]:
        for array, ma in [("slow", out_ua[:, :8] / 1e3), ("fast", out_ua[:, 8:] / 1e3)]:
            cells = (report.row(f"Largest {w}current, {array}")[run] for w in ("RMS ", ""))
            expected = [ma.std(axis=0).max(), np.abs(ma).max()] if ma.size else []
            assert [float(c[:-3]) for c in cells if c != "–"] == approx(expected, rel=6e-3)
    gate = json.loads(fofb("analyse", paths[2], "--json").stdout)["y"]
    assert report.row("Peak of S")[3].startswith(f"{gate['peak_db']:.2f} dB")
    assert report.row("Delay margin")[3] == f"{gate['delay_margin']:.3g} samples"
    assert report.page.read_text().count("It ran on its own ring") == 1


@pytest.mark.long
def test_a_recording_reaches_every_designs_bpms_and_names_stay_text(write, report, tmp_path):
    name = "<b>$\\x$"
    rows = np.load(tmp_path / "y.npy").tolist()
    lines = (f"{name}{number},{str(row)[1:-1]}\n" for number, row in enumerate(rows))
    (tmp_path / "named.csv").write_text("".join(lines))
    recorded_nm = np.random.default_rng(0).normal(0, 300, (SETTLING + SAMPLES, BPMS))
    np.save(tmp_path / "beam.npy", recorded_nm)
    before, response = '[emulator.y]\nrecording = "beam.npy"', '{file="named.csv", units="mm/A"}'
    few = write(f"_{name}.toml", before, response=response, bpms='"1-6"', slow='"1-6"')
    wild = write("wild.toml", before, response=response, bandwidth_hz=150)
    result = report(few, wild, "--bpms=8", "--set=emulator.plant_gain=30")
    assert result.returncode == 0, result.stderr
    for played_nm in report.played("open_nm"):
        assert played_nm == approx((recorded_nm - recorded_nm.mean(axis=0))[SETTLING:], abs=1)
    page, overlay = report.page.read_text(), report.figures[0]
    assert "<b>$" not in page and escape(few.name) in page and "wild.toml tripped: " in page
    assert overlay.axes[0].get_title() == f"BPM 8 [{name}7], outside 1 of the loops"
    assert overlay.legends[0].get_texts()[1].get_text() == f"{few.name} (tripped)"


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        ({"before": "sample_rate_hz = 2e4\n" + EMULATOR}, [], "sample_rate_hz is 10000"),
        ({"before": EMULATOR + "vibration = 2"}, [], "vibration is 1.0 in the first and 2.0 in"),
        ({"before": EMULATOR + 'y.recording = "y.npy"'}, [], "recording.file is not set in the"),
        ({"plane": "x"}, [], "no plane in common: a.toml has y, b.toml has x"),
        ({"response": '{file="y.npy", units="mm/A", rows="1-7"}', "slow": '"1-7"'}, [], "8 and 7"),
        ({"fast": '"9-13"'}, [], "b.toml: "),
        ({}, ["--bpms=9"], "BPM 9, but plane y of a.toml has only 8"),
        ({}, ["--bpms=one"], "--bpms: 'one' is neither"),
        ({}, ["--bpms="], "between 1 and 12"),
    ],
)
def test_a_refusal_says_what_differs(write, report, other, options, message):
    result = report(write("a.toml"), write("b.toml", **other), *options)
    assert result.returncode == 2 and message in result.stderr
    assert not report.page.exists()


def test_only_distinct_configurations_are_compared(write, report, tmp_path):
    np.savez(tmp_path / "trip.npz", samples=[1])
    assert "given twice" in report(write("a.toml"), write("a.toml")).stderr
    assert "trip.npz is no configuration" in report(write("a.toml"), tmp_path / "trip.npz").stderr


@pytest.mark.parametrize("name", ["b.toml", "x.npy", "beam.npy", "true.npy"])
@pytest.mark.parametrize("alone", [False, True])
def test_the_page_replaces_no_input(write, tmp_path, name, alone):
    for file in ("beam.npy", "true.npy"):
        np.save(tmp_path / file, np.ones(3))
    before = '[emulator.y]\nrecording = "beam.npy"\nresponse = "true.npy"'
    other = write("b.toml", before, response='{file = "x.npy", units = "mm/A"}')
    content = (tmp_path / name).read_bytes()
    result = fofb("report", *[write("a.toml")] * (not alone), other, "-o", tmp_path / name)
    assert result.returncode == 2 and "is an input" in result.stderr
    assert (tmp_path / name).read_bytes() == content
