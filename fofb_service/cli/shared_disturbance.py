"""Runs several configurations' loops in the emulator, on the samples of one disturbance."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..arrays import Indices, mask_of
from ..config import Config, Plane
from ..design import GainSet
from ..dsp import LocalDsp, Protection
from ..emulator import PlaneEmulator, recorded_motion, true_machine
from ..emulator.simulation import Samples, private_dsp
from ..errors import FofbError
from ..machine import RingPlane
from ..monitor import Welch, integrated_motion
from ..monitor.view import LogBins
from ..report.comparison import ComparedRun

BLOCK = 1000  # samples that are played at once
SETTLING_SHARE = 0.1  # of a run's length is played first, and is not counted
SEGMENTS = 4  # of Welch's fit in a run, so that seven overlapping ones are averaged
BAND_SHARE = 0.1  # of the sample rate is drawn, as in the paper
BINS_PER_DECADE = 60


def check_settings(configs: Mapping[str, Config], planes: list[Plane]) -> None:
    """Raise unless the configurations, which are by name, ask for the same disturbance."""
    (first, wanted), *others = ((n, dict(_settings(c, planes))) for n, c in configs.items())
    for name, settings in others:
        if differences := [
            f"{key} is {wanted.get(key, 'not set')} in the first and "
            f"{settings.get(key, 'not set')} in the second"
            for key in wanted | settings
            if wanted.get(key) != settings.get(key)
        ]:
            more = f"; and {len(differences) - 3} more keys differ" * (len(differences) > 3)
            raise FofbError(
                f"{first} and {name} cannot share a disturbance: {'; '.join(differences[:3])}"
                f"{more}. Make them agree; --set applies to every file"
            )


def check_bpms(machines: Mapping[str, RingPlane], plane: Plane) -> None:
    """Raise unless the rings, which are by their configurations' names, have the same BPMs."""
    (first, wanted), *others = machines.items()
    for name, machine in others:
        refusal = f"{first} and {name} cannot share a disturbance: in plane {plane}"
        if machine.shape[0] != wanted.shape[0]:
            raise FofbError(f"{refusal} they have {wanted.shape[0]} and {machine.shape[0]} BPMs")
        for index, names in enumerate(zip(wanted.bpm_names, machine.bpm_names, strict=True)):
            if all(names) and names[0] != names[1]:
                raise FofbError(
                    f"{refusal}, BPM {index + 1} is {names[0]} in the first and {names[1]} in "
                    "the second"
                )


def _settings(config: Config, planes: list[Plane]) -> Iterator[tuple[str, object]]:
    """Yield the keys that shape the disturbance or the true ring, except for the seed."""
    yield "sample_rate_hz", config.sample_rate_hz
    tables = {"emulator": config.emulator.model_dump(exclude={"seed", "x", "y"})}
    for plane in planes:
        tables[f"emulator.{plane}"] = config.emulator.of(plane).model_dump(exclude={"faults"})
    yield from _flattened(tables)


def _flattened(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, os.path.realpath(value) if isinstance(value, Path) else value


class SharedDisturbance:
    """The disturbance and BPM noise of one plane, which every run plays from the same first sample.

    They are those of `config`, whose ring is `machine`. Its seed, or else 0, also draws the errors
    of every run's ring. Faults are left out, as they wait for a loop to close. `controlled` are
    the BPMs that any of the loops controls, and `drawn` are those whose spectra are wanted.
    """

    def __init__(
        self,
        config: Config,
        plane: Plane,
        machine: RingPlane,
        controlled: Indices,
        drawn: Indices,
        samples: int,
    ) -> None:
        faultless = config.emulator.of(plane).model_copy(update={"faults": []})
        self._settings = config.emulator.model_copy(
            update={"seed": config.emulator.seed or 0, plane: faultless}
        )
        self._plane, self._model, self._samples = plane, machine, samples
        self._settling = round(SETTLING_SHARE * samples)
        self._controlled, self._drawn = controlled, drawn
        self._shaken = self._true_ring(config, machine)
        needed = replace(machine, bpms=mask_of(np.union1d(controlled, drawn), machine.shape[0]))
        self._recording = recorded_motion(config, plane, needed, self._settling + samples)

    def run(self, config: Config, machine: RingPlane, gains: GainSet | None) -> ComparedRun:
        """Play it on a configuration's ring, with the loop closed on `gains`, or open without."""
        true = self._true_ring(config, machine)
        protection = Protection.of(config.planes[self._plane], machine, ramp_samples=0)
        dsp = private_dsp(self._plane, true, gains, protection)
        columns, length = np.append(self._drawn, self._controlled), self._samples // SEGMENTS
        welch = Welch(
            len(columns), config.sample_rate_hz, length, bins=int(BAND_SHARE * length) + 1
        )
        sums, squares, peak_ma = np.zeros((3, true.shape[1]))
        for block in self._blocks(dsp, true):
            welch.feed(block.beam_nm[:, columns] / 1e3)
            out_ma = block.out_ua / 1e3
            sums += out_ma.sum(axis=0)
            squares += (out_ma**2).sum(axis=0)
            peak_ma = np.maximum(peak_ma, np.abs(out_ma).max(axis=0))
        rms_ma = np.sqrt((squares / self._samples - (sums / self._samples) ** 2).clip(min=0))
        arrays = {"slow": gains.selection.slow, "fast": gains.selection.fast} if gains else {}
        density, bins = welch.density(), LogBins(welch.frequency, BINS_PER_DECADE)
        ibm, drawn = integrated_motion(density, welch.frequency[1]), len(self._drawn)
        trip = dsp.port(self._plane).status().trip
        return ComparedRun(
            bins.frequency,
            bins.asd(np.sqrt(density[:drawn])),
            np.array([bins.ibm(row) for row in ibm[:drawn]]),
            float(np.sqrt(np.mean(ibm[drawn:, -1] ** 2))),
            {name: float(rms_ma[used].max()) for name, used in arrays.items() if len(used)},
            {name: float(peak_ma[used].max()) for name, used in arrays.items() if len(used)},
            trip.describe(machine) if trip else "",
        )

    def is_same_ring(self, config: Config, machine: RingPlane) -> bool:
        """Return whether a configuration's true ring has the matrix of the one that is shaken."""
        return np.array_equal(self._true_ring(config, machine).response, self._shaken.response)

    def _true_ring(self, config: Config, machine: RingPlane) -> RingPlane:
        shared = config.model_copy(update={"emulator": self._settings})
        return true_machine(shared, self._plane, machine)

    def _blocks(self, dsp: LocalDsp, true: RingPlane) -> Iterator[Samples]:
        """Yield the samples that count, once the loop has settled."""
        emulator = PlaneEmulator(
            dsp,
            self._plane,
            true,
            self._settings,
            self._model,
            recording=self._recording,
            shaken=self._shaken,
        )
        for start in range(0, self._settling, BLOCK):
            emulator.play(min(BLOCK, self._settling - start))
        for start in range(0, self._samples, BLOCK):
            yield emulator.play(min(BLOCK, self._samples - start))
