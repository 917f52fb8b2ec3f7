"""The search for the arrays' delays and lags, with the best matrix for each trial."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np

from ..arrays import Complexes, Floats, Indices
from ..config.dynamics import MAX_DELAY_SAMPLES
from ..machine import ArrayDynamics, Dynamics, RingPlane
from .averaging import Tones, real_pairs
from .bands import Band, band_of, bands

# The search for a delay goes up to this many samples, or this many times the longest one expected.
USUAL_LONGEST_DELAY, DELAY_RANGE = 128, 4
# A second lag must take this many times one value's variance off the sum of squares, and change
# the response by this fraction. Less would be noise, or of no use to the design.
SIGNIFICANT, NOTICEABLE = 50.0, 3e-4
_STARTS = 4  # peaks of the correlation that are tried
_ALIAS_DISTANCE = 0.8
"""The fraction of a shift beyond which a worse delay is taken for an alias. A delay that the tones
were planned for is at most 0.75 of a shift."""
_STEP = 1e-5  # for the lags' derivatives


@dataclass(frozen=True)
class Search:
    """The parameters that a fit moves: the delays, then the logarithm of each array's corners."""

    arrays: list[int]
    """The indices of the arrays whose lags are fitted."""
    delays: list[list[int]]
    """The indices of the arrays that share each fitted delay."""
    longest_delay: int
    bands: list[Band]

    @classmethod
    def on(cls, before: RingPlane, columns: Indices) -> Self:
        """Set up the search for a ring whose correctors `columns` are excited.

        A delay that was shared stays shared.
        """
        dynamics, arrays = before.dynamics, np.unique(before.array_of[columns]).tolist()
        every_array = list(range(len(dynamics.arrays)))
        delays = [every_array] if dynamics.shares_delay else [[index] for index in arrays]
        expected = max(array.delay_samples for array in dynamics.arrays)
        longest = min(max(USUAL_LONGEST_DELAY, round(DELAY_RANGE * expected)), MAX_DELAY_SAMPLES)
        return cls(arrays, delays, longest, bands(dynamics, bool(before.fast.any())))

    def parameters(self, dynamics: Dynamics) -> Floats:
        delays = [dynamics.arrays[sharing[0]].delay_samples for sharing in self.delays]
        corners = [hz for index in self.arrays for hz in dynamics.arrays[index].corners_hz]
        return np.array([*delays, *np.log(corners)])

    def dynamics(self, parameters: Floats, like: Dynamics) -> Dynamics:
        """Return the dynamics with these parameters, and as many lags as `like`."""
        delays, logarithms = np.split(parameters, [len(self.delays)])
        corners, changed = iter(np.exp(logarithms).tolist()), {}
        for index in self.arrays:
            array = like.arrays[index]
            corrector_hz, chamber_hz = next(corners), array.chamber_hz and next(corners)
            changed[index] = replace(array, corrector_hz=corrector_hz, chamber_hz=chamber_hz)
        dynamics = like.with_arrays(changed)
        for sharing, delay in zip(self.delays, delays.tolist(), strict=True):
            dynamics = delayed(dynamics, sharing, delay)
        return dynamics

    def least_squares(self, residual: Any, slopes: Any, start: Dynamics) -> Dynamics:
        """Return the dynamics near `start` whose `parameters` make the residual least."""
        from scipy.optimize import least_squares  # slow to import

        first, count = self.parameters(start), len(self.delays)
        lowest, highest = (np.full_like(first, np.log(hz)) for hz in (1e-3, start.sample_rate_hz))
        lowest[:count], highest[:count] = 0, self.longest_delay
        inside = first.clip(lowest + 0.01, highest - 0.01)
        found = least_squares(
            residual, inside, slopes, bounds=(lowest, highest), ftol=1e-5, xtol=1e-7, max_nfev=25
        )
        return self.dynamics(found.x, start)


def delayed(dynamics: Dynamics, arrays: list[int], samples: float) -> Dynamics:
    """Return the same dynamics, with this delay in the arrays that have these indices."""
    changed = {index: replace(dynamics.arrays[index], delay_samples=samples) for index in arrays}
    return dynamics.with_arrays(changed)


