"""One plane of the ring, with the C runtime closing its loop sample by sample."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Int32s
from ..config import PLANES, Config, Plane
from ..design import GainSet
from ..dsp import Bank, LocalDsp, Protection
from ..machine import Machine, hold_pole
from .disturbance import Disturbance

_BPM_RANGE_NM = 2e9  # within int32


class Simulation:
    """y = d - R g(z) u, rounded to nm, where g is each corrector's lag and the loop's delay.

    An output cannot reach a BPM for `delay_samples` + 1 samples. So that many readings at a time
    follow from outputs already known, and one matrix product gives them exactly.
    """

    def __init__(
        self,
        dsp: LocalDsp,
        plane: Plane,
        machine: Machine,
        config: Config,
        disturbance: Callable[[int], Floats] | None = None,
    ) -> None:
        dynamics, rate_hz = machine.dynamics, config.sample_rate_hz
        self._dsp, self._plane = dsp, plane
        response = np.nan_to_num(machine.response, posinf=0, neginf=0)
        rng = np.random.default_rng(config.emulator.seed).spawn(2)[PLANES.index(plane)]
        self._disturbance = disturbance or Disturbance(response, config.emulator, rate_hz, rng)
        # mm/A is also nm/µA. The sign is the magnets', which take the outputs negated.
        self._response_t = np.ascontiguousarray(-config.emulator.plant_gain * response.T, "f4")

        self._span = span = int(dynamics.delay_samples) + 1
        corrector_hz = dynamics.slow.corrector_hz, dynamics.fast.corrector_hz
        self._lags = np.stack([_lag_matrix(hold_pole(hz, rate_hz), span) for hz in corrector_hz])
        self._fast = machine.fast if corrector_hz[0] != corrector_hz[1] else None
        # Row 0: each magnet's current at the last sample. Then the outputs still on their way.
        self._pipeline = np.zeros((1 + span, machine.shape[1]), np.float32)

    def run(self, samples: int) -> tuple[Int32s, Int32s]:
        """The next samples x BPMs in nm, and the runtime's samples x correctors in µA."""
        orbit = self._disturbance(samples)
        bpm_nm = np.empty(orbit.shape, np.int32)
        out_ua = np.empty((samples, self._pipeline.shape[1]), np.int32)
        run_dsp = self._dsp.bind(self._plane, bpm_nm, out_ua)
        pipeline, span, (slow_lag, fast_lag) = self._pipeline, self._span, self._lags

        for start in range(0, samples, span):
            count = min(span, samples - start)
            stop = start + count
            currents = slow_lag[:count] @ pipeline
            if self._fast is not None:
                np.copyto(currents, fast_lag[:count] @ pipeline, where=self._fast)
            readings = currents @ self._response_t
            readings += orbit[start:stop]
            np.minimum(readings, _BPM_RANGE_NM, out=readings)
            np.maximum(readings, -_BPM_RANGE_NM, out=readings)
            bpm_nm[start:stop] = np.rint(readings, out=readings)
            run_dsp(start, stop)
            pipeline[0] = currents[-1]
            if count < span:
                pipeline[1:-count] = pipeline[1 + count :]
            pipeline[-count:] = out_ua[start:stop]
        pipeline[0, np.abs(pipeline[0]) < 1e-9] = 0  # subnormal numbers would slow the products
        return bpm_nm, out_ua


def _lag_matrix(pole: float, span: int) -> Floats:
    """Takes [last current; next `span` inputs] to the next `span` currents."""
    age = np.subtract.outer(np.arange(span), np.arange(span))
    inputs = np.tril((1 - pole) * pole ** np.abs(age))
    return np.column_stack([pole ** np.arange(1, span + 1), inputs]).astype(np.float32)


def closed_loop(
    config: Config,
    plane: Plane,
    machine: Machine,
    gains: GainSet | None,
    disturbance: Callable[[int], Floats] | None = None,
) -> tuple[Simulation, LocalDsp]:
    """A private ring, closed at once on `gains`, or open without."""
    dsp = LocalDsp({plane: machine.shape}, config.sample_rate_hz)
    if gains is not None:
        protection = Protection.of(config.planes[plane], machine.shape[1], ramp_samples=0)
        dsp.port(plane).load(Bank(gains, np.zeros(machine.shape[0], np.int32), protection))
        dsp.port(plane).command("close")
    return Simulation(dsp, plane, machine, config, disturbance), dsp
