"""Process-wide settings that must come before NumPy's import."""

import os


def single_threaded_blas() -> None:
    """At these sizes more threads only spin, and their rounding could change a gain set's id."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