def likely_delays(
    bpms: Complexes,
    outputs: Tones,
    old: Floats,
    dynamics: Dynamics,
    array_of: Indices,
    longest: int,
) -> list[float]:
    """Return the delays at which the outputs best match the orbit, through the old matrix.

    A blind search could be out by one corrector's shift in the table, and fit just as well. There
    are several, as in a closed loop the best may be the feedback's own, at zero.
    """
    omegas = outputs.omegas
    lags = dynamics.with_delay(0).responses(omegas)[array_of]
    shares = (old.T @ real_pairs(bpms)).view(complex)
    cross = (shares * (lags * outputs.mean).conj()).astype(np.complex64)
    cross /= np.linalg.norm(cross, axis=1, keepdims=True) + 1e-30
    delays = np.arange(longest + 1.0)
    match = np.abs(cross @ np.exp(1j * np.outer(omegas, delays)).astype(np.complex64))
    score = (match**2).sum(axis=0)
    peaks = np.flatnonzero((score >= np.append(0, score[:-1])) & (score >= np.append(score[1:], 0)))
    return list(delays[peaks[np.argsort(-score[peaks])[:_STARTS]]].tolist())


def without_aliased_delays(delays: list[float], shift: float) -> list[float]:
    """Drop any delay that is most of a `shift` or more from a better one. `delays` come best first.

    There each corrector has another's signal, and matches as far as their columns are alike.
    """
    return [
        delay
        for rank, delay in enumerate(delays)
        if all(abs(delay - better) < _ALIAS_DISTANCE * shift for better in delays[:rank])
    ]


@dataclass(frozen=True, eq=False)
class _TriedLags:
    dynamics: Dynamics
    lags: Complexes
    fields: Floats
    """The magnets' fields at each tone, weighted and laid out by `real_pairs`."""
    inverse: Floats
    """The inverse of the normal equations' matrix."""
    matrix: Floats
    residual: Floats

    @property
    def cost(self) -> float:
        return float(np.vdot(self.residual, self.residual))


