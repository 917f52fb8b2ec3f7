"""The emulator as a ring to measure, unpaced and in this process."""

import itertools

import numpy as np
import pytest
from rings import designed

from fofb_service.dsp import ExcitationState, Protection
from fofb_service.emulator import closed_loop
from fofb_service.errors import FofbError
from fofb_service.measure import (
    Request,
    fit_response,
    fit_sensitivity,
    plan_response,
    plan_sensitivity,
    record_response,
    record_sensitivity,
)

# A ring that the service is not told about.
OTHER_RING = [
    "emulator.gain_error=0.03",
    *(
        f"emulator.{plane}.{key}"
        for plane in "xy"
        for key in ("delay_samples=10.4", "slow_corrector_hz=420", "fast_corrector_hz=810")
    ),
]
# The small ring with strong, late and slow magnets beside weak and fast ones, and its truth.
TWO_RATES = [
    f"planes.y.{key}"
    for key in (
        "slow_decimation=8",
        "delay_samples={slow=40, fast=3}",
        "slow_corrector_hz=50",
        "fast_corrector_hz=2000",
        "slow_bandwidth_hz=5",
        "output_limit_amps={slow=4.99, fast=0.19}",
        "corrector_limit_amps={slow=5, fast=0.2}",
        "slew_amps_per_s={slow=50, fast=1000}",
    )
]
OTHER_TWO_RATE_RING = [
    "emulator.gain_error=0.03",
    "emulator.y.delay_samples={slow=47.5, fast=3.6}",
    "emulator.y.slow_corrector_hz=42",
    "emulator.y.fast_corrector_hz=1700",
]


def true_matrix(path, folder, change):
    """The override for a true ring in y whose matrix `change` has altered in place."""
    matrix = designed(path)[1].response.copy()
    change(matrix)
    np.save(folder / "true.npy", matrix)
    return f"emulator.y.response={folder / 'true.npy'}"


class EmulatedRing:
    """Each record starts a little early, as on a real stream.

    With `twin`, the same ring also runs unexcited, and `added_um` has the RMS of the difference
    at the worst BPM for each excitation.
    """

    def __init__(self, path, *overrides, plane="y", closed=True, twin=False):
        self.config, self.model, design = designed(path, plane, overrides=overrides)
        self.plane, self.gains, self.added_um = plane, design.gains, []
        arguments = self.config, plane, self.model, self.gains if closed else None
        self.simulation, dsp = closed_loop(*arguments)
        self.running = self.gains if closed else None
        self.twin = closed_loop(*arguments)[0] if twin else None
        self.true = self.simulation.true
        self.port = dsp.port(plane, pause=lambda: self.listen(16))
        self.limits = Protection.of(self.config.planes[plane], self.model, 0)
        self._squares = 0
        self.listen(2000)

    def request(self, um=3.0, seconds=10.0):
        selection, (bpms, correctors) = self.gains.selection, map(np.arange, self.model.shape)
        masks = np.isin(bpms, selection.bpms), np.isin(correctors, selection.correctors)
        return Request(self.model, *masks, um, seconds, self.limits, self.port.setpoints_ua)

    def measure(self, **options):
        return fit_response(
            record_response(self, plan_response(self.request(**options))), self.running
        )

    def measure_sensitivity(self, mode, **options):
        plan = plan_sensitivity(self.request(**options), self.gains, mode)
        return fit_sensitivity(record_sensitivity(self, plan))

    def error_of(self, matrix, columns):
        """The Frobenius norm of its error in these columns, over the truth's."""
        true = self.true.response[:, columns]
        return np.linalg.norm(matrix[:, columns] - true) / np.linalg.norm(true)

    def listen(self, count, sink=lambda _: None):
        for start in range(0, count, 700):
            block = self.simulation.play(min(700, count - start))
            if self.twin:
                added = block.beam_nm - self.twin.play(len(block.beam_nm)).beam_nm
                self._squares += (added.astype(float) ** 2).sum(axis=0)
            sink(np.hstack([block.bpm_nm, block.out_ua]))

    def excite(self, excitation, skip, count, sink):
        self.port.excite(excitation, self.limits)
        lag = 3 * (self.model.decimation - 1)  # by which the status may be out of date
        self.listen(skip - 11 - lag - self.port.status().excitation.played)
        self._squares = 0
        self.listen(count, sink)
        self.added_um.append(np.sqrt(np.max(self._squares) / count) / 1e3)
        self.listen(excitation.planned - self.port.status().excitation.played + 1 + lag)
        if (state := self.port.status().excitation.state) is not ExcitationState.FINISHED:
            raise FofbError(f"the excitation ended as {state.name}")


