"""Designing and judging gains, as a notebook sees it."""

from dataclasses import asdict, dataclass, field, fields
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..analysis import analyse, curve_frequencies
from ..config import FullTuning
from ..design import GainSet, design
from ..errors import FofbError
from ..machine.names import describe_renaming
from .arguments import checked
from .machine import Machine

Floats = NDArray[np.floating]


@dataclass(frozen=True, eq=False)
class Gains:
    """What `design_gains` returns. The matrices are over the devices in use."""

    id: str
    """As in `fofb design`, and in the PV `GAINS`."""
    Ks: Floats = field(repr=False)
    """Slow correctors x BPMs, in A/mm."""
    Kf: Floats = field(repr=False)
    """Fast correctors x BPMs, in A/mm."""
    warnings: list[str]
    _set: GainSet = field(repr=False)
    _model: Machine = field(repr=False)


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyse_gains` returns. The figures are as in `fofb analyse`, or None."""

    stable: bool
    peak_db: float | None
    peak_hz: float | None
    low_peak_db: float | None
    slow_gain: float | None
    fast_gain: float | None
    matrix_tolerance: float | None
    delay_margin: float | None
    gain_margin: float | None
    robust_peak_db: float | None
    median_bandwidth_hz: float | None
    warnings: list[str]
    frequency_hz: Floats = field(repr=False)
    sensitivity_db: Floats = field(repr=False)
    """The largest singular value of S at each frequency."""


def design_gains(
    machine: Machine,
    *,
    bandwidth_hz: float,
    slow_bandwidth_hz: float | None = None,
    mu: float = 1.0,
    input_compensator: Literal["none", "paper", "weighted"] = "paper",
    **keys: object,
) -> Gains:
    """The arguments are the configuration's keys, and `keys` takes its other keys of the tuning."""
    keys |= {"bandwidth_hz": bandwidth_hz, "slow_bandwidth_hz": slow_bandwidth_hz}
    tuning = checked(FullTuning, keys | {"mu": mu, "input_compensator": input_compensator})
    selection, warnings = machine._machine.select()
    result = design(machine._machine, tuning, selection)
    gains = result.gains
    return Gains(
        gains.id, gains.Ks.copy(), gains.Kf.copy(), warnings + result.warnings, gains, machine
    )


def analyse_gains(gains: Gains, machine: Machine | None = None) -> Analysis:
    """Judge gains on `machine`, or else on the one that they were designed for."""
    plant = plant_for(gains, machine)._machine
    result = analyse(gains._set, plant)
    public = {each.name for each in fields(Analysis)}
    return Analysis(
        stable=result.figures.stable,
        **{name: value for name, value in asdict(result.figures).items() if name in public},
        warnings=result.warnings,
        frequency_hz=curve_frequencies(plant.dynamics.sample_rate_hz),
        sensitivity_db=result.sensitivity_db,
    )


def plant_for(gains: Gains, machine: Machine | None) -> Machine:
    """Raises unless the gains could run on it."""
    machine = machine or gains._model
    plant, model = machine._machine, gains._model._machine
    sizes = [(*each.shape, each.dynamics.sample_rate_hz) for each in (plant, model)]
    if sizes[0] != sizes[1]:
        raise FofbError(
            "the machine is {} x {} at {:g} Hz, but the gains are for {} x {} at {:g} Hz".format(
                *sizes[0], *sizes[1]
            )
        )
    for kind in ("bpm", "corrector"):
        names = (getattr(each, f"{kind}_names") for each in (plant, model))
        if renaming := describe_renaming(*names):
            raise FofbError(f"the machine has other devices than the gains': {renaming}")
    return machine
