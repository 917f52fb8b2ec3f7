"""`fofb export --runtime`, built under a stand-in for the published firmware's main loop."""

import ctypes
import json
import shutil
import socket
import subprocess
import threading
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from firmware import gcc
from rings import bank_for, designed

from fofb_service.cli.fofb import main
from fofb_service.config.dsp import IpbusTarget
from fofb_service.dsp import LocalDsp, LoopState, PlanePort, Room, TripCause
from fofb_service.dsp.link import IpbusLink
from fofb_service.dsp.poller import Poller
from fofb_service.errors import FofbError

SHAPE = 173, 172
# As much of the firmware's headers as the glue uses.
HEADERS = {
    "fofb_config.h": "#define GSVD_CONTROL 1\n#define IMC_CONTROL 0\n#define MPC_CONTROL 0\n"
    "#define TOT_NUM_BPM 173\n#define TOT_NUM_CM 172\n#define READ_WRITE_OFFSET 1\n"
    "#define XDIR 0\n#define TSCL 77\n",
    "gsvd/GSVD_transfer.h": '#include "fofb_config.h"\n'
    "typedef int LIBQDMA_ARR_TYPE;\ntypedef float gsvd_float;\n"
    "float *GSVD_get_input(void), *GSVD_ctr(int);\n"
    "int GSVD_BPM_to_float(const int *, float *), GSVD_CM_to_int(const float *, int *);\n",
    "utils/watchdog.h": "void watch_setpoints(int *);\nint check_watchdog(void);\n",
}
STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"


def build_firmware(folder, *arguments):
    assert main(["export", "--runtime", "-o", str(folder / "gsvd"), *map(str, arguments)]) == 0
    (folder / "utils").mkdir()
    for name, text in HEADERS.items():
        (folder / name).write_text(text)
    sources = *folder.glob("gsvd/*.c"), Path(__file__).with_name("stand_in_firmware.c")
    gcc(*STRICT, "-fPIC", "-shared", f"-I{folder}", *sources, "-o", folder / "firmware.so")
    return folder


@pytest.fixture(scope="module")
def firmware(tmp_path_factory):
    return build_firmware(tmp_path_factory.mktemp("firmware"))


class Card:
    """A freshly started chip, whose window is served on loopback."""

    def __init__(self, path):
        self.library = ctypes.CDLL(path)
        self.library.fofb_glue_answer.restype = ctypes.c_size_t
        self.setpoints_ma = (ctypes.c_float * 256).in_dll(self.library, "sofb_setpoints_mA")
        self.enabled, self._out = True, np.zeros(256, np.int32)

    def serve(self, udp):
        while (datagram := udp.recvfrom(2000))[0]:
            request, host = datagram
            reply, length = ctypes.c_void_p(), ctypes.c_size_t(len(request))
            if length := self.library.fofb_glue_answer(request, length, ctypes.byref(reply)):
                udp.sendto(ctypes.string_at(reply, length), host)

    def run(self, bpm_nm):
        frames = np.pad(bpm_nm, ((0, 0), (1, 82)), constant_values=99_999).astype(np.int32)
        outputs = []
        for frame in frames:
            self.library.sample(frame.ctypes, self._out.ctypes, self.enabled)
            outputs.append(self._out[1:173].copy())
        return np.array(outputs)

    def steady(self, nm=0, samples=64):
        return self.run(np.full((samples, SHAPE[0]), nm))


@contextmanager
def started(path):
    card = Card(path)
    card.setpoints_ma[5] = -1234.5
    card.steady()
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        server = threading.Thread(target=card.serve, args=[udp], daemon=True)
        server.start()
        with closing(IpbusLink(IpbusTarget(*udp.getsockname()))) as link:
            card.port = PlanePort(link, "y", card.steady)
            yield card
        udp.sendto(b"", udp.getsockname())
        server.join()


@pytest.fixture
def card(firmware, tmp_path):
    with started(shutil.copy(firmware / "firmware.so", tmp_path)) as card:
        yield card


@pytest.fixture
def bank(model_config):
    """Its own trip on the orbit comes well after the firmware's. No ring answers its outputs."""
    return bank_for(*designed(model_config, on_trip="hold", trip_samples=50, frozen_ms=0))


def test_the_glue_gives_the_runtimes_outputs(card, bank):
    alone = LocalDsp({"y": SHAPE}, 1e4)
    for port in (card.port, alone.port("y")):
        port.load(bank)
        port.command("close")
    frames = np.random.default_rng(0).integers(-9000, 9000, (100, SHAPE[0]), np.int32)
    expected = alone.run("y", frames)
    assert np.abs(expected).max() > 1000
    np.testing.assert_allclose(card.run(frames), expected, atol=1, rtol=0)
    assert (card.port.shape, card.port.rate_hz, card.port.status().boot) == (SHAPE, 10_000, 77)


