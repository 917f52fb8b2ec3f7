"""The C runtime's step."""

import numpy as np
from rings import bank_for, designed

from fofb_service.dsp import replay

from .common import DIAMOND, Row, best_times, paper_sized


def step():
    bank = bank_for(*designed(DIAMOND, overrides=paper_sized()))
    gains, count = bank.gains, 2000
    frames = np.random.default_rng(0).integers(-2000, 2000, (count, 173), np.int32)
    matrix = np.vstack([gains.K, gains.P.T])
    vector, out = frames[0, gains.selection.bpms].astype(np.float32), np.empty(320, np.float32)
    # From rest, the first output is K y times each filter's first coefficient.
    run = replay(bank)
    expected = (matrix @ vector)[:160] * np.repeat([gains.qs.b[0], gains.qf.b[0]], [96, 64])
    np.testing.assert_allclose(run(frames[:1])[0, gains.selection.correctors], expected, atol=0.51)

    def sgemv(a, x, y):
        return lambda: [np.dot(a, x, y) for _ in range(count)]

    ours, by_row, by_column, call = best_times(
        lambda: run(frames),
        sgemv(matrix, vector, out),
        sgemv(np.asfortranarray(matrix), vector, out),
        sgemv(matrix[:2, :2].copy(), vector[:2], out[:2]),
        rounds=100,
    )
    bare = min(by_row, by_column) - call

    def row(what, blas, *verdict):
        cells = (f"{seconds / count * 1e6:.2f} µs" for seconds in (ours, blas))
        return Row(what, *cells, f"{ours / blas:.2f} ×", *verdict)

    what = "Controller step at 96 / 96 / 64, against sgemv of 320 × 96 as NumPy calls it"
    return [
        row(what, by_row, "at most 1.0 ×", ours <= by_row),
        row("The same, against sgemv in its better layout, less the cost of a call", bare),
    ]
