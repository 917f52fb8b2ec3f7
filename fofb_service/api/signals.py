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

    The figures are those of `fofb simulate`. They describe the true beam at the controlled BPMs,
    without the BPMs' noise.

    Fields:
        trip: The cause of the trip in words, or None if the loop did not trip.
        ibm_um: The integrated beam motion up to 1 kHz, averaged over the BPMs. It leaves out the
            first tenth of the run.
        ibm_open_um: The integrated beam motion that the same disturbance gives with the loop open.
        worst_um: The beam's largest excursion.
        beam_um: The true orbit, as samples × BPMs.
        outputs_amps: The controller's outputs, as samples × correctors. The magnets get them
            negated.
    """

    trip: str | None
    ibm_um: float
    ibm_open_um: float
    worst_um: float
    beam_um: Floats = field(repr=False)
    outputs_amps: Floats = field(repr=False)


@dataclass(frozen=True, eq=False)
class Spectra:
    """This class holds the result of `take_spectra`, in the samples' own units.

    Fields:
        frequency_hz: The frequency of each bin.
        asd: The amplitude spectral density, per √Hz, as frequencies × channels.
        ibm: The integrated beam motion, as frequencies × channels. It is the RMS motion up to each
            frequency.
    """

    frequency_hz: Floats
    asd: Floats
    ibm: Floats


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
    """Close the loop on the emulator's ring, and return the true orbit and the outputs.

    The controller is the C runtime that the DSP runs, with the default trip levels. The arguments
    from `seed` on are the configuration's `[emulator]` keys of the same names.

    Arguments:
        gains: The gains to run.
        machine: The true ring on which the gains are to run. It may be any machine with the same
            size and sample rate as the design's. By default it is the design's own machine.
        seconds: The length of beam to simulate.
        seed: The seed of the disturbance and the noise. The same seed repeats a run.
        vibration: The scale of the moving disturbance. At 1 the beam moves by about 1 µm RMS, and 0
            turns the disturbance off.
        bpm_noise_um: The RMS noise of each BPM.
        offset_um: The largest value of a static distortion of the orbit.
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
    """Return the spectra of each channel, computed in the same way as the IOC's live spectra.

    Arguments:
        samples: An array of samples × channels. A one-dimensional array is one channel, and gives
            spectra of one column.
        rate_hz: The sample rate.
        resolution_hz: The width of a frequency bin.
    """
    array = real_array(samples, "samples", (1, 2), "real samples x channels")
    real_array(rate_hz, "rate_hz", (0,), "a number")
    real_array(resolution_hz, "resolution_hz", (0,), "a number")
    table = array.reshape(len(array), -1)
    shape = len(table), table.shape[1]
    recording = Recording("the array", lambda start, stop: table[start:stop], shape, table.dtype)
    result = recording_spectra(recording, rate_hz, resolution_hz)
    return Spectra(result["frequency"], result["asd"], result["ibm"])
