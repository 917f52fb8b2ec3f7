"""Gives a notebook its functions for simulating the loop and taking spectra."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..config.emulator import EmulatorConfig
from ..dsp import Protection
from ..emulator import simulate as run_loop
from ..formats import Recording
from ..monitor import recording_spectra
from .arguments import checked, real_array
from .controller import Floats, Gains, plant_for
from .machine import Machine


@dataclass(frozen=True, eq=False)
class Simulation:
    """This class holds the result of `simulate`.

    The figures are those of `fofb simulate`, for the true beam.
    """

    trip: str | None
    ibm_um: float
    ibm_open_um: float
    worst_um: float
    beam_um: Floats = field(repr=False)
    """The true orbit, as samples x BPMs."""
    outputs_amps: Floats = field(repr=False)
    """The controller's outputs, as samples x correctors. The magnets get them negated."""


@dataclass(frozen=True, eq=False)
class Spectra:
    """This class holds the result of `take_spectra`, in the samples' own units."""

    frequency_hz: Floats
    asd: Floats
    """The amplitude spectral density, per √Hz, as frequencies x channels."""
    ibm: Floats
    """The RMS motion up to each frequency, as frequencies x channels."""


def simulate(
    gains: Gains,
    machine: Machine | None = None,
    *,
    seconds: float,
    seed: int = 0,
    vibration: float = 1.0,
    bpm_noise_um: float = 0.1,
    offset_um: float = 0.0,
) -> Simulation:
    """Close the C runtime's loop round `machine`, or else the one that the gains are for.

    The other arguments are the keys of `[emulator]`. The trip levels are the defaults.
    """
    true, model = plant_for(gains, machine)._machine, gains._model
    real_array(seconds, "seconds", (0,), "a number")
    keys = {"vibration": vibration, "bpm_noise_um": bpm_noise_um, "offset_um": offset_um}
    outcome = run_loop(
        gains._set,
        true,
        checked(EmulatorConfig, keys | {"seed": seed}),
        Protection.of(model._table, true, ramp_samples=0),
        seconds,
        plane=model._plane,
        model=model._machine,
        record=True,
    )
    assert outcome.beam_nm is not None and outcome.out_ua is not None
    return Simulation(
        outcome.trip.describe(true) if outcome.trip else None,
        outcome.ibm_um,
        outcome.ibm_open_um,
        outcome.worst_um,
        outcome.beam_nm / np.float32(1e3),
        outcome.out_ua / 1e6,
    )


def take_spectra(samples: ArrayLike, rate_hz: float, resolution_hz: float = 1.0) -> Spectra:
    """Return the spectra of `samples` (samples x channels), as the live monitor finds them.

    A one-dimensional array is one channel, and gives one column.
    """
    array = real_array(samples, "samples", (1, 2), "real samples x channels")
    real_array(rate_hz, "rate_hz", (0,), "a number")
    real_array(resolution_hz, "resolution_hz", (0,), "a number")
    table = array.reshape(len(array), -1)
    shape = len(table), table.shape[1]
    recording = Recording("the array", lambda start, stop: table[start:stop], shape, table.dtype)
    result = recording_spectra(recording, rate_hz, resolution_hz)
    return Spectra(result["frequency"], result["asd"], result["ibm"])
