"""Builds the DSP runtime as a plain shared library, which ctypes loads."""

from pathlib import Path

from setuptools import Extension, setup

RUNTIME = Path("fofb_service/dsp/runtime")

setup(
    ext_modules=[
        Extension(
            "fofb_service.dsp._libfofb",
            sources=sorted(map(str, RUNTIME.glob("*.c"))),
            depends=sorted(map(str, RUNTIME.glob("*.h"))),
            # No -march: the runtime picks AVX2 at run time, so a wheel runs on any x86-64.
            extra_compile_args=["-std=c99", "-O3", "-ffp-contract=fast", "-fno-trapping-math"],
        )
    ]
)
