"""What the card asks of the runtime: freestanding C, little memory, few reads, and two chips."""

import ctypes
import functools
import graphlib
import mmap
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from beam import Beam, fault
from firmware import RUNTIME, RUNTIME_1, build_library, excitation, gcc, with_lines
from rings import BPMS, CORRECTORS, bank_for, designed

from fofb_service.config import load_config
from fofb_service.dsp import LocalDsp, LoopState, OfflineError, PlanePort
from fofb_service.dsp.link import MappedLink, MemoryLink
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.dsp.native import LIBRARY, open_library
from fofb_service.errors import FofbError

HERE = Path(__file__).parent
SHAPE = BPMS, CORRECTORS
GUARDED = {"on_trip": "hold", "on_bad_bpm": "mask", "jump_um": 10, "capture_um": 1000}


class Chip:
    """One plane's firmware, which starts with `fofb_start_plane`, or else with `fofb_start`."""

    def __init__(self, window, plane, shape=SHAPE, room=(0, 0), boot=1, sized=True):
        self.window, self.plane, self.shape, index = window, plane, shape, "xy".index(plane)
        setup = np.array([*shape, *shape, 10_000, index, *room], np.uint32)
        self.bytes = LIBRARY.fofb_plane_bytes(setup.ctypes.data)
        self.memory = np.frombuffer(mmap.mmap(-1, self.bytes + 4096), np.uint8)
        start = LIBRARY.fofb_start_plane if sized else LIBRARY.fofb_start
        third = setup.ctypes.data if sized else index
        self.handle = start(self.memory.ctypes.data, window.ctypes.data, third, boot)

    def run(self, samples=64, nm=1000):
        frames = np.full((samples, self.shape[0]), nm, np.int32)
        out = np.full((samples, self.shape[1]), 77, np.int32)
        LIBRARY.fofb_run(self.handle, frames.ctypes.data, out.ctypes.data, samples)
        return out

    def closed(self, bank):
        port = PlanePort(MemoryLink(self.window), self.plane, self.run)
        port.load(bank)
        port.command("close")
        return port


def sizes(shape=SHAPE):
    return np.array([*shape, *shape], np.uint32)


def powered_up(shape=SHAPE):
    both = sizes(shape)
    words = LIBRARY.fofb_window_words(both.ctypes.data)
    return np.random.default_rng(0).integers(0, 2**32, words, np.uint32)


def format_window(window):
    both = sizes()
    LIBRARY.fofb_format_window(window.ctypes.data, both.ctypes.data, 10_000)


@pytest.fixture
def bank(small_config):
    """No ring answers these chips, so their readings are frozen."""
    return bank_for(*designed(small_config, frozen_ms=0))


@pytest.mark.parametrize("order", ["xy", "yx"])
def test_the_chips_start_and_restart_in_any_order(bank, order):
    window, alone = powered_up(), Chip(powered_up(), order[0])
    first = Chip(window, order[0])
    port = first.closed(bank)
    alone.closed(bank)
    assert not port.setpoints_ua.any() and not port.status().masked
    for boot in (1, 2):
        other = Chip(window, order[1], boot=boot).closed(bank)
        assert (other.status().boot, other.status().state) == (boot, LoopState.CLOSED)
        assert np.array_equal(first.run(), alone.run())
        assert port.status() == PlanePort(MemoryLink(alone.window), order[0]).status()
        assert port.read_bank(port.status()).gains.id == bank.gains.id


def test_y_waits_for_x_to_format_the_window_and_outlives_its_restart(bank):
    window = powered_up()
    y = Chip(window, "y", sized=False)
    assert (y.run() == 77).all() and np.array_equal(window, powered_up())
    format_window(window)
    assert not y.run().any()
    port = y.closed(bank)
    format_window(window)
    Chip(window, "x", sized=False).run()
    assert y.run()[-1].any() and port.status().state is LoopState.CLOSED
    assert port.read_bank(port.status()).gains.id == bank.gains.id


def test_a_plane_waits_out_the_header_of_a_larger_ring(tmp_path):
    library = open_library(shutil.copy(LIBRARY._name, tmp_path))  # one that nobody has asked yet
    larger, both = sizes((40, 50)), sizes()
    window = powered_up((40, 50))
    LIBRARY.fofb_format_window(window.ctypes.data, larger.ctypes.data, 10_000)
    stale, room = window.copy(), library.fofb_memory_bytes(*SHAPE)
    memory = np.frombuffer(mmap.mmap(-1, 10 * room), np.uint8)
    plane = library.fofb_start(memory.ctypes.data, window.ctypes.data, 1, 7)
    frame, out = np.zeros(40, np.int32), np.full(50, 77, np.int32)

    library.fofb_run(plane, frame.ctypes.data, out.ctypes.data, 1)
    assert (out == 77).all() and np.array_equal(window, stale)
    LIBRARY.fofb_format_window(window.ctypes.data, both.ctypes.data, 10_000)
    library.fofb_run(plane, frame.ctypes.data, out.ctypes.data, 1)
    assert list(out) == [0] * CORRECTORS + [77] * (50 - CORRECTORS)
    assert PlanePort(MemoryLink(window), "y").status().boot == 7 and not memory[room:].any()


