"""The C runtime, through the driver."""

import zlib
from dataclasses import replace

import numpy as np
import pytest
from rings import BPMS, CORRECTORS, bank_for, designed

from fofb_service.dsp import LocalDsp, LoopState, TripCause, replay
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.errors import FofbError

NO_RING = {"frozen_ms": 0}
"""Nothing answers the outputs here, so steady readings would count as frozen."""


@pytest.fixture
def bank(small_config):
    return bank_for(*designed(small_config))


@pytest.fixture
def dsp():
    return LocalDsp({"y": (BPMS, CORRECTORS)}, 1e4)


def closed(dsp, bank):
    port = dsp.port("y")
    port.load(bank)
    port.command("close")
    return port


def steady(nm, samples, bpm=0):
    frames = np.zeros((samples, BPMS), np.int32)
    frames[:, bpm] = nm
    return frames


def textbook(gains, bpm_nm, limit_amps, actual_ua=None):
    """The step of docs/explanations/controller.md, from whole histories in float64.

    With `actual_ua`, each output is predicted from those outputs before it, not from its own.
    """
    arrays = [(array.K, array.P, array.q, array.g) for array in gains.arrays]
    v, u, w = ([np.zeros((len(bpm_nm), len(K))) for K, *_ in arrays] for _ in range(3))
    past = u if actual_ua is None else np.hsplit(actual_ua * 1e-6, [len(gains.slow.K)])

    def advance(f, given, made, t):
        recursion = sum(a * made[t - k] for k, a in enumerate(f.a) if 0 < k <= t)
        return sum(b * given[t - k] for k, b in enumerate(f.b) if k <= t) - recursion

    m = 0
    for t, y in enumerate(bpm_nm):
        e, m = np.clip(y[gains.selection.bpms], -1e5, 1e5) * 1e-6 + m, 0
        for i, (K, P, q, g) in enumerate(arrays):
            v[i][t] = K @ e
            u[i][t] = np.clip(advance(q, v[i], past[i], t), -limit_amps, limit_amps)
            w[i][t] = advance(g, past[i], w[i], t)
            m = m + P @ w[i][t]
    return np.hstack(u) * 1e6


@pytest.mark.parametrize("delay", [0, 9, 62])
@pytest.mark.parametrize("discretisation", ["exact", "zoh"])
def test_the_step(small_config, delay, discretisation):
    keys = {"delay_samples": delay, "discretisation": discretisation, "bpms": "1-3,5-8"}
    frames = np.random.default_rng(0).normal(60e3, 80e3, (600, BPMS)).astype(np.int32)
    frames[300:] *= -1
    frames[5, :2] = -(2**31), 2**31 - 1

    bank = bank_for(*designed(small_config, slow="2-8", **keys))
    out = replay(bank)(frames[:200])
    assert not out[:, 0].any()
    assert np.abs(out[:, 1:] - textbook(bank.gains, frames[:200], 4.99)).max() < 0.6

    # Clipped hard, with no ring to answer, the recursion is chaotic even in float64. So here each
    # sample is predicted from the runtime's own, whose rounding to 1 uA is then in the result.
    bank = bank_for(*designed(small_config, slow="2-8", output_limit_amps=0.01, **keys))
    out = replay(bank)(frames)[:, 1:]
    assert (np.abs(out) == 10_000).mean() > 0.02
    assert np.abs(out - textbook(bank.gains, frames, 0.01, out)).max() < 3


def test_a_bank_reads_back_whole(dsp, bank):
    port = closed(dsp, replace(bank, reference_nm=np.arange(-4, 4, dtype=np.int32)))
    back = port.read_bank(port.status())
    assert back.gains.id == bank.gains.id == port.status().gains_id
    assert back.gains.tuning == bank.gains.tuning
    assert back.reference_nm.tolist() == list(range(-4, 4))


def test_a_bank_with_any_one_word_corrupted_never_runs(small_config, dsp, bank):
    port, twin = closed(dsp, bank), LocalDsp({"y": (BPMS, CORRECTORS)}, 1e4)
    closed(twin, bank)
    words, rng = bank_for(*designed(small_config, mu=3)).encode(), np.random.default_rng(0)
    for index in range(len(words)):
        for flip in (1 << int(rng.integers(32)), int(rng.integers(1, 2**32))):
            damaged = words.copy()
            damaged[index] ^= flip
            with pytest.raises(FofbError, match="the DSP refused"):
                port.load_words(damaged)
    assert port.status().gains_id == bank.gains.id
    frames = rng.integers(-9000, 9000, (50, BPMS), np.int32)
    assert np.array_equal(dsp.run("y", frames), twin.run("y", frames))
    port.load_words(words)
    assert port.status().gains_id != bank.gains.id


INDICES = L.BANK_HEAD_WORDS + BPMS + CORRECTORS
EXTENSION = INDICES + BPMS + CORRECTORS + 2 * BPMS * CORRECTORS
FAST = EXTENSION + L.EXTENSION_ARRAYS + L.ARRAY_WORDS
NAN = 0x7FF80000


