"""The parts that run in one thread."""

import easygsvd
import gsvd4py
import numpy as np
import scipy.signal
from rings import bank_for, designed

from fofb_service.cli.gains import design_plane
from fofb_service.config import load_config
from fofb_service.design.gsvd import gsvd
from fofb_service.dsp import LocalDsp, LoopState, replay
from fofb_service.emulator import Simulation
from fofb_service.emulator.process import next_frames
from fofb_service.monitor import Welch
from fofb_service.stream import StreamIds
from fofb_service.stream.server import BLOCK_FRAMES
from fofb_service.supervisor.candidate import compute
from fofb_service.supervisor.settings import Settings

from .common import DIAMOND, DIAMOND2, Row, best_times, paper_sized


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


def gsvd_and_compute():
    config, ring, _ = designed(DIAMOND2)
    U, sigma, _ = np.linalg.svd(ring.response[:, :288], full_matrices=False)
    Rs, Rf = U * sigma, np.ascontiguousarray(ring.response[:, 288:])
    settings = Settings.configured(config.planes["y"], ring)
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
        candidate.entry.conditions["condition_slow"],
        np.ptp(factors.sigma_s) / factors.sigma_s[0] + 1,
    )
    assert candidate.entry.figures.stable

    ours, lapack, peer = best_times(*jobs[:3], rounds=10)
    whole, lapack_again = best_times(jobs[3], jobs[1], rounds=4)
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
            "All of COMPUTE on `model:diamond2`, against `ggsvd3`",
            whole,
            lapack,
            f"{whole / lapack:.1f} ×",
            "at most 15 ×",
            whole <= 15 * lapack,
        ),
    ]


def emulator_speed(config, blocks):
    """Seconds of beam for each second, with both loops closed, up to the stream's frames."""
    designs = {plane: design_plane(config, plane) for plane in config.planes}
    shapes = {plane: ring.shape for plane, (ring, _) in designs.items()}
    dsp, planes = LocalDsp(shapes, config.sample_rate_hz), {}
    ids = StreamIds.of(shapes.values(), config.stream.corrector_first_id)
    for plane, (ring, design) in designs.items():
        dsp.port(plane).load(bank_for(config, ring, design, plane))
        dsp.port(plane).command("close")
        planes[plane] = Simulation(dsp, plane, ring, config)
    (seconds,) = best_times(
        lambda: [next_frames(planes, ids, 0)[0, 0, 0] for _ in range(blocks)], rounds=5
    )
    assert all(dsp.port(plane).status().state is LoopState.CLOSED for plane in planes)
    return blocks * BLOCK_FRAMES / config.sample_rate_hz / seconds


def emulator():
    speed = emulator_speed(load_config(DIAMOND, paper_sized()), 100)
    large = emulator_speed(load_config(DIAMOND2), 30)
    return [
        Row(
            "Emulator, both planes of Diamond, unpaced",
            "",
            "real time",
            f"{speed:.1f} ×",
            "at least 3 ×",
            speed >= 3,
        ),
        Row("Emulator, both planes of Diamond-II, unpaced", "", "real time", f"{large:.3f} ×"),
    ]