def test_a_lowered_output_limit_holds_during_a_pause(small_config):
    beam = Beam(small_config, (), [fault("injection", 0.1, 1, 60)], **GUARDED, pause_ms=200)
    held = beam.closed(0.11).take()[1][-1]
    limit_ua = int(np.median(np.abs(held)))
    beam.port.load(
        replace(
            beam.bank, protection=replace(beam.bank.protection, output_limit_ua=(limit_ua,) * 2)
        )
    )
    out = beam.run(0.005).out_ua
    assert (beam.status.state, beam.status.pauses) == (LoopState.CLOSED, 1) and limit_ua > 0
    assert (out == np.clip(held, -limit_ua, limit_ua)).all()


def test_memory_follows_the_devices_in_use(model_config):
    config, machine, design = designed(model_config, **GUARDED, frozen_ms=0)
    bank = replace(bank_for(config, machine, design), gains=with_lines(design.gains, machine, 50))
    small, whole = (
        Chip(powered_up(machine.shape), "y", machine.shape, room) for room in [(96, 160), (0, 0)]
    )
    assert small.bytes <= 400_000 and 4 * len(small.window) <= 2**20
    ports = [chip.closed(bank) for chip in (small, whole)]
    for port in ports:
        port.excite(excitation(machine.shape, entries=L.MAX_ENTRIES), bank.protection)
    assert np.array_equal(small.run(200), whole.run(200))
    assert not small.memory[small.bytes :].any()

    tight = Chip(small.window, "y", machine.shape, (96, 159))
    with pytest.raises(FofbError, match=r"96 BPMs and 160 correctors.*room for 96 and 159"):
        tight.closed(bank)
    with pytest.raises(FofbError, match="sizes"):
        PlanePort(MemoryLink(tight.window), "y", tight.run).load_words(bank.encode())


def test_a_sample_reads_the_window_at_most_eight_times(tmp_path, small_config):
    flags = "-std=c99", "-fPIC", "-DFOFB_NO_DISPATCH", "-fsanitize=thread", "-nostdlib", "-r"
    gcc(*flags, *RUNTIME.glob("*.c"), "-o", tmp_path / "runtime.o")
    library = build_library(tmp_path, tmp_path / "runtime.o", HERE / "count_reads.c")
    dsp, rng = LocalDsp({"y": SHAPE}, 1e4, library=library), np.random.default_rng(0)
    for name, at in [("window_start", 0), ("window_end", dsp.window.nbytes)]:
        ctypes.c_void_p.in_dll(library, name).value = dsp.window.ctypes.data + at
    reads, counts = ctypes.c_long.in_dll(library, "window_reads"), []

    def sample(nm=0):
        reads.value = 0
        dsp.run("y", rng.integers(nm - 100, nm + 100, (1, BPMS), np.int32))
        counts.append(reads.value)

    bank = bank_for(*designed(small_config, **GUARDED), ramp_samples=20)
    port = dsp.port("y", sample)
    port.load(bank)
    port.excite(excitation(SHAPE), bank.protection)
    assert sum(counts) > len(bank.encode()) and max(counts) <= 32 + 8
    counts.clear()
    for command in (
        "unmask",
        "stop_excitation",
        "close",
        "hold",
        "close",
        "reset",
        "open",
        "close",
    ):
        port.command(command)
        for _ in range(300):
            sample()
    for ua in (1000, 0, 1000):
        port.setpoints_ua = np.full(CORRECTORS, ua, np.int32)
        for _ in range(20):
            sample()
    dsp.window[:] = 0
    assert port.status().wipes == 1
    counts[:] = filter(None, counts)  # while it mends the window it reads nothing
    port.setpoints_ua = np.full(CORRECTORS, 6_000_000, np.int32)
    for _ in range(300):
        sample()
    assert port.status().trip
    assert 0 < min(counts) <= max(counts) <= 8


def test_the_window_may_start_anywhere(tmp_path, small_config, bank):
    keys = f"dsp.window={tmp_path}/uio", "dsp.window_map=2", "dsp.window_offset=4100"
    table, start = load_config(small_config, keys).dsp, 2 * mmap.PAGESIZE + 4100
    table.window.write_bytes(b"\xaa" * start + powered_up().tobytes())
    chip = Chip(np.memmap(table.window, np.uint32, offset=start), "y")
    chip.closed(bank)
    window = MappedLink(table.window, table.map_offset, table.window_offset)
    assert PlanePort(window, "y").status().gains_id == bank.gains.id
    window.close()
    assert table.window.read_bytes()[:start] == b"\xaa" * start
    for offsets, reason in [((0, 0), "no runtime has formatted"), ((0, 2**30), "too short")]:
        window = MappedLink(table.window, *offsets)
        with pytest.raises(OfflineError, match=reason):
            PlanePort(window, "y")
        window.close()


