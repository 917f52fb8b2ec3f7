"""Builds of the C runtime: the released ones, and today's inside test programs."""

import functools
import subprocess
import tempfile
from dataclasses import replace

import numpy as np
from rings import ROOT, with_arrays

from fofb_service.dsp import Excitation
from fofb_service.dsp.native import open_library
from fofb_service.machine import Filter

RUNTIME = ROOT / "fofb_service" / "dsp" / "runtime"
RUNTIME_1 = ROOT / "tests" / "formats" / "runtime1"


def gcc(*arguments):
    subprocess.run(["gcc", *map(str, arguments)], check=True)


def build_library(folder, *flags_and_sources):
    path = f"{folder}/runtime.so"
    gcc("-std=c99", "-O1", "-fPIC", "-shared", *flags_and_sources, "-o", path)
    return open_library(path)


@functools.cache
def released_library(release):
    """The runtime of release 1, which has window layout 1, or of 2 or 3, which have layout 2."""
    with tempfile.TemporaryDirectory() as folder:
        return build_library(folder, *RUNTIME_1.with_name(f"runtime{release}").glob("*.c"))


def layout_1_library():
    return released_library(1)


def resonance(hz, plant, rest, width_hz=2.0, rate_hz=1e4):
    """A section with a zero at DC, which brings `plant` times (`rest` plus itself) to 1 at `hz`.

    `plant` and `rest` are functions of z.
    """
    z, radius = np.exp(2j * np.pi * hz / rate_hz), np.exp(-np.pi * width_hz / rate_hz)
    a = np.array([1, -2 * radius * z.real, radius**2])
    wanted = (1 / plant(z) - rest(z)) / Filter(np.array([1.0, -1.0]), a)(z)
    later = wanted.imag / (1 / z).imag
    return Filter(np.convolve([1, -1], [wanted.real - later * (1 / z).real, later]), a)


def with_lines(gains, machine, *lines_hz):
    """The gains with a resonant section on the fast array for each line."""
    slow, fast = machine.dynamics.plants

    def rest(z):
        return gains.fast.q(z) + gains.slow.q(z) * slow(z) / fast(z)

    return with_arrays(
        gains, fast={"sections": tuple(resonance(hz, fast, rest) for hz in lines_hz)}
    )


def excitation(shape, target="correctors", amplitude=100.0, entries=127, seed=0, **fields):
    """A random table, which every channel reads."""
    rng, channels = np.random.default_rng(seed), shape[target == "correctors"]
    usual = Excitation(
        target,
        rng.integers(-32767, 32768, entries).astype(np.int16),
        amplitude * rng.uniform(-1, 1, channels),
        rng.integers(0, entries, channels),
        samples=1000,
        fade_samples=200,
        bound_nm=50_000,
        watched=np.ones(shape[0], bool),
    )
    return replace(usual, **fields)
