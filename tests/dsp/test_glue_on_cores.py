"""The export for a site's own firmware, built under a stand-in with a thread for each core."""

import ctypes
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from firmware import gcc
from rings import BPMS, CORRECTORS, bank_for, designed, write_small_config

from fofb_service.cli.fofb import main
from fofb_service.dsp import LocalDsp, LoopState, PlanePort, Room, TripCause
from fofb_service.dsp.link import MemoryLink
from fofb_service.errors import FofbError

STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"
BLOCK, CONTROL_CORE = 4, 7
HERE = Path(__file__).parent


@dataclass
class Firmware:
    folder: Path
    config: Path
    overrides: list[str]
    cores: range

    def designed(self):
        """The readings have no noise, so the guard against frozen ones is off."""
        return designed(self.config, overrides=self.overrides, frozen_ms=0)


def build(folder, cores, decimation):
    config, exported = write_small_config(folder), folder / "exported"
    keys = [f"dsp.cores={cores}", *(f"planes.{p}.slow_decimation={decimation}" for p in "xy")]
    command = ["export", "--runtime", str(config), "-o", str(exported)]
    assert main([*command, *(f"--set={key}" for key in keys)]) == 0
    sources = [path for path in exported.glob("*.c") if path.name != "fofb_port.c"]
    flags = *STRICT, "-fPIC", "-shared", "-pthread", "-DGLUE_PLANE=1", f"-I{exported}"
    gcc(*flags, *sources, HERE / "stand_in_cores.c", "-o", folder / "firmware.so")
    return Firmware(folder, config, keys, range(8 - cores, 8))


@pytest.fixture(scope="module")
def firmware(tmp_path_factory):
    """Three lanes and a control core."""
    return build(tmp_path_factory.mktemp("firmware"), 4, BLOCK)


class Chip:
    """A chip that has just been powered, with none of its cores started."""

    def __init__(self, firmware, folder):
        self.firmware = firmware
        self.library = ctypes.CDLL(shutil.copy(firmware.folder / "firmware.so", folder / "own.so"))
        self.library.find_window.restype = ctypes.POINTER(ctypes.c_uint32)
        self.library.power_up()
        self.inhibited, self.done = False, 0
        self._in, self._out = np.zeros(BPMS, np.int32), np.zeros(CORRECTORS, np.int32)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self, order=range(8), frames_between=5):
        """It ends at the edge of a block, with a port to the window."""
        self.done, kept = 0, []
        for core in order:
            assert not self.done or set(kept) == set(self.firmware.cores)
            kept += [core] * self.library.start_core(core)
            self.steady(samples=frames_between)
        assert sorted(kept) == list(self.firmware.cores)
        self.steady(samples=8)
        self.steady(samples=2 * BLOCK - self.done % BLOCK)
        sizes = (self.firmware.folder / "exported" / "fofb_glue_sizes.h").read_text()
        words = int(re.findall(r"GLUE_WINDOW_WORDS (\d+)", sizes)[-1])
        window = np.ctypeslib.as_array(self.library.find_window(), [words])
        self.port = PlanePort(MemoryLink(window), "y", self.steady)

    def stop(self):
        for core in range(8):
            self.library.stop_core(core)

    def close_loop(self):
        self.port.load(bank_for(*self.firmware.designed()))
        self.port.command("close")
        self.steady()

    def sample(self, bpm_nm):
        self._in[:] = bpm_nm
        self.done += self.library.sample(self._in.ctypes, self._out.ctypes, self.inhibited)
        return self._out.copy()

    def steady(self, nm=0, samples=4 * BLOCK):
        return np.array([self.sample(nm) for _ in range(samples)])


@pytest.fixture
def chip(firmware, tmp_path):
    with Chip(firmware, tmp_path) as chip:
        yield chip


def assert_runs_as_in_this_process(chip):
    config, machine, design = chip.firmware.designed()
    alone = LocalDsp({"y": machine.shape}, 1e4, rooms={"y": Room.of(machine)})
    alone.port("y").load(bank_for(config, machine, design))
    alone.port("y").command("close")
    chip.close_loop()
    frames = np.random.default_rng(0).integers(-20_000, 20_000, (80, BPMS), np.int32)
    expected = alone.run("y", frames)
    assert np.abs(expected).max() > 1000
    np.testing.assert_allclose([chip.sample(frame) for frame in frames], expected, atol=1, rtol=0)


@pytest.mark.parametrize("order", [range(8), range(7, -1, -1), [5, 0, 7, 4, 6]], ids=str)
def test_the_cores_start_in_any_order_and_give_one_cores_outputs(chip, order):
    chip.start(order)
    assert_runs_as_in_this_process(chip)


@pytest.mark.long
@pytest.mark.parametrize(
    ("cores", "decimation"),
    [(1, 1), *(pytest.param(n, BLOCK, marks=pytest.mark.exhaustive) for n in (1, 2, 8))],
)
def test_other_numbers_of_cores(tmp_path, cores, decimation):
    with Chip(build(tmp_path, cores, decimation), tmp_path) as chip:
        chip.start()
        assert_runs_as_in_this_process(chip)


