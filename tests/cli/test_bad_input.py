"""A mistake gets one message that names its cause, status 2, and no damage."""

import numpy as np
import pytest

from fofb_service.cli.fofb import main
from fofb_service.config import load_config


@pytest.fixture
def refusal(capsys, tmp_path):
    def refusal(*arguments):
        output = tmp_path / "out"
        output.write_text("earlier work")
        assert main([*map(str, arguments), "-o", str(output)]) == 2
        assert output.read_text() == "earlier work"
        assert not list(tmp_path.glob(".*partial"))
        printed = capsys.readouterr()
        assert printed.out == "" and printed.err.count("\n") == 1
        return printed.err

    return refusal


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("planes.y.bandwith_hz=3", "unknown key planes.y.bandwith_hz; did you mean planes.y.bandw"),
        ("port=3", "did you mean stream.port?"),
        ("planes.y.response.unit=m", "did you mean planes.y.response.units?"),
        ("planes.y.slow=1-9", "corrector 9 is in both arrays"),
        ("planes.y.slow_bandwidth_hz=151", "planes.y: the slow bandwidth"),
        ("planes.y.bandwidth_hz=5000", "below half the sample rate"),
        ("planes.y.mu=nan", "planes.y.mu should be a finite number"),
        ("planes.y.mu=-1", "planes.y.mu should be greater"),
        ("planes.y.slow_corrector_hz=1e-14", "greater than or equal to 0.001"),
        ("planes.y.mu=true", "planes.y.mu should be a valid number"),
        ("planes.y.bpms=0-3", "planes.y.bpms: 0-3 is out of range"),
        ("planes.y.bpms=1-99999999999", "out of range"),
        ("planes.y.bpms=5-2", "runs backwards"),
        ("planes.y.bpms=1-4,3", "names 3 more than once"),
        ("planes.y.bpms=[1.5]", "'1.5' is neither a number nor a range"),
        ("planes.y.bpms=1-10", "planes.y.bpms names 9-10, but the matrix has only 8"),
        ("planes.y.bpms=[]", "no live BPM"),
        ("planes.y.input_compensator=best", "'none', 'paper' or 'weighted'"),
        ("planes.y.response=absent.mat", "absent.mat: No such file"),
        ("planes.y.response=model:lhc", "no such built-in ring"),
        ("planes.y.response.units=furlong/A", "unknown units 'furlong/A'"),
        ("planes.y.response.units=m/rad", "planes.y.kick_urad_per_amp is needed"),
        ("planes.y.corrector_limit_amps=[1,2]", "has 2 values"),
        ("planes.y.mu.x=1", "mu is not a table"),
        ("stream=1", "stream must be a table"),
        ("prefix=A B", "prefix: must be"),
        ('reload.times=["07:00"]', "needs a `timezone`"),
        ("reload.timezone=Mars/Olympus", "not a known time zone"),
        ('access.writers=[{address="control-room"}]', "access.writers.address"),
        ("mu", "KEY=VALUE"),
    ],
)
def test_a_bad_key(small_config, refusal, override, words):
    assert words in refusal("design", small_config, "--set", override)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1 2 3\n4 5\n", "ragged: line 2 has 2 values, but line 1 has 3"),
        ("1,2,3\n4,x,6\n", "line 2, column 2: 'x' is not a number"),
        ("1,2,3\n4,,6\n", "line 2, column 2: the value is missing"),
        ("1 2 3\n4 nan 6\n", "the response of BPM 2 to corrector 2 is NaN"),
        ("1 2 inf\n4 5 6\n", "the response of BPM 1 to corrector 3 is infinite"),
        ("1 2 3\n4 1e200 6\n", "the response of BPM 2 to corrector 2 is absurd"),
        ("", "it is empty"),
    ],
)
def test_a_bad_matrix(small_config, refusal, tmp_path, content, words):
    (tmp_path / "y.npy").write_text(content)
    message = refusal("design", small_config, "--set", "planes.y.fast=[]")
    assert "y.npy" in message and words in message


def test_a_bad_configuration_file(refusal, tmp_path):
    path = tmp_path / "site.toml"
    assert "cannot read" in refusal("design", path)
    path.write_text("[planes.x]\nmu = = 1")
    assert "line 2" in refusal("design", path)
    path.write_text("[planes.x]\nmu = 1")
    assert "planes.x.response is missing" in refusal("design", path)


def test_bad_records(small_config, refusal, tmp_path):
    path = tmp_path / "frames.npy"
    replay, spectra = ("replay", small_config, path, "--plane", "y"), ("spectra", path, "--rate")
    np.save(path, np.zeros((50, 7)))
    assert "must be samples x 8 BPMs" in refusal(*replay)
    assert "needs 1000" in refusal(*spectra, 1000)
    assert "must be above 0" in refusal(*spectra, 1000, "--resolution", 0)
    assert "give --rate" in refusal("spectra", path)
    np.save(path, np.where(np.arange(400).reshape(50, 8) == 19, np.nan, 0))
    assert "sample 3 of channel 4 is NaN" in refusal(*replay)
    path.write_bytes(path.read_bytes()[:-9])
    assert "incomplete" in refusal(*spectra, 10)
    np.save(path, np.array([{}]))
    assert "not real samples" in refusal(*spectra, 10)


def test_an_input_is_never_the_output(small_config, tmp_path, capsys):
    before = (tmp_path / "y.npy").read_bytes()
    assert main(["design", str(small_config), "-o", str(tmp_path / "y.npy")]) == 2
    assert "is an input" in capsys.readouterr().err
    assert (tmp_path / "y.npy").read_bytes() == before


def test_paths_start_at_the_file_and_those_of_set_at_the_working_directory(small_config, tmp_path):
    config = load_config(small_config, ["dsp.window=here"])
    assert config.state_dir == tmp_path / "state"
    assert config.dsp.window == tmp_path.cwd() / "here"
    assert main(["design", str(small_config), "-o", str(tmp_path / "g.npz")]) == 0
    assert not config.state_dir.exists()
