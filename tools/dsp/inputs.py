"""The banks, references and excitations of scene.c, for `model:diamond` at 96 / 96 / 64."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from firmware import excitation, with_lines
from rings import ROOT, bank_for, designed, paper_devices

from fofb_service.arrays import Words
from fofb_service.config import format_numbers
from fofb_service.dsp import Bank
from fofb_service.dsp.driver import slot_words
from fofb_service.machine import Filter

GUARDED = {"on_trip": "hold", "on_bad_bpm": "mask", "jump_um": 10, "capture_um": 1000}
SHAPE = 173, 172
RAMP_SAMPLES = 8
BOUND_NM = 5000  # beyond the scene's noise, and within its standing offset


class Design(NamedTuple):
    name: str
    lines: int
    long_models: bool
    """Of fourth order, or else of first."""


DESIGNS = (
    Design("Two lines", 2, False),
    Design("Two lines, and models of fourth order", 2, True),
    Design("Six lines, and models of fourth order", 6, True),
)


def _bank(lines_hz: list[int], long_models: bool, **keys: object) -> Bank:
    devices = {key: f'"{numbers}"' for key, numbers in paper_devices().items()}
    keys = {"slow_decimation": 1, **GUARDED, **devices, **keys}
    config, machine, design = designed(ROOT / "ioc" / "demo.toml", **keys)
    gains = with_lines(design.gains, machine, *lines_hz)
    if long_models:
        lags = np.poly([0.1, 0.2, 0.3])
        models = (Filter(a.g.b * lags.sum(), np.convolve(a.g.a, lags)) for a in gains.arrays)
        arrays = (replace(array, g=g) for array, g in zip(gains.arrays, models, strict=True))
        gains = replace(gains, arrays=tuple(arrays))
    return replace(bank_for(config, machine, design, ramp_samples=RAMP_SAMPLES), gains=gains)


def _watchful(bank: Bank, reference_nm: int) -> Bank:
    """The guards always have work: the reference never arrives, and any orbit may be a swing."""
    guards = replace(
        bank.protection.guards,
        slew_nm_per_s=1,
        oscillation_nm=1,
        oscillation_us=10**9,
        pause_us=500,
    )
    protection = replace(bank.protection, guards=guards)
    return Bank(bank.gains, bank.reference_nm + reference_nm, protection)


def scene_inputs(design: Design) -> dict[str, Words]:
    """By their names in scene.c. `moved` is `retuned` with another reference."""
    lines_hz, long_models = [50 * (n + 1) for n in range(design.lines)], design.long_models
    usual = _bank(lines_hz, long_models)
    retuned = _bank([hz + 10 for hz in lines_hz], long_models, mu=3)
    odd_counts = {
        key: f'"{format_numbers(devices[1:] + 1)}"'
        for key, devices in usual.gains.selection.named.items()
    }
    banks = {
        "usual": usual,
        "watchful": _watchful(usual, 10),
        "retuned": _watchful(retuned, 20),
        "moved": _watchful(retuned, 30),
        "fewer": _watchful(_bank(lines_hz, long_models, **odd_counts), 0),
    }
    fields = {"samples": 9000, "fade_samples": 9000, "bound_nm": BOUND_NM}
    waves = {
        "on_outputs": excitation(SHAPE, "correctors", **fields),
        "on_reference": excitation(SHAPE, "reference", **fields),
    }
    words = {name: bank.encode() for name, bank in banks.items()}
    words |= {
        "golden": slot_words(usual.reference_nm + 40),
        "nudged": slot_words(usual.reference_nm),
    }
    return words | {name: wave.encode(SHAPE, usual.protection) for name, wave in waves.items()}
