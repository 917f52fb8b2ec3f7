"""The fit of a measured response: its processor time, and the memory of recording and fitting."""

import tempfile
import time
import tracemalloc
from dataclasses import replace

from measuring import EmulatedRing

from fofb_service.measure import fit_response, plan_response, record_response, write_measurement
from fofb_service.store.settings import Settings
from fofb_service.supervisor.gains.compute import compute
from fofb_service.supervisor.settings.source_files import measurement_path

from .common import DIAMOND, DIAMOND2, Row, best_times, paper_sized, sized


def peak_megabytes(job):
    tracemalloc.start()
    result = job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak / 1e6


def rows_for(name, path, overrides, seconds, most_s=None):
    """The fit's size depends on the table's length, which is full at these `seconds`."""
    other = "realism=false", "seed=1", "gain_error=0.03"
    other += "y.delay_samples=10.4", "y.slow_chamber_hz=3000"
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


def unlike_rows(seconds):
    """The fit takes in the running gains' peak, and so does the COMPUTE."""
    with tempfile.TemporaryDirectory() as folder:
        keys = "emulator.realism=true", "emulator.seed=1", f"state_dir={folder}"
        ring = EmulatedRing(DIAMOND, *paper_sized(), *keys)
        record, config = (
            record_response(ring, plan_response(ring.request(seconds=seconds))),
            ring.config,
        )
        path, settings = (
            measurement_path(config, "unlike.npz"),
            Settings.configured(config.planes["y"], ring.model),
        )
        path.parent.mkdir()
        last, settings = (
            compute(config, "y", settings).gated,
            replace(settings, measurement=path.name),
        )
        times = best_times(
            lambda: write_measurement(path, "y", fit_response(record, ring.gains)),
            lambda: compute(config, "y", settings, last),
            rounds=2,
        )
    names = "Fit of a response whose devices differ", "COMPUTE on that measurement"
    return [
        Row(f"{name}, 173 × 160", f"{spent:.1f} s", target="at most 10 s", met=spent <= 10)
        for name, spent in zip(names, times, strict=True)
    ]


def measure():
    rows = rows_for("Diamond", DIAMOND, paper_sized(), sized(10, 1), most_s=5)
    rows += unlike_rows(sized(20, 1.5))
    return rows + sized(lambda: rows_for("Diamond-II", DIAMOND2, [], 2), list)()