class Spoiled:
    """A ring whose stream passes through `spoil`."""

    def __init__(self, ring, spoil):
        self._ring, self._spoil = ring, spoil

    def listen(self, count, sink):
        self._ring.listen(count, lambda frames: sink(self._spoil(frames)))

    def excite(self, excitation, skip, count, sink):
        self._ring.excite(excitation, skip, count, lambda frames: sink(self._spoil(frames)))


def sensitivity_on(machine, gains, mode, hz):
    """From the block diagram, and not through the analysis."""
    R, K, P = machine.block(gains.selection), gains.K.astype(float), gains.P.astype(float)
    fast, eye, values = np.arange(len(K)) >= len(gains.slow.K), np.eye(len(P)), []
    for z in np.exp(2j * np.pi * hz / machine.dynamics.sample_rate_hz):
        slow_lag, fast_lag = (plant(z) for plant in machine.dynamics.plants)
        Q = np.where(fast, gains.fast.q(z), gains.slow.q(z))[:, None] * K
        model = P * np.where(fast, gains.fast.g(z), gains.slow.g(z)) / z
        controller = Q @ np.linalg.inv(eye - model @ Q)
        loop = R * np.where(fast, fast_lag, slow_lag) @ controller
        values.append(mode @ np.linalg.solve(eye + loop, mode))
    return np.abs(values)


def measured_and_true(ring, number, **options):
    result, selection = ring.measure_sensitivity(number, **options), ring.gains.selection
    block = ring.model.block(selection) / ring.model.scale[selection.correctors]
    mode = np.linalg.svd(block)[0][:, number - 1]
    model = sensitivity_on(ring.model, ring.gains, mode, result.hz)
    np.testing.assert_allclose(np.abs(result.model), model, rtol=1e-5)
    assert result.hz[0] <= 2 and result.hz[-1] >= 1000 and (np.diff(result.hz) > 0).all()
    return result, 20 * np.log10(sensitivity_on(ring.true, ring.gains, mode, result.hz))


def sensitivity_of_the_beam(ring, number, hz):
    """|S| of a mode, from tones that shake the true beam along it. No reference takes part.

    It holds for any loop, but the tones must all be multiples of the first.
    """
    selection, rate_hz = ring.gains.selection, ring.config.sample_rate_hz
    block = ring.model.block(selection) / ring.model.scale[selection.correctors]
    mode = np.zeros(ring.model.shape[0])
    mode[selection.bpms] = np.linalg.svd(block)[0][:, number - 1]
    period, bins = round(rate_hz / hz[0]), np.rint(hz / hz[0]).astype(int)
    phases = np.random.default_rng(0).uniform(size=len(bins))
    wave = 2e3 * np.cos(2 * np.pi * (np.outer(np.arange(period), bins / period) + phases)).sum(1)
    played = itertools.cycle(wave)

    def shake(samples):
        return np.outer(np.fromiter(played, float, samples), mode)

    simulation = closed_loop(ring.config, ring.plane, ring.model, ring.gains, shake)[0]
    pieces = np.array_split(np.arange(4 * period), 4 * period // 1000)
    along = np.concatenate([simulation.play(len(piece)).beam_nm @ mode for piece in pieces])
    return np.abs(np.fft.rfft(along[-period:])[bins] / np.fft.rfft(wave)[bins])


def assert_each_array_is_found(found, true):
    """Each array's delay is right to 0.2 samples or 2 %, and its lags to 3 %."""
    for ours, theirs in zip(found.arrays, true.arrays, strict=True):
        assert ours.delay_samples == pytest.approx(theirs.delay_samples, abs=0.2, rel=0.02)
        assert ours.corners_hz == pytest.approx(theirs.corners_hz, rel=0.03)
