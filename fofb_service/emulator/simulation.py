"""Emulates one plane of the ring, with the C runtime closing its loop sample by sample."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Int32s
from ..config import Config, Plane
from ..config.emulator import EmulatorConfig, Fault
from ..design import GainSet
from ..dsp import Bank, LocalDsp, LoopState, Protection, Room
from ..machine import RingPlane
from .disturbance import EmulatedDisturbance
from .faults import Faults
from .kernel import RingKernel, WhiteNoise
from .recording import RecordedMotion, recorded_motion
from .truth import noise_levels_nm, random_source, true_machine


class Samples(NamedTuple):
    """This tuple holds a stretch of the emulated signals, each as samples x devices."""

    beam_nm: Floats
    """The true orbit."""
    bpm_nm: Int32s
    """The readings: the orbit with the BPMs' noise and faults, rounded."""
    out_ua: Int32s
    """The runtime's outputs, which the magnets take negated."""
    open_nm: Floats
    """The orbit as it would be with the magnets off."""


class PlaneEmulator:
    """This class emulates one plane: y = b(z) (d - R h(z) u) on the `true` ring.

    Here h is the correctors' dynamics, and b the BPMs'.

    An output cannot reach a BPM within the shortest delay. So that many readings at a time follow
    from outputs already known, with no approximation.

    `model` and `recording` are as for `EmulatedDisturbance`. A recording has its BPMs' noise in it,
    so they get no more unless `bpm_noise_um` is given. A `disturbance` of the caller's own gives
    samples x BPMs in nm, and takes the place of the emulator's and of the BPMs' noise. Lines and
    events are kicks on the ring `shaken`, if that is given, so that unlike rings can share them.
    """

    def __init__(
        self,
        dsp: LocalDsp,
        plane: Plane,
        true: RingPlane,
        settings: EmulatorConfig,
        model: RingPlane | None = None,
        disturbance: Callable[[int], Floats] | None = None,
        recording: RecordedMotion | None = None,
        shaken: RingPlane | None = None,
    ) -> None:
        if dsp.shapes[plane] != true.shape:
            raise ValueError(f"the runtime is for {dsp.shapes[plane]}, not {true.shape}")
        self.true = true
        self._dsp, self._plane, self._port = dsp, plane, dsp.port(plane)
        self._disturbance = disturbance or EmulatedDisturbance(
            settings, plane, shaken or true, model or true, recording
        )
        noise_nm = noise_levels_nm(settings, plane, true.shape[0]) * (disturbance is None)
        if recording and "bpm_noise_um" not in settings.model_fields_set:
            noise_nm[recording.bpms] = 0
        self._noise = WhiteNoise(noise_nm, random_source(settings, plane, "noise"))
        self._apply_setpoints = settings.apply_setpoints
        self._faults, self._ring = Faults(settings, plane, true), RingKernel(true)
        self.supplies = self._ring.supplies
        self._since_closing: int | None = None
        self._inhibited = False

    def start_faults(self) -> None:
        """Start the faults' clock at the next sample, without waiting for the loop to close."""
        self._since_closing = 0

    def add_fault(self, fault: Fault) -> None:
        """Add a fault, whose `at_s` counts from the next sample."""
        self._since_closing = self._since_closing or 0
        now_s = self._since_closing / self.true.dynamics.sample_rate_hz
        self._faults.add(fault.model_copy(update={"at_s": now_s + fault.at_s}))

    def end_added_faults(self) -> int:
        """End the added faults at the next sample, and return how many had yet to end."""
        return self._faults.end_added(self._since_closing or 0)

    def run(self, samples: int) -> tuple[Int32s, Int32s]:
        """Return the next samples x BPMs in nm, and the runtime's samples x correctors in µA."""
        block = self.play(samples)
        return block.bpm_nm, block.out_ua

    def play(self, samples: int) -> Samples:
        """Run the ring for `samples` as `run` does, and return the true orbit as well."""
        if self._faults and self._since_closing is None:
            self._since_closing = None if self._port.status().state is LoopState.OPEN else 0
        open_nm = np.array(self._disturbance(samples), np.float32, order="C")
        block = Samples(
            np.empty_like(open_nm),
            np.empty(open_nm.shape, np.int32),
            np.empty((samples, self.true.shape[1]), np.int32),
            open_nm,
        )
        for rows, now in self._stretches(samples):
            self._fill(Samples(*(array[rows] for array in block)), now)  # type: ignore[arg-type]
        return block

    def _stretches(self, samples: int) -> list[tuple[slice, int]]:
        """Cut the next samples where a fault begins or ends, with the faults' clock at each cut."""
        if self._since_closing is None:
            return [(slice(0, samples), -1)] if samples else []
        stretches, start = [], 0
        while start < samples:
            count = self._faults.steady_for(self._since_closing, samples - start)
            stretches.append((slice(start, start + count), self._since_closing))
            start += count
            self._since_closing += count
        return stretches

    def _fill(self, block: Samples, now: int) -> None:
        """Work out a stretch of samples from its disturbance, which is in `open_nm`."""
        beam_nm, bpm_nm, out_ua, open_nm = block
        self._faults.shake(open_nm, now)
        errors_nm, ring = self._noise(len(open_nm)), self._ring
        self._faults.mislead(errors_nm, now)
        ring.live[:] = 1
        ring.live[self._faults.devices("dead_corrector", now)] = 0
        # The firmware zeroes the outputs, and the slow feedback's currents stay.
        if (inhibited := bool(self._faults.devices("inhibit", now))) != self._inhibited:
            self._dsp.inhibit(self._plane, inhibited)
            self._inhibited = inhibited
        if self._apply_setpoints:
            ring.setpoints_ua[:] = self._port.setpoints_ua
        replaced = self._faults.replaces_readings(now)

        with ring.stretch(open_nm, errors_nm, beam_nm, bpm_nm, out_ua) as run_ring:
            if replaced or inhibited:
                run_dsp = self._dsp.bind(self._plane, bpm_nm, out_ua)
                for start in range(0, len(beam_nm), ring.span):
                    stop = min(start + ring.span, len(beam_nm))
                    run_ring(start, stop)
                    self._faults.replace_readings(bpm_nm[start:stop], now + start)
                    run_dsp(start, stop)
                    if inhibited:
                        out_ua[start:stop] = 0
            else:
                ring.close_loop(len(beam_nm), self._dsp.entry(self._plane))
        self._faults.remember(bpm_nm)


