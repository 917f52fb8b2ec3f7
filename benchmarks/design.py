"""The GSVD, and all of COMPUTE."""

import easygsvd
import gsvd4py
import numpy as np
from rings import designed

from fofb_service.design.gsvd import gsvd
from fofb_service.store.settings import Settings
from fofb_service.supervisor.gains.compute import compute

from .common import DIAMOND2, Row, best_times


def gsvd_and_compute():
    config, machine, _ = designed(DIAMOND2, matrix_error=0.01, gain_error=0.02)
    U, sigma, _ = np.linalg.svd(machine.response[:, :288], full_matrices=False)
    Rs, Rf = U * sigma, np.ascontiguousarray(machine.response[:, 288:])
    settings = Settings.configured(config.planes["y"], machine)
    jobs = (
        lambda: gsvd(Rs, Rf),
        lambda: gsvd4py.gsvd(Rs.T, Rf.T),
        lambda: easygsvd.gsvd(Rs.T, Rf.T),
        lambda: compute(config, "y", settings),
    )
    factors, (_, _, C, _, _), easy, candidate = (job() for job in jobs)
    for cosines in (np.linalg.norm(C, axis=0), easy.c):
        np.testing.assert_allclose(np.sort(cosines)[:144], factors.sigma_s, atol=1e-9)
    np.testing.assert_allclose(
        candidate.gated.conditions["condition_slow"],
        np.ptp(factors.sigma_s) / factors.sigma_s[0] + 1,
    )
    figures = candidate.gated.figures
    assert figures.matrix_tolerance >= 0.01 and figures.robust_peak_db > figures.peak_db

    ours, lapack, peer = best_times(*jobs[:3], rounds=10)
    whole, lapack_again = best_times(jobs[3], jobs[1], rounds=10)
    lapack = min(lapack, lapack_again)

    def row(what, a, b, *rest):
        return Row(what, f"{a * 1e3:.0f} ms", f"{b * 1e3:.0f} ms", *rest)

    against = "GSVD at 252 / 252 / 144, against"
    return [
        row(
            f"{against} `ggsvd3`",
            ours,
            lapack,
            f"{lapack / ours:.1f} × as fast",
            "at least 5 ×",
            lapack >= 5 * ours,
        ),
        row(
            f"{against} easygsvd", ours, peer, f"{peer / ours:.2f} × as fast", "ahead", ours < peer
        ),
        row(
            "All of COMPUTE on `model:diamond2`, with margins and trials, against `ggsvd3`",
            whole,
            lapack,
            f"{whole / lapack:.1f} ×",
            "at most 15 ×",
            whole <= 15 * lapack,
        ),
    ]