@pytest.mark.parametrize("release", [1, 2, 3])
def test_firmware_for_each_release_compiles_and_gives_the_same(tmp_path, bank, objects, release):
    bank.encode(layout=min(release, 2)).tofile(tmp_path / "bank")
    released, program = RUNTIME_1.with_name(f"runtime{release}"), tmp_path / "firmware"
    firmware = "-Wall", "-Werror", f"-DRELEASE={release}", HERE / "released_firmware.c"
    outputs = []
    for headers, runtime in [(released, released.glob("*.c")), (RUNTIME, objects)]:
        gcc(*firmware, f"-I{headers}", *runtime, "-o", program)
        printed = subprocess.check_output([program, tmp_path / "bank"])
        outputs.append(np.array(printed.split(), int))
    assert np.abs(outputs[0]).max() > 1000
    np.testing.assert_allclose(*outputs, atol=1, rtol=0)


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    """Each file's object. No function may take more than 1 kB of stack."""
    folder = tmp_path_factory.mktemp("objects")
    flags = ["-std=c99", "-O2", "-ffreestanding", "-fno-stack-protector", "-DFOFB_NO_DISPATCH"]
    command = ["gcc", *flags, "-Werror=stack-usage=1024", "-c", *RUNTIME.glob("*.c")]
    subprocess.run(command, cwd=folder, check=True)
    return list(folder.glob("*.o"))


def symbols(path, which):
    return set(subprocess.check_output(["nm", "-gj", f"--{which}-only", path], text=True).split())


def test_the_runtime_needs_nothing_but_memory_functions_and_little_stack(objects):
    needed, given = (
        set().union(*(symbols(path, which) for path in objects))
        for which in ("undefined", "defined")
    )
    assert needed - given <= {"memset", "memcpy", "memmove", "_GLOBAL_OFFSET_TABLE_"}


def test_no_files_of_the_runtime_call_each_other_in_a_circle(objects):
    home = {name: path.stem for path in objects for name in symbols(path, "defined")}
    calls = {p.stem: {home[n] for n in symbols(p, "undefined") if n in home} for p in objects}
    assert "fofb_loop" in calls["fofb_tick"]
    graphlib.TopologicalSorter(calls).prepare()  # raises on a circle


@pytest.mark.parametrize(
    ("macros", "fence"),
    [
        (["-D_TMS320C6X"], r".word 0x10008000\n\t.word 0x10008000"),  # MFENCE
        (["-D__TI_COMPILER_VERSION__", "-D_TMS320C6600"], "_mfence(); _mfence();"),
    ],
)
def test_the_barrier_is_an_instruction_on_the_dsp(macros, fence):
    source = subprocess.check_output(["gcc", "-E", *macros, RUNTIME / "fofb_words.c"], text=True)
    assert fence in source


@pytest.mark.parametrize(
    ("dispatch", "decimation"),
    [
        (["-DFOFB_NO_DISPATCH"], 1),
        pytest.param([], 1, marks=pytest.mark.long),
        pytest.param([], 3, marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_random_windows_under_sanitizers(tmp_path, small_config, dispatch, decimation):
    checks = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    sources, program = [*RUNTIME.glob("*.c"), HERE / "fuzz_window.c"], tmp_path / "fuzz"
    level = "-O0" if dispatch else "-O1"  # only an optimised build has the AVX2 copies
    gcc(
        level,
        *checks,
        *dispatch,
        f"-DDECIMATION={decimation}",
        f"-I{RUNTIME}",
        *sources,
        "-o",
        program,
    )

    ring = functools.partial(designed, small_config, slow_decimation=decimation)
    config, machine, design = ring(**GUARDED, max_masked=1)
    hasty = {"oscillation_ms": 1, "saturation_ms": 1, "output_limit_amps": 0.01, "frozen_ms": 1}
    guarded = bank_for(config, machine, design, ramp_samples=90)
    specimens = [
        excitation(SHAPE, samples=150, fade_samples=9).encode(SHAPE, guarded.protection),
        guarded.encode(),
        guarded.encode(layout=1),
        replace(guarded, gains=with_lines(design.gains, machine, 50, 100)).encode(),
        bank_for(*ring(bpms="2-8", fast="10-12", jump_um=10)).encode(),
        bank_for(*ring(**hasty)).encode(),
        bank_for(*ring(fast='""', correction_limit_um=400)).encode(),
    ]
    for number, words in enumerate(specimens):
        words.tofile(tmp_path / str(number))
    arguments = ["6000" if dispatch else "60000", *map(str, range(len(specimens)))]
    result = subprocess.run([program, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    # It got far enough to mean something.
    states, trips, loads, excitations = np.loadtxt(result.stdout.splitlines())
    print(result.stdout)
    assert states[: L.STATE_HELD + 1].all() and trips[: L.TRIP_SATURATION + 1].all()
    assert trips[L.TRIP_CORRECTION]
    assert loads[: L.RESULT_BAD_CRC + 1].all() and loads[L.RESULT_WITHDRAWN]
    assert excitations[L.EXCITATION_RUNNING : L.EXCITATION_NEW_GAINS + 1].all()