class LagFit:
    """This class fits a `Search` by variable projection (Golub and Pereyra, 1973)."""

    def __init__(
        self,
        orbits: Complexes,
        outputs: Complexes,
        omegas: Floats,
        array_of: Indices,
        weights: Floats,
        search: Search,
    ) -> None:
        self._root, self._omegas, self._array_of = np.sqrt(weights), omegas, array_of
        self._orbits, self._outputs = real_pairs(orbits * self._root), outputs * self._root
        self._search, self._arrays = search, search.arrays
        self._latest: _TriedLags | None = None

    def residual(self, dynamics: Dynamics) -> Complexes:
        return np.asarray(self._try(dynamics).residual.view(complex) / self._root)

    def cost(self, dynamics: Dynamics) -> float:
        return self._try(dynamics).cost

    def refine(self, start: Dynamics) -> Dynamics:
        """Return the best dynamics with as many lags as `start`."""

        def residual(values: Floats) -> Any:
            return self._try(self._search.dynamics(values, start)).residual.ravel()

        def slopes(values: Floats) -> Any:
            return self._slopes(self._try(self._search.dynamics(values, start)))[0]

        return self._search.least_squares(residual, slopes, start)

    def best(self, start: Dynamics, before: Dynamics) -> tuple[Dynamics, float]:
        """Return the dynamics with the fewest lags that explain the data, and an error.

        That is the matrix's relative error due to the error in the dynamics. `before` says which of
        two lags is the chamber's.
        """

        def with_two_lags_in(arrays: tuple[int, ...], like: Dynamics) -> tuple[float, Dynamics]:
            dynamics = self.refine(self._restructured(like, arrays))
            return self._try(dynamics).cost, dynamics

        plain = with_two_lags_in((), start)
        full = with_two_lags_in(tuple(self._arrays), plain[1])
        noise = full[0] / self._orbits.size
        enough = full[0] + max(SIGNIFICANT * noise, NOTICEABLE**2 * float(np.sum(self._orbits**2)))
        fits = [plain]
        if plain[0] > enough and len(self._arrays) == 2:
            fits = [with_two_lags_in(one, full[1]) for one in combinations(self._arrays, 1)]
        cost, dynamics = min(fits, key=lambda fit: fit[0])
        dynamics = dynamics if cost <= enough else full[1]
        scale_error = self._scale_error(self._try(dynamics), noise)
        named = {a: _named(dynamics.arrays[a], before.arrays[a]) for a in self._arrays}
        return dynamics.with_arrays(named), scale_error

    def _restructured(self, like: Dynamics, two_lags: tuple[int, ...]) -> Dynamics:
        """Return `like` with a second lag in only these arrays, and about the same delay."""
        arrays, rate_hz, added_s = {}, like.sample_rate_hz, {}
        highest = max(band.top for band in self._search.bands)
        for index in self._arrays:
            array = like.arrays[index]
            slower, *faster = sorted(array.corners_hz)
            above_tones_hz = rate_hz / 3 * band_of(index, self._search.bands).top / highest
            chamber_hz = (
                (faster or [max(above_tones_hz, 1.5 * slower)])[0] if index in two_lags else None
            )
            arrays[index] = replace(array, corrector_hz=slower, chamber_hz=chamber_hz)
            added = (1 / chamber_hz if chamber_hz else 0) - sum(1 / hz for hz in faster)
            added_s[index] = added / (2 * np.pi)
        dynamics = like.with_arrays(arrays)
        for sharing in self._search.delays:
            mean_s = float(np.mean([added_s[index] for index in sharing if index in added_s]))
            delay = like.arrays[sharing[0]].delay_samples - mean_s * rate_hz
            dynamics = delayed(dynamics, sharing, max(delay, 0))
        return dynamics

    def _try(self, dynamics: Dynamics) -> _TriedLags:
        if self._latest is None or self._latest.dynamics != dynamics:
            lags = dynamics.responses(self._omegas)
            fields = real_pairs(lags[self._array_of] * self._outputs)
            normal = fields @ fields.T
            normal.flat[:: len(normal) + 1] *= 1 + 1e-10
            inverse = np.linalg.inv(normal + 1e-30 * np.eye(len(normal)))
            matrix = self._orbits @ fields.T @ inverse
            residual = self._orbits - matrix @ fields
            self._latest = _TriedLags(dynamics, lags, fields, inverse, matrix, residual)
        return self._latest

    def _slopes(self, trial: _TriedLags) -> tuple[Floats, Floats]:
        """Return the Jacobians of the flattened residual and matrix, as values x parameters."""
        parts = [
            (trial.matrix[:, own] @ trial.fields[own]).view(complex)
            for own in (self._array_of == index for index in self._arrays)
        ]
        values, changes = self._search.parameters(trial.dynamics), []
        for stepped in values + _STEP * np.eye(len(values)):
            lags = self._search.dynamics(stepped, trial.dynamics).responses(self._omegas)
            rates = (lags / trial.lags - 1)[self._arrays] / _STEP
            changes.append(real_pairs((rates[:, None] * parts).sum(axis=0)))
        change = np.vstack(changes)
        absorbed = change @ trial.fields.T @ trial.inverse
        slopes = absorbed @ trial.fields - change
        return slopes.reshape(len(values), -1).T, -absorbed.reshape(len(values), -1).T

    def _scale_error(self, trial: _TriedLags, noise: float) -> float:
        residual, matrix = self._slopes(trial)
        covariance = noise * np.linalg.pinv(residual.T @ residual, rcond=1e-12, hermitian=True)
        variance = np.trace(covariance @ (matrix.T @ matrix))
        return float(np.sqrt(max(variance, 0)) / (np.linalg.norm(trial.matrix) or 1))


def nearest_dynamics(
    start: Dynamics, search: Search, responses: Mapping[int, tuple[Floats, Complexes]]
) -> Dynamics:
    """Fit the delays, and one lag for each array, to each array's response at some frequencies."""
    one_lag = {index: replace(start.arrays[index], chamber_hz=None) for index in search.arrays}
    start = start.with_arrays(one_lag)

    def residual(values: Floats) -> Any:
        plants = search.dynamics(values, start).plants
        ratios = [plants[i].over(omegas) / wanted for i, (omegas, wanted) in responses.items()]
        return np.append(np.log(np.abs(ratios)), np.unwrap(np.angle(ratios)))

    return search.least_squares(residual, "2-point", start)


def _named(found: ArrayDynamics, before: ArrayDynamics) -> ArrayDynamics:
    """Decide which of two fitted lags is the magnet's, as they look alike from the beam.

    The slower is the magnet's, unless it was the chamber's in `before`.
    """
    if found.chamber_hz is None:
        return found
    chamber_is_slower = (before.chamber_hz or np.inf) < before.corrector_hz
    corrector_hz, chamber_hz = sorted(found.corners_hz, reverse=chamber_is_slower)
    return replace(found, corrector_hz=corrector_hz, chamber_hz=chamber_hz)