@pytest.mark.parametrize(
    ("index", "word", "reason"),
    [
        (L.BANK_BPMS, BPMS + 1, "sizes"),
        (L.BANK_FAST, 2**32 - 1, "sizes"),
        (L.BANK_MODEL_DELAY, L.HISTORY, "sizes"),
        (INDICES + BPMS - 1, BPMS, "device"),
        (INDICES + 1, 0, "device"),
        (INDICES + BPMS + 11, 0, "device"),
        (INDICES + BPMS + 11, CORRECTORS, "device"),
        (L.BANK_FILTERS + 1, NAN, "number"),
        (L.BANK_FILTERS + 11, 0x40000000, "number"),
        (EXTENSION - 1, 0x7FC00000, "number"),
        (L.BANK_EXTENSION, 2**32 - 1, "sizes"),
        (FAST + L.ARRAY_DELAY, L.HISTORY, "sizes"),
        (FAST + L.ARRAY_SECTION_COUNT, L.MAX_SECTIONS + 1, "sizes"),
        (FAST + L.ARRAY_MODEL + 1, NAN, "number"),
        (FAST + L.ARRAY_SECTIONS - 1, 0x3FE80000, "unstable"),  # a4 = 0.75
    ],
)
def test_nonsense_is_refused_even_with_a_good_crc(dsp, bank, index, word, reason):
    words = bank.encode()
    words[index] = word
    words[L.BANK_CRC] = zlib.crc32(words[1:].tobytes())
    with pytest.raises(FofbError, match=reason):
        dsp.port("y").load_words(words)
    with pytest.raises(FofbError, match="no gains"):
        dsp.port("y").command("close")


def test_checking_is_spread_over_samples_and_the_window_is_not_run_from(dsp, bank):
    samples = []
    port = dsp.port("y", lambda: samples.append(dsp.run("y", steady(0, 1))))
    port.load(bank)
    assert len(samples) >= len(bank.encode()) / 64
    port.command("close")
    for area in port.areas.banks:
        area.write(0, [0xDEADBEEF] * area.length)
    assert np.array_equal(dsp.run("y", steady(5000, 40)), replay(bank)(steady(5000, 40)))
    with pytest.raises(FofbError, match="overwritten"):
        port.read_bank(port.status())


def test_open_interrupts_the_ramp_in_and_ramps_out_from_there(small_config, dsp):
    port = closed(dsp, bank_for(*designed(small_config, **NO_RING), ramp_samples=1000))
    dsp.run("y", steady(50_000, 436))
    assert (port.status().state, port.status().ramp) == (
        LoopState.CLOSING,
        pytest.approx(0.5, 0.01),
    )
    port.command("open")
    assert port.status().state is LoopState.OPENING
    with pytest.raises(FofbError, match="still opening"):
        port.command("close")
    out = dsp.run("y", steady(50_000, 500))
    assert np.abs(out[0]).max() > 100
    line = np.clip(1 - np.arange(500) / 371, 0, 1)
    np.testing.assert_allclose(out, np.outer(line, out[0]), atol=1 + np.abs(out[0]).max() / 300)
    assert port.status().state is LoopState.OPEN


def test_a_bpm_trips_after_five_samples_running_and_it_latches(small_config, dsp):
    bank = bank_for(*designed(small_config, bpms="2-8", **NO_RING))
    port = closed(dsp, replace(bank, reference_nm=np.full(BPMS, 1000, np.int32)))
    dsp.run("y", steady(900_000, 20, bpm=0))  # not controlled
    for _ in range(3):
        dsp.run("y", np.vstack([steady(-144_000, 4, bpm=3), steady(-143_999, 1, bpm=3)]))
    assert port.status().state is LoopState.CLOSED
    out = dsp.run("y", steady(-144_000, 9, bpm=3))
    assert out[3].any() and not out[4:].any()
    trip = port.status().trip
    assert (trip.cause, trip.device, trip.value) == (TripCause.BPM, 3, -145_000)
    port.command("open")
    with pytest.raises(FofbError, match="tripped"):
        port.command("close")
    assert port.status().trip == trip
    port.command("reset")
    assert (port.status().state, port.status().trip) == (LoopState.OPEN, None)
    port.load(bank)
    port.command("close")
    assert np.array_equal(dsp.run("y", steady(5000, 40, 2)), replay(bank)(steady(5000, 40, 2)))


def test_a_corrector_trips_at_its_own_limit_with_the_slow_setpoint(small_config, dsp):
    limits = [5.0] * 4 + [2.0] + [5.0] * 7
    bank = bank_for(*designed(small_config, corrector_limit_amps=limits, **NO_RING))
    free = replay(bank)(steady(50_000, 300))[:, 4]
    port, sign = closed(dsp, bank), np.sign(free[200])
    # The magnet carries the setpoint less the output.
    port.setpoints_ua = np.full(CORRECTORS, -sign * 2_000_000 + free[200], np.int32)
    out = dsp.run("y", steady(50_000, 300))
    assert np.flatnonzero(out.any(axis=1))[-1] + 1 == np.argmax(sign * free >= sign * free[200])
    assert (port.status().trip.cause, port.status().trip.device) == (TripCause.CORRECTOR, 4)
