"""A case's banks, references and excitations, for the scenes. The gains are made up."""

from dataclasses import replace

import numpy as np
from firmware import excitation

from fofb_service.arrays import Indices, Words
from fofb_service.config import Tuning
from fofb_service.design import ArrayGains, GainSet
from fofb_service.dsp import Bank, Guards, Protection
from fofb_service.dsp.driver import slot_words
from fofb_service.dsp.estimate import estimate
from fofb_service.machine import Filter, Selection, lag

from .cases import Case

RAMP_TICKS = 4
PAUSE_TICKS = 5
BOUND_NM = 5000  # beyond the scene's noise, and within its standing offset
GUARDS = Guards(
    hold_on_trip=1,
    max_masked=4,
    frozen_us=20_000,
    jump_nm=10_000,
    oscillation_nm=75_000,
    oscillation_us=50_000,
    saturation_us=100_000,
    capture_nm=1_000_000,
    slew_nm_per_s=1_000_000,
    stale_us=1_250_000,
)


def _spread(count: int, among: Indices) -> Indices:
    return among[np.linspace(0, len(among) - 1, count).round().astype(int)]


def _section(angle: float) -> Filter:
    return Filter(np.array([1e-3, 0, -1e-3]), np.array([1, -1.98 * np.cos(angle), 0.9801]))


def made_up_gains(case: Case, seed: int = 0, fewer: int = 0) -> GainSet:
    """Gains with the form of a real design, and with `fewer` devices of each kind.

    The matrices are small and q's gain is below 1, so the loop is stable without a ring. Another
    seed gives other matrices, and moves every line.
    """
    rng = np.random.default_rng(seed)
    bpms, *counts = (max(count - fewer, 0) for count in case.used)
    fast = _spread(counts[1], np.arange(case.shape[1]))
    slow = _spread(counts[0], np.setdiff1d(np.arange(case.shape[1]), fast))
    fastest = int(counts[1] > 0)
    later = case.delays[0] - case.delays[1] + (2 * case.decimation if case.decimation > 1 else 0)

    def array(index: int) -> ArrayGains:
        b, g = np.array([0.1, -0.05, 0.01]), lag(0.7, case.delays[min(index, fastest)] + 1)
        if index and fastest and later > 0:
            b = np.concatenate([b, np.zeros(max(later - 3, 0)), -0.1 * b])
        if case.long_models and (index == fastest or case.decimation == 1):
            lags = np.poly([0.1, 0.2, 0.3])
            g = Filter(g.b * lags.sum(), np.convolve(g.a, lags))
        angles = 0.1 * (1 + 0.1 * seed) * 1.4 ** np.arange(case.lines if index == fastest else 0)
        return ArrayGains(
            Filter(b, np.array([1, -0.9, 0.08])),
            g,
            tuple(map(_section, angles)),
            K=rng.normal(0, 0.1, (counts[index], bpms)),
            P=rng.normal(0, 0.1 / sum(counts), (bpms, counts[index])),
        )

    return GainSet(
        Tuning(bandwidth_hz=100, mu=1 + seed),
        Selection(_spread(bpms, np.arange(case.shape[0])), (slow, fast)),
        (array(0), array(1)),
        decimation=case.decimation,
        leak_share=0.0 if fastest or case.decimation == 1 else 0.1,
    )


def _bank(case: Case, gains: GainSet, guards: Guards, reference_nm: int) -> Bank:
    fastest = np.isin(np.arange(case.shape[1]), gains.selection.arrays[gains.arrays_used - 1])
    protection = Protection(
        read_limit_nm=100_000,
        output_limit_ua=(4_990_000, 990_000),
        trip_nm=150_000,
        trip_samples=5,
        ramp_samples=RAMP_TICKS * case.decimation,
        corrector_limit_ua=np.full(case.shape[1], 5_000_000, np.int32),
        guards=replace(guards, pause_us=PAUSE_TICKS * case.decimation * 10**6 // case.rate_hz),
        fastest=fastest,
    )
    return Bank(gains, np.full(case.shape[0], reference_nm, np.int32), protection)


def scene_inputs(case: Case) -> dict[str, Words]:
    """The words of each input, by its name in stage.h and stage.c.

    With any bank but `usual`, the guards always have work: the reference never arrives, and any
    orbit may be a swing. `moved` is `retuned` with another reference.
    """
    gains, retuned = made_up_gains(case), made_up_gains(case, seed=1)
    watchful = replace(GUARDS, slew_nm_per_s=1, oscillation_nm=1, oscillation_us=10**9)
    banks = {
        "usual": _bank(case, gains, GUARDS, 0),
        "watchful": _bank(case, gains, watchful, 10),
        "retuned": _bank(case, retuned, watchful, 20),
        "moved": _bank(case, retuned, watchful, 30),
        "fewer": _bank(case, made_up_gains(case, fewer=1), watchful, 0),
    }
    fields = {"samples": 10**6, "fade_samples": 10**6, "bound_nm": BOUND_NM}
    waves = {
        "on_outputs": excitation(case.shape, "correctors", **fields),
        "on_reference": excitation(case.shape, "reference", **fields),
    }
    setup = *case.shape, 0, 0, case.rate_hz, 0, case.used[0], sum(case.used[1:])
    plan = estimate(gains, case.shape, case.rate_hz, case.cores).room.words
    limits = banks["usual"].protection
    return {
        "card": np.array([case.cores, *setup, *plan], np.uint32),
        "golden": slot_words(np.full(case.shape[0], 40, np.int32)),
        "nudged": slot_words(np.zeros(case.shape[0], np.int32)),
        **{name: bank.encode() for name, bank in banks.items()},
        **{name: wave.encode(case.shape, limits) for name, wave in waves.items()},
    }
