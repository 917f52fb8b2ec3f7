"""Builds the DSP runtime, the emulator's kernel and the monitor's, for ctypes to load."""

from pathlib import Path

from setuptools import Extension, setup

RUNTIME = Path("fofb_service/dsp/runtime")
# No -march: each picks AVX2 at run time, so a wheel runs on any x86-64.
FLAGS = ["-std=c99", "-O3", "-ffp-contract=fast", "-fno-trapping-math"]

setup(
    ext_modules=[
        Extension(
            "fofb_service.dsp._libfofb",
            sources=sorted(map(str, RUNTIME.glob("*.c"))),
            depends=sorted(map(str, RUNTIME.glob("*.h"))),
            extra_compile_args=FLAGS,
        ),
        Extension(
            "fofb_service.emulator._libring",
            sources=["fofb_service/emulator/ring.c"],
            extra_compile_args=FLAGS,
        ),
        Extension(
            "fofb_service.monitor._libtiles",
            sources=["fofb_service/monitor/tiles.c"],
            extra_compile_args=FLAGS,
        ),
    ]
)
