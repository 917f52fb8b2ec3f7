"""The fit of a measured response: its processor time, and the memory of recording and fitting."""

import time
import tracemalloc

from measuring import EmulatedRing

from fofb_service.measure import fit_response, plan_response, record_response

from .common import DIAMOND, DIAMOND2, Row, paper_sized


def peak_megabytes(job):
    tracemalloc.start()
    result = job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak / 1e6


def rows_for(name, path, overrides, seconds, most_s=None):
    """The fit's size depends on the table's length, which is full at these `seconds`."""
    other = "seed=1", "gain_error=0.03", "y.delay_samples=10.4", "y.slow_chamber_hz=3000"
    ring = EmulatedRing(path, *overrides, *(f"emulator.{key}" for key in other))
    plan = plan_response(ring.request(seconds=seconds))
    record, recording_mb = peak_megabytes(lambda: record_response(ring, plan))
    fit_response(record)  # for SciPy's import
    result, fit_mb = peak_megabytes(lambda: fit_response(record))
    began = time.process_time()
    fit_response(record)
    spent = time.process_time() - began
    error = ring.error_of(result.unconstrained, result.excited)
    what = f"{name}, {ring.model.shape[0]} × {result.excited.sum()}"
    return [
        Row(
            f"Fit of a measured response, {what}",
            f"{spent:.2f} s",
            result=f"matrix to {error:.2%} from {seconds:g} s",
            target=f"under {most_s:g} s" if most_s else "",
            met=spent < most_s if most_s else None,
        ),
        Row(
            f"Memory to record it, and to fit it, {what}", f"{recording_mb:.0f} and {fit_mb:.0f} MB"
        ),
    ]


def measure():
    return [
        *rows_for("Diamond", DIAMOND, paper_sized(), 10, most_s=5),
        *rows_for("Diamond-II", DIAMOND2, [], 2),
    ]
