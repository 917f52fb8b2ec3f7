"""`fofb report` on the post-mortems of every release, and on files that are not sound."""

import json
import time

import numpy as np
import pytest
from rings import ROOT
from stopping import text_of

from fofb_service.cli.fofb import main
from fofb_service.formats import open_recording
from fofb_service.postmortem import Stop, read_post_mortem

V1 = ROOT / "tests" / "formats" / "v1" / "trip.npz"
V2 = ROOT / "tests" / "formats" / "postmortem2" / "trip.npz"
MARKUP = '<script>alert("$x^{")</script>\x1b[2J'


@pytest.fixture(autouse=True)
def utc(monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def changed(tmp_path, source, **changes):
    """A copy of a file. A dict changes keys of a JSON text, and None takes an array out."""
    arrays = dict(np.load(source))
    for name, change in changes.items():
        is_json = isinstance(change, dict)
        arrays[name] = json.dumps(json.loads(str(arrays[name])) | change) if is_json else change
    np.savez(tmp_path / "copy.npz", **{k: v for k, v in arrays.items() if v is not None})
    return tmp_path / "copy.npz"


def page_of(path, tmp_path):
    assert main(["report", str(path), "-o", str(tmp_path / "page.html")]) == 0
    return (tmp_path / "page.html").read_text()


def test_the_first_format_gives_what_it_has(tmp_path):
    record, arrays = read_post_mortem(V1), np.load(V1)
    assert arrays["counter"][record.frame] == 20992 and record.exact
    assert np.array_equal(np.rint(1e3 * record.orbit.values), arrays["samples"][:, 2:])
    when = time.gmtime(arrays["end_time"] - (arrays["counter"][-1] - 20992) / 1e4)
    text = text_of(page_of(V1, tmp_path))
    assert time.strftime("(Y) loop stopped on %Y-%m-%d at %H:%M:%S", when) in text
    assert "UTC: corrector 1 reached +6.000 A" in text and "does not have corrector 1" in text
    assert "lower the current of corrector 1; press Y:RESET" in text


@pytest.mark.parametrize(
    ("words", "cause", "device"),
    [
        ("BPM 44 was +150.0 um from its reference, at or past its limit", "BPM", "BPM 44"),
        ("corrector 3 [a] (b)] reached -5.001 A, at or past its limit", "CORRECTOR", None),
        ("BPM 7 [BPMy(1,7)] froze, +0.1 um from its reference", "FROZEN", "BPM 7 [BPMy(1,7)]"),
        ("BPM 7 jumped by -50.0 um, without the beam", "JUMP", "BPM 7"),
        ("BPM 9 made 5 bad BPMs, too many to mask", "TOO_MANY", "BPM 9"),
        ("BPM 2 oscillated, to +101.0 um from its reference", "OSCILLATION", "BPM 2"),
        ("corrector 12 stayed saturated, at +4.990 A", "SATURATION", "corrector 12"),
        ("the enable line went low, so the magnets lost the outputs", "INHIBIT", ""),
        ("cause 99 of newer firmware, at device 5 (7)", "UNKNOWN", ""),
    ],
)
def test_the_words_of_every_released_trip_are_understood(words, cause, device):
    stop, sample = Stop.of_first_format(f"X: tripped: {words} (sample 4000000000)", 0)
    assert (stop.plane, stop.cause.name, sample) == ("x", cause, 4_000_000_000)
    assert stop.named_device == ("corrector 3 [a] (b)]" if device is None else device)


def test_a_first_format_file_without_a_counter_or_without_its_trip_says_so(tmp_path):
    record = read_post_mortem(changed(tmp_path, V1, counter=np.zeros(5120, np.uint32)))
    assert not record.exact and record.frame == pytest.approx(20992 - 18176, abs=512)
    missed = f"{np.load(V1)['cause']} (the stream has no frames from the trip itself)"
    page = page_of(changed(tmp_path, V1, cause=missed, gaps=[4000]), tmp_path)
    assert "no frames from the stop itself" in page and "Another 0.40 s" in page


def test_the_second_format(tmp_path):
    """Its loop was made unstable by a load, on a ring with 50 samples of delay."""
    record, arrays = read_post_mortem(V2), np.load(V2)
    outputs = arrays["samples"][:, np.char.startswith(arrays["channels"], "y:corrector")]
    assert np.flatnonzero(np.diff(outputs, axis=0).any(axis=1))[-1] + 1 == record.frame
    with open_recording(V2) as recording:
        assert recording.shape == arrays["samples"].shape
    page = page_of(V2, tmp_path)
    assert page.count("<img") == 4 and "http" not in text_of(page)
    for words in (
        f"UTC: {record.stop.numbered_device} oscillated",
        "It grew by a factor of e",
        "It died away",
        "BW 170 Hz",
        f"loaded {record.circumstances.gains['gain set']}",
    ):
        assert words in page


def test_names_and_texts_stay_text(tmp_path, capsys):
    command = {"time": 0, "ok": False} | dict.fromkeys(("who", "pv", "value", "outcome"), MARKUP)
    path = changed(
        tmp_path,
        V2,
        stop={"device_name": MARKUP + "{0}\ud800", "words": MARKUP},
        circumstances={
            "gains": {MARKUP: MARKUP},
            "bpm_names": [MARKUP] * 24,
            "masked": [3],
            "commands": [command],
        },
    ).rename(tmp_path / "<b>.npz")
    page = page_of(path, tmp_path)
    assert "<script" not in page and "<b>.npz" not in page
    assert "\x1b" not in page + capsys.readouterr().out
    assert text_of(page).count('<script>alert("$x^{")</script>') == 10


@pytest.mark.parametrize(
    ("source", "changes", "message"),
    [
        (V1.with_name("gains.npz"), {}, "it is not a trip's post-mortem"),
        (V1, {"format_version": 3}, "newer format"),
        (V1, {"cause": "hello"}, "`cause` does not describe a trip"),
        (V1, {"rate_hz": np.nan}, "`rate_hz` is not a sample rate"),
        (V1, {"end_time": -1.0}, "`end_time` is not a time"),
        (V1, {"counter": np.zeros(3)}, "`counter` is missing, or is not sound"),
        (V1, {"channels": ["x:bpm:1"] * 4}, "no BPM of plane y"),
        (V1, {"samples": np.zeros((5120, 4))}, "are not int32"),
        (V2, {"stop": None}, "no text named `stop`"),
        (V2, {"stop": "{"}, "is damaged"),
        (V2, {"stop": {"frame": 10**6}}, "not among its samples"),
        (V2, {"stop": {"time": 1e300}}, "`stop.time` is wrong"),
        (V2, {"circumstances": {"masked": [25]}}, "do not fit each other"),
        (V2, {"response": np.full((24, 24), np.inf)}, "`response` is missing, or is not sound"),
        (V2, {"scale": np.zeros(24)}, "`scale` has a zero"),
    ],
)
def test_a_wrong_file_is_refused_with_its_fault(tmp_path, capsys, source, changes, message):
    path = changed(tmp_path, source, **changes)
    assert main(["report", str(path), "-o", str(tmp_path / "page.html")]) == 2
    error = capsys.readouterr().err
    assert message in error and str(path) in error and not (tmp_path / "page.html").exists()


@pytest.mark.parametrize("damage", ["empty", "cut short", "a changed sample"])
def test_a_damaged_file_is_refused(tmp_path, capsys, damage):
    content = bytearray(V1.read_bytes())
    content[len(content) // 2] ^= 1
    length = {"empty": 0, "cut short": len(content) // 2}.get(damage)
    (tmp_path / "trip.npz").write_bytes(content[:length])
    assert main(["report", str(tmp_path / "trip.npz"), "-o", str(tmp_path / "page.html")]) == 2
    assert "trip.npz is damaged or incomplete" in capsys.readouterr().err