def test_the_loop_corrects_a_ring(chip):
    chip.start()
    chip.close_loop()
    response_nm_per_ua = np.load(chip.firmware.folder / "y.npy")
    offset_nm = response_nm_per_ua[:, 8:] @ [300, -200, 100, 400]
    arriving, currents = [np.zeros(CORRECTORS)] * 9, np.zeros(CORRECTORS)
    steps = 1 - np.exp(-2 * np.pi * np.repeat([300, 900], [8, 4]) / 1e4)
    for _ in range(400):
        orbit_nm = offset_nm - response_nm_per_ua @ currents
        arriving.append(chip.sample(orbit_nm.round()))
        currents += steps * (arriving.pop(0) - currents)
    assert chip.port.status().state is LoopState.CLOSED
    assert np.abs(orbit_nm).max() < 0.05 * np.abs(offset_nm).max()


@pytest.mark.parametrize("frames_between", [0, 5])
@pytest.mark.parametrize("order", [range(8), range(7, -1, -1)], ids=str)
def test_a_restart_is_not_fooled_by_what_the_last_run_left(chip, order, frames_between):
    chip.start()
    chip.close_loop()
    assert chip.steady(1000, samples=4 * BLOCK + 1)[-1].any()
    boot = chip.port.status().boot
    chip.stop()
    chip.library.restart_own_core()
    chip.start(order, frames_between)
    status = chip.port.status()
    assert status.boot != boot and status.state is LoopState.OPEN
    assert not chip.steady(0).any()
    assert_runs_as_in_this_process(chip)


def test_caches_that_are_not_coherent_change_nothing(chip):
    chip.library.make_caches_incoherent()
    for order in (range(8), range(7, -1, -1)):
        chip.start(order)
        assert_runs_as_in_this_process(chip)
        chip.stop()
        chip.library.restart_own_core()


def test_an_inhibit_zeroes_every_output_at_once_and_refuses_closing(chip):
    chip.start()
    chip.close_loop()
    assert chip.steady(1000)[-1].all()
    chip.inhibited = True
    assert not chip.steady(1000).any()
    assert chip.port.status().trip.cause is TripCause.INHIBIT
    chip.port.command("reset")
    with pytest.raises(FofbError, match=r"inhibit|enable"):
        chip.port.command("close")


def test_a_lane_that_hangs_leaves_frames_undone_and_trips_the_loop(chip):
    chip.start()
    chip.close_loop()
    chip.library.stop_core(CONTROL_CORE - 2)
    done = chip.done
    chip.steady(1000)
    assert chip.done == done and chip.port.status().trip.cause is TripCause.TIMING


def test_the_cores_are_timed_by_their_clocks(chip):
    chip.start()
    chip.close_loop()
    assert chip.port.status().overruns == 0
    chip.library.slow_down(5)
    chip.steady()
    assert chip.port.status().overruns > 0


def test_no_start_up_clears_what_another_core_uses(firmware, tmp_path):
    exported = firmware.folder / "exported"
    gcc("-c", "-fno-pie", "-DGLUE_PLANE=0", exported / "fofb_glue.c", "-o", tmp_path / "glue.o")
    listing = subprocess.check_output(["nm", "-f", "sysv", tmp_path / "glue.o"], text=True)
    variables = re.findall(r"(?m)^(\w+) *\|\w+\| *[bBdD] .*\|(\S+)$", listing)
    linker_file = (exported / "fofb_glue.cmd").read_text()
    placing = dict(re.findall(r"(?m)^ +(\w+) +: > (.*?) */\*", linker_file))
    assert {name: placing[section] for name, section in variables} == {
        "window": "DDR3, type = NOINIT",
        "shared": "MSMCSRAM, type = NOINIT",
        "local": "L2SRAM, type = NOINIT",
        "own": "L2SRAM",
    }
    command = ["gcc", "-E", "-DGLUE_PLANE=0", "-D__TI_COMPILER_VERSION__", "-D_TMS320C6600"]
    for_ti = subprocess.check_output([*command, exported / "fofb_glue.c"], text=True)
    assert sorted(re.findall(r'DATA_SECTION\((\w+), "(\w+)"', for_ti)) == sorted(variables)


def test_every_file_of_the_runtime_goes_through_the_port(firmware):
    lane = firmware.folder / "exported" / "fofb_lane.c"
    assert "fofb_port_invalidate(alarms" in subprocess.check_output(["gcc", "-E", lane], text=True)


def test_a_build_must_name_a_plane(firmware):
    glue = firmware.folder / "exported" / "fofb_glue.c"
    result = subprocess.run(["gcc", "-E", glue], capture_output=True, text=True)
    assert "define GLUE_PLANE as 0 for x" in result.stderr


def test_the_port_writes_the_c6678s_registers(firmware, tmp_path):
    """The addresses are those of SYS/BIOS's Cache.c, and of Linux's port to the C6x."""
    exported = firmware.folder / "exported"
    (tmp_path / "c6x.h").write_text(
        "extern unsigned TSCL;\nunsigned _disable_interrupts(void);\n"
        "void _restore_interrupts(unsigned), _mfence(void);\n"
    )
    as_ti = "-D__TI_COMPILER_VERSION__", "-D_TMS320C6600", f"-I{tmp_path}", f"-I{exported}"
    sources = exported / "fofb_port.c", HERE / "stand_in_registers.c"
    gcc(*STRICT, *as_ti, "-fPIE", "-pie", *sources, "-o", tmp_path / "port")
    assert subprocess.check_output([tmp_path / "port"], text=True).splitlines() == [
        "disable 1844040=c000040 1844044=ff00 fence fence restore",
        "disable 1844040=c03fc40 1844044=100 fence fence restore",
        "disable 1844048=c000004 184404c=2 8000300=1 fence fence restore",
        "184804c=1 fence fence 13800100",
    ]
