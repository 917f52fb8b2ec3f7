"""Builds the DSP runtime and the emulator's kernel as plain shared libraries, for ctypes."""

from pathlib import Path

from setuptools import Extension, setup

RUNTIME = Path("fofb_service/dsp/runtime")
# No -march: both pick AVX2 at run time, so a wheel runs on any x86-64.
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
    ]
)