@pytest.mark.long
@pytest.mark.parametrize(
    "keys",
    [
        {"slow_decimation": 8},
        pytest.param({"delay_samples": "{slow=12,fast=9}"}, marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_the_glue_starts_with_a_plan_where_the_design_needs_one(model_config, tmp_path, keys):
    build_firmware(tmp_path, model_config, *(f"--set=planes.y.{k}={v}" for k, v in keys.items()))
    config, machine, design = designed(model_config, frozen_ms=0, **keys)
    alone = LocalDsp({"y": SHAPE}, 1e4, rooms={"y": Room.of(machine)})
    frames = np.random.default_rng(0).integers(-9000, 9000, (100, SHAPE[0]), np.int32)
    with started(tmp_path / "firmware.so") as card:
        for port in (card.port, alone.port("y")):
            port.load(bank_for(config, machine, design))
            port.command("close")
        expected = alone.run("y", frames)
        assert np.abs(expected).max() > 1000
        np.testing.assert_allclose(card.run(frames), expected, atol=1, rtol=0)


@pytest.mark.parametrize("cause", ["enable", "orbit", "outputs"])
def test_outputs_that_the_firmware_zeroes_trip_the_loop_and_do_not_return(card, bank, cause):
    card.port.load(bank)
    card.port.command("close")
    assert card.steady(1000, 600)[-1].any()
    limit = ctypes.c_int.in_dll(card.library, "output_limit_ua")
    card.enabled, limit.value = cause != "enable", 1 if cause == "outputs" else 10**7
    assert not card.steady(150_000 if cause == "orbit" else 1000, samples=1).any()
    card.enabled, limit.value = True, 10**7
    assert not card.steady(1000).any()
    status = card.port.status()
    assert (status.trip.cause, status.holding) == (TripCause.INHIBIT, False)

    card.port.command("reset")
    card.enabled = False
    with pytest.raises(FofbError, match=r"inhibit|enable"):
        card.port.command("close")
    card.enabled = True
    card.port.command("close")
    assert card.steady(1000)[-1].any()


@pytest.mark.parametrize("ma", [6000.0, float("nan")])
def test_the_fpgas_setpoints_count_towards_the_limit(card, bank, ma):
    assert card.port.setpoints_ua[5] == -1_234_500
    corrector = bank.gains.selection.correctors[-1]
    card.setpoints_ma[corrector], card.enabled = ma, False
    card.steady()
    card.enabled = True
    card.port.load(bank)
    card.port.command("close")
    status = card.port.status()
    assert status.state is LoopState.TRIPPED
    assert (status.trip.cause, status.trip.device) == (TripCause.CORRECTOR, corrector)


def test_firmware_that_is_set_for_another_controller_does_not_build(firmware, tmp_path):
    as_tagged = HEADERS["fofb_config.h"].replace("IMC_CONTROL 0", "IMC_CONTROL 1")
    (tmp_path / "fofb_config.h").write_text(as_tagged)
    command = ["gcc", "-E", f"-I{tmp_path}", f"-I{firmware}", firmware / "gsvd" / "fofb_glue.c"]
    assert "set GSVD_CONTROL to 1" in subprocess.run(command, capture_output=True, text=True).stderr


def test_a_configuration_sets_the_rate_and_the_room(model_config, tmp_path, capsys):
    def export(*arguments):
        return main(["export", "-o", str(tmp_path / "out"), *map(str, arguments)])

    for arguments, reason in [
        ([], "give a CONFIG, or --runtime"),
        (["--runtime", "--set=sample_rate_hz=1"], "--set needs a CONFIG"),
    ]:
        assert export(*arguments) == 2 and reason in capsys.readouterr().err
    assert not (tmp_path / "out").exists()

    assert export("--runtime", model_config, "--set=sample_rate_hz=10072.4", "--json") == 0
    room = json.loads(capsys.readouterr().out)
    assert (room["rate_hz"], room["max_bpms"], room["max_correctors"]) == (10072, 96, 160)
    assert "#define GLUE_RATE_HZ 10072\n" in (tmp_path / "out" / "fofb_glue_sizes.h").read_text()
    assert (tmp_path / "out" / "STEPS.md").exists()


def test_the_host_may_update_the_fpgas_setpoints_and_a_poll_shows_either(card):
    poller = Poller(card.port.areas.status.link, ["y"])

    def polled():
        for _ in range(8):
            card.steady()
            poll = poller.poll()["y"]
        return poll.setpoints_ua[[5, 170]].tolist()

    assert polled() == [-1_234_500, 0]
    card.port.setpoints_ua = np.full(172, 7, np.int32)
    assert polled() == [7, 7]
    card.enabled = False
    assert polled() == [-1_234_500, 0]
