"""One core, threads and incoherent caches all give the same bits, over one recorded scene."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from firmware import RUNTIME, gcc
from recorded_scene import ARRAYS, Scene

from fofb_service.dsp.native import LAYOUT as L

pytestmark = pytest.mark.long

CORES = Path(__file__).with_name("cores")
CACHE_CALLS = [
    f"{path.name}:{number}"
    for path in sorted(RUNTIME.glob("*.[ch]"))
    for number, line in enumerate(path.read_text().splitlines(), 1)
    if re.match(r"\s+FOFB_(WRITE_BACK|INVALIDATE)\(", line)
]


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    """Both programs have the same object code of the runtime."""
    folder = tmp_path_factory.mktemp("cores")
    flags = "-std=c99", "-O1", "-g1", "-DFOFB_NO_DISPATCH", "-fsanitize=thread", "-Wno-tsan"
    port, runtime = ("-include", CORES / "port.h"), folder / "runtime.o"
    gcc(*flags, *port, "-nostdlib", "-r", *RUNTIME.glob("*.c"), "-o", runtime)
    common = "-O1", "-Wall", "-Werror", f"-I{RUNTIME}", runtime, CORES / "scene.c"
    gcc(*common, "-fsanitize=thread", "-Wno-tsan", CORES / "threads.c", "-o", folder / "threads")
    gcc(*common, CORES / "caches.c", "-o", folder / "caches")
    return folder


class Player:
    def __init__(self, programs, scene):
        self._programs, self.scene = programs, scene
        self.on_one_lane = self.play("threads", 1, "one")

    def play(self, program, *arguments):
        """Raises if the program fails, as it does after any report of ThreadSanitizer's."""
        results = self.scene.path.with_name("results")
        command = [self._programs / program, self.scene.path, results, *map(str, arguments)]
        subprocess.run(command, check=True, timeout=300)
        return self.scene.results_in(results)

    def check(self, *command):
        for found, expected in zip(self.play(*command), self.on_one_lane, strict=True):
            np.testing.assert_array_equal(found, expected)


@pytest.fixture(scope="module", params=ARRAYS)
def player(request, programs, tmp_path_factory):
    return Player(programs, Scene(tmp_path_factory.mktemp("scene"), request.param))


def test_the_program_plays_what_closed_the_loop(player):
    """The recording comes from a build with fused multiply-adds, which rounds differently."""
    outputs = player.on_one_lane[0]
    assert np.abs(outputs).max() > 10_000
    np.testing.assert_allclose(outputs, player.scene.outputs, atol=2, rtol=0)


@pytest.mark.parametrize("lanes", [2, 7])
def test_several_lanes_on_one_core_give_the_same_bits(player, lanes):
    player.check("threads", lanes, "one")


def test_threads_give_the_same_bits_and_have_no_race(player):
    player.check("threads", 3)


@pytest.mark.parametrize("eviction", [[], ["evict"]], ids=str)
def test_incoherent_caches_give_the_same_bits_and_each_line_has_one_writer(player, eviction):
    player.check("caches", 3, *eviction)


@pytest.mark.parametrize("player", ["two arrays"], indirect=True)
@pytest.mark.parametrize("event", ["CRC", "PAUSES", "EXCITE_START", "TRIP_VALUE"])
def test_the_counters_may_wrap_in_a_load_a_pause_an_excitation_or_a_trip(player, event):
    outputs, statuses = player.on_one_lane
    changes = np.flatnonzero(np.diff(statuses[:, getattr(L, f"STATUS_{event}")]))
    block = changes[len(changes) // 2]
    times = [L.STATUS_SAMPLE, L.STATUS_TRIP_SAMPLE, L.STATUS_EXCITE_START]
    for wrap in (block // 2 * 2, block // 2 * 2 + 2):
        found, words = player.play("caches", 3, wrap)
        assert words[0, L.STATUS_SAMPLE] < 0 == words[wrap - 1, L.STATUS_SAMPLE]
        np.testing.assert_array_equal(found, outputs)
        np.testing.assert_array_equal(np.delete(words, times, 1), np.delete(statuses, times, 1))


@pytest.mark.parametrize("player", ["two arrays"], indirect=True)
@pytest.mark.parametrize("call", CACHE_CALLS)
def test_no_write_back_or_invalidate_can_be_left_out(player, call):
    with pytest.raises((AssertionError, subprocess.CalledProcessError)):
        player.check("caches", 3, call)
