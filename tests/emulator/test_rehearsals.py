"""`fofb rehearse`, against an emulator's own socket, with the ring played by the test."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from network import free_ports
from rings import designed

from fofb_service.cli.fofb import main
from fofb_service.emulator import closed_loop
from fofb_service.emulator.rehearsals import Rehearsals
from fofb_service.rehearsal import Request, address

CONFIGURED_JUMP = 'emulator.y.faults=[{at_s=0, kind="jump", device=1, um=3}]'


class Stage:
    """Both planes of the small ring, closed, with an offset that the correctors hold."""

    def __init__(self, path):
        self.planes, self.models, (self.port,) = {}, {}, free_ports(1)
        for plane in "xy":
            keys = ["emulator.offset_um=20", CONFIGURED_JUMP]
            config, self.models[plane], design = designed(path, plane, overrides=keys)
            self.planes[plane] = closed_loop(config, plane, self.models[plane], design.gains)[0]
            self.planes[plane].play(3000)
        self.rehearsals = Rehearsals(self.port, self.planes, self.models)

    def close(self):
        self.rehearsals.close()

    def rehearse(self, words):
        with ThreadPoolExecutor() as pool:
            status = pool.submit(main, ["rehearse", *words.split(), "--port", str(self.port)])
            while not status.done():
                self.rehearsals.serve()
                time.sleep(0.001)
        return status.result()

    def errors_um(self, plane="y"):
        """How far each BPM's mean reading is from the true beam, over the next 0.1 s."""
        block = self.planes[plane].play(1000)
        return (block.bpm_nm - block.beam_nm).mean(axis=0) / 1e3


@pytest.fixture
def stage(small_config):
    with closing(Stage(small_config)) as made:
        yield made


def test_a_jump_is_in_the_reading_alone_and_ends_without_the_configured_one(stage, capsys):
    assert stage.rehearse("jumping-bpm --device 4 --um 50") == 0
    np.testing.assert_allclose(stage.errors_um(), [3, 0, 0, 50, 0, 0, 0, 0], atol=0.1)
    np.testing.assert_allclose(stage.errors_um("x"), 0, atol=0.1)
    assert stage.rehearse("end") == stage.rehearse("end") == 0
    np.testing.assert_allclose(stage.errors_um(), [3, 0, 0, 0, 0, 0, 0, 0], atol=0.1)
    assert capsys.readouterr().out.splitlines() == [
        "y: BPM 4 reads +50 um off, until `fofb rehearse end`",
        "ended 1 fault",
        "no fault was playing",
    ]


def test_a_stuck_buffer_repeats_and_a_lost_beam_is_dark_in_both_planes(stage):
    assert stage.rehearse("stuck-buffer --plane x --seconds 0.2") == 0
    first, second, third = stage.planes["x"].play(3000).bpm_nm.reshape(3, 1000, -1)
    assert np.array_equal(first, second) and not np.array_equal(second, third)
    assert stage.rehearse("beam-loss") == 0
    assert not any(plane.play(2000).bpm_nm[-1].any() for plane in stage.planes.values())


def test_a_line_and_an_injection_shake_the_true_beam(stage):
    assert stage.rehearse("line --hz 120 --um 10") == 0
    shaken_um = stage.planes["y"].play(1000).open_nm / 1e3
    assert np.abs(np.fft.rfft(shaken_um, axis=0))[1:].sum(axis=1).argmax() + 1 == 12
    assert np.sqrt(shaken_um.var(axis=0).mean()) == pytest.approx(10, rel=0.05)
    assert stage.rehearse("injection --plane x") == 0
    kicked_um = stage.planes["x"].play(1000).open_nm / 1e3
    assert np.abs(kicked_um[0] - kicked_um[-1]).max() == pytest.approx(300, abs=5)


def test_a_dead_corrector_is_wound_up(stage):
    before_ua = stage.planes["y"].play(1000).out_ua.mean(axis=0)
    assert stage.rehearse("dead-corrector --device 2") == 0
    after_ua = stage.planes["y"].play(5000).out_ua[-1]
    assert np.abs(after_ua - before_ua).argmax() == 1 and after_ua[1] / before_ua[1] > 3


def test_a_mistake_is_named_and_plays_nothing(stage, capsys):
    for words, message in [
        ("jumping-bpm --device 9", "the ring has only 8 BPMs"),
        ("jumping-bpm --device 0", "--device: input should be greater than or equal to 1"),
        ("jumping-bpm --um nan", "--um: input should be a finite number"),
        ("line --hz 5000", "--hz must be below 5000"),
        ("beam-loss --device 3", "beam-loss does not take --device"),
        ("end --seconds 3", "end does not take --seconds"),
    ]:
        assert stage.rehearse(words) == 2 and message in capsys.readouterr().err
    late = Request(name="beam-loss", deadline=time.monotonic() - 1).model_dump_json().encode()
    for message in (b"\xff{", late):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as client:
            client.sendto(message, address(stage.port))
        stage.rehearsals.serve()
    assert stage.rehearse("end") == 0 and "no fault was playing" in capsys.readouterr().out
    stage.close()
    assert stage.rehearse("line") == 2 and "no emulator of yours" in capsys.readouterr().err
