"""The live spectra's estimator."""

import numpy as np
import scipy.signal

from fofb_service.config import load_config
from fofb_service.monitor import Monitor, Welch
from fofb_service.stream import Run
from fofb_service.stream.server import BLOCK_FRAMES

from .common import DIAMOND, Row, best_times, sized


def spectra():
    return [against_scipy(), at_diamonds_rate()]


def against_scipy():
    frames = np.random.default_rng(0).integers(-2000, 2000, (100_000, sized(690, 20)), np.int32)
    contiguous = np.ascontiguousarray(frames.T, np.float32)

    welch = Welch(len(contiguous), 1e4, 10_000, per_bucket=2, buckets=10)  # kept, as when live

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
    result = f"{b / a:.1f} × as fast"
    return Row(what, f"{a:.2f} s", f"{b:.2f} s", result, "at least 4 ×", b >= 4 * a)


def at_diamonds_rate():
    """One plane's monitor, from runs to snapshots. The worse of the two configurations counts."""
    frames = np.random.default_rng(0).integers(-2000, 2000, (BLOCK_FRAMES, 346, 2), np.int32)

    def ten_seconds(configured_hz, rate_hz):
        config = load_config(DIAMOND, [f"sample_rate_hz={configured_hz}"])
        plane = Monitor(config, {"y": (173, 172)}).planes["y"]

        def job():
            for _ in range(round(sized(10, 2) * rate_hz / BLOCK_FRAMES)):
                plane.feed(Run(frames, 0.0, False, rate_hz))
            assert abs(plane.snapshot.spectra.bin_hz - 1) < 0.01

        return job

    rates = (1e4, 1e4), (1e4, 10_072.4), (10_072.4, 10_072.4)
    even, *odd = best_times(*(ten_seconds(*pair) for pair in rates), rounds=8)
    what, ratio = "Live spectra of 10 s at 10,072.4 Hz, against 10,000 Hz", max(odd) / even
    cells = f"{max(odd):.2f} s", f"{even:.2f} s", f"{ratio:.2f} ×"
    return Row(what, *cells, "at most 1.2 ×", ratio <= 1.2)
