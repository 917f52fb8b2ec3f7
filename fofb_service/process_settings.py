"""Process-wide settings that must come before NumPy's import."""

import ctypes
import os

M_MMAP_THRESHOLD = -3
LARGE_BYTES = 2**20
"""The size from which an array's memory is mapped by itself. It is above that of a block of the
stream, of which there are too many to map each one afresh."""


def single_threaded_blas() -> None:
    """Limit BLAS to one thread, unless the environment says otherwise.

    At these sizes more threads only spin, and their rounding could change a gain set's id.
    """
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def return_large_arrays() -> None:
    """Have the C library give each large array's memory back to the system when it is freed.

    Left alone, glibc raises this threshold to the size of a plane's spectra, and each thread then
    keeps the holes that they leave.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_MMAP_THRESHOLD, LARGE_BYTES)
