"""The live spectra's estimator."""

import numpy as np
import scipy.signal

from fofb_service.monitor import Welch
from fofb_service.stream.server import BLOCK_FRAMES

from .common import Row, best_times


def spectra():
    frames = np.random.default_rng(0).integers(-2000, 2000, (100_000, 690), np.int32)
    contiguous = np.ascontiguousarray(frames.T, np.float32)

    welch = Welch(690, 1e4, 10_000, per_bucket=2, buckets=10)  # kept, as the live monitor keeps it

    def ours():
        welch.restart()
        for start in range(0, len(frames), BLOCK_FRAMES):
            welch.feed(frames[start : start + BLOCK_FRAMES])
        return welch.density()

    def theirs():
        return scipy.signal.welch(contiguous, 1e4, nperseg=10_000)[1]

    np.testing.assert_allclose(ours(), theirs(), rtol=1e-4)
    a, b = best_times(ours, theirs, rounds=3)
    what = "Spectra of 10 s of 690 channels, against `scipy.signal.welch`"
    return [
        Row(what, f"{a:.2f} s", f"{b:.2f} s", f"{b / a:.1f} × as fast", "at least 4 ×", b >= 4 * a)
    ]
