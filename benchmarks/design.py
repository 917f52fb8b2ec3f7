"""The GSVD, and all of COMPUTE."""

import easygsvd
import gsvd4py
import numpy as np
from rings import designed

from fofb_service.analysis import curve_frequencies
from fofb_service.analysis.trials import gain_errors
from fofb_service.design.gsvd import gsvd
from fofb_service.store.settings import Settings
from fofb_service.supervisor.gains.compute import compute

from .common import DIAMOND, DIAMOND2, Row, best_times, paper_sized, sized

ERRORS = {"matrix_error": 0.01, "gain_error": 0.02}


def milliseconds(seconds):
    return f"{seconds * 1e3:.0f} ms"


def gsvd_rows():
    machine = designed(DIAMOND2)[1]
    U, sigma, _ = np.linalg.svd(machine.response[:, :288], full_matrices=False)
    Rs, Rf = U * sigma, np.ascontiguousarray(machine.response[:, 288:])
    jobs = (
        lambda: gsvd(Rs, Rf),
        lambda: gsvd4py.gsvd(Rs.T, Rf.T),
        lambda: easygsvd.gsvd(Rs.T, Rf.T),
    )
    factors, (_, _, C, _, _), easy = (job() for job in jobs)
    for cosines in (np.linalg.norm(C, axis=0), easy.c):
        np.testing.assert_allclose(np.sort(cosines)[:144], factors.sigma_s, atol=1e-9)
    ours, lapack, peer = best_times(*jobs, rounds=10)
    return [
        Row(
            f"GSVD at 252 / 252 / 144, against {name}",
            *map(milliseconds, (ours, theirs)),
            f"{theirs / ours:.{digits}f} × as fast",
            target,
            met,
        )
        for name, theirs, digits, target, met in [
            ("`ggsvd3`", lapack, 1, "at least 5 ×", lapack >= 5 * ours),
            ("easygsvd", peer, 2, "ahead", ours < peer),
        ]
    ]


def plain_figures(gains, machine, angles):
    """The peak of S, the same in the trials, Δmax and the two efforts, by an SVD at each angle.

    COMPUTE also finds the gains, the count of unstable poles, the margins and the tolerance.
    """
    R, K, P = machine.block(gains.selection), gains.K.astype(float), gains.P.astype(float)
    fast, eye, rows = np.arange(len(K)) >= len(gains.slow.K), np.eye(len(R)), []
    trials = 1 + machine.gain_error * gain_errors(len(K))
    for z in np.exp(1j * angles):
        pairs = (
            machine.dynamics.plants,
            [a.whole_q for a in gains.arrays],
            [a.g for a in gains.arrays],
        )
        lags, q, g = (np.where(fast, pair[1](z), pair[0](z)) for pair in pairs)
        Q = q[:, None] * K
        rest = eye - P * g / z @ Q
        inverses = [np.linalg.inv(rest + R * lags * errors @ Q) for errors in (1, *trials)]
        peaks, M = [np.linalg.norm(rest @ each, 2) for each in inverses], Q @ inverses[0]
        others = (np.linalg.norm(each, 2) for each in (lags[:, None] * M, M[~fast], M[fast]))
        rows.append([peaks[0], max(peaks), *others])
    peak, robust, magnets, *efforts = np.max(rows, axis=0)
    return 20 * np.log10(peak), 20 * np.log10(robust), 1 / magnets, *efforts


def computing(path, overrides):
    config, machine, design = designed(path, overrides=overrides, **ERRORS)
    settings = Settings.configured(config.planes["y"], machine)
    return machine, design.gains, lambda: compute(config, "y", settings)


def compute_rows():
    machine, gains, ours = computing(DIAMOND, paper_sized())
    angles, plain = np.append(0, curve_frequencies(2 * np.pi)[:: sized(1, 10)]), []
    (baseline,) = best_times(lambda: plain.extend(plain_figures(gains, machine, angles)), rounds=1)
    f = ours().gated.figures
    found = f.peak_db, f.robust_peak_db, f.delta_max, f.slow_gain, f.fast_gain
    np.testing.assert_allclose(found, plain, rtol=sized(0.02, 0.3))
    larger = computing(sized(DIAMOND2, DIAMOND), [])[2]
    paper_size, diamond2 = best_times(ours, larger, rounds=10)
    return [
        Row(
            "All of COMPUTE at 96 / 96 / 64, against five of its figures by plain NumPy",
            *map(milliseconds, (paper_size, baseline)),
            f"{baseline / paper_size:.0f} × as fast",
            "ahead",
            paper_size < baseline,
        ),
        Row("All of COMPUTE on `model:diamond2`, with margins and trials", milliseconds(diamond2)),
    ]


def gsvd_and_compute():
    return gsvd_rows() + compute_rows()