def private_dsp(
    plane: Plane, true: RingPlane, gains: GainSet | None, protection: Protection
) -> LocalDsp:
    """Make a runtime that closes on `gains` at its next sample, with a zero reference.

    Without `gains` it stays open.
    """
    room = Room.of(true) if gains is None else Room.for_gains(gains)
    dsp = LocalDsp({plane: true.shape}, true.dynamics.sample_rate_hz, rooms={plane: room})
    if gains is not None:
        dsp.port(plane).load(Bank(gains, np.zeros(true.shape[0], np.int32), protection))
        dsp.port(plane).post("close")
    return dsp


def closed_loop(
    config: Config,
    plane: Plane,
    machine: RingPlane,
    gains: GainSet | None,
    disturbance: Callable[[int], Floats] | None = None,
) -> tuple[PlaneEmulator, LocalDsp]:
    """Return a private ring, closed at once on `gains`, or open without.

    The ring is `machine`, with the differences that `[emulator]` gives it.
    """
    true = true_machine(config, plane, machine)
    protection = Protection.of(config.planes[plane], machine, ramp_samples=0)
    dsp = private_dsp(plane, true, gains, protection)
    recording = None if disturbance else recorded_motion(config, plane, machine)
    simulation = PlaneEmulator(dsp, plane, true, config.emulator, machine, disturbance, recording)
    if gains is not None:
        simulation.start_faults()
    return simulation, dsp
