"""Fits each corrector's and each BPM's own response: y = -diag(b) R diag(h) u at every tone.

No form of lag is assumed. log h and log b are weighted sums of `bode_terms`, with a corner at each
octave. A corrector's weights are its array's, which are all but free, plus its own, which a
Gaussian prior keeps small where the data are silent. The fit is the maximum a posteriori, by
Gauss-Newton steps on h and on b in turn (Pintelon and Schoukens, System Identification: A Frequency
Domain Approach). The caller solves for R between the steps.

The disturbance lies in a few orbits, so in each band the residual is whitened by its own covariance
over the BPMs. As in `solve_matrix`, the record's two halves take out the bias of the closed loop.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..arrays import Complexes, Floats, Indices, Mask, real_product
from ..machine import Dynamics, MeasuredDevices
from ..machine.devices import LAGUERRE_TERMS, bode_terms
from .averaging import Tones, real_pairs, tone_weights
from .bands import Band, band_of

OCTAVES_BELOW = 3  # how far the corners go below the tones
UNSEEN_LAG = 0.02
"""The prior's standard deviation for the order of an array's lag at or below the lowest tone. It
is twice what skin effect gives."""
LOWEST_OWN_LAG = 0.05
"""The prior's standard deviation for the order of a corrector's own lag an octave above the lowest
tone. The data can hardly tell such a lag from a gain."""
ARRAY_SPREAD, OWN_SPREAD, BPM_SPREAD = 0.3, 0.3, 0.5
"""The prior's standard deviations for any other weight of an array, a corrector and a BPM. A weight
of 1 is a whole first-order lag, or a sample of delay."""
BPM_LAGUERRE_TERMS = 2  # and a delay: a BPM's filter is near the top of the band or above
FREE_GAIN = 1.0  # in the logarithm
MOST_STEP = 1.0  # in log h at any tone. Further than this, the linearisation fails.
_FIXED = 1e-6  # a prior this narrow holds a weight at 0
_BAND = 0.2  # in the logarithm of the frequency. The Hessian takes the terms as constant over it.
_TOP_BANDS = 16  # more, evenly spread, as the Laguerre terms change fastest at the top
_LEAST_TONES = 48  # from which a band's covariance is estimated


@dataclass(frozen=True, eq=False)
class GainPrior:
    """The prior says how far the correctors' log gains at DC may be from the matrix's.

    Its fields are standard deviations.
    """

    own: Floats
    """The standard deviation of each corrector's own log gain."""
    common: float


class _Weights:
    """This class holds the weights of the `bode_terms` for each group of correctors."""

    def __init__(self, members: Floats, spread: Floats) -> None:
        """Start all weights at 0.

        `members` is correctors x groups, of 0 and 1. A weight whose `spread` is 0 stays at 0.
        """
        self.members, self.fitted = members, spread.any(axis=0)
        self.spread = np.maximum(spread, _FIXED)
        """The prior's standard deviations, as groups x terms."""
        self.values = np.zeros_like(self.spread)

    def pack(self, by_group_and_term: Floats) -> Floats:
        return by_group_and_term[:, self.fitted].ravel()


class DeviceFit:
    """This class fits the frequency response of each corrector and each BPM.

    `outputs` has the tones of the excited correctors, and `array_of` the index of each one's array.
    """

    def __init__(
        self,
        bpms: Tones,
        outputs: Tones,
        base: Dynamics,
        array_of: Indices,
        trusted: Mask,
        bands: list[Band],
    ) -> None:
        self._bpms, self._outputs, self._trusted = bpms, outputs, trusted
        self._base, self._array_of, omegas = base, array_of, bpms.omegas
        steps = np.arange(-OCTAVES_BELOW, round(math.log2(omegas[-1] / omegas[0])) + 1)
        self._corners = omegas[-1] * 2.0 ** (steps - steps[-1])
        self._terms = bode_terms(self._corners, omegas)
        places = np.log(omegas) / _BAND + _TOP_BANDS * omegas / omegas[-1]
        starts = np.flatnonzero(np.diff(np.floor(places), prepend=np.inf))
        self._bands = [slice(*edges) for edges in pairwise([*starts.tolist(), len(omegas)])]

        def spreads(usual: float, lags: Floats, laguerre: int) -> Floats:
            resonant = usual * (np.arange(LAGUERRE_TERMS) < laguerre)
            return np.array([FREE_GAIN, usual, *lags, *resonant])

        members = ((np.isin(array_of, band.arrays), band.low) for band in bands)
        self.lowest_tones = [(own, low * base.sample_rate_hz) for own, low in members if own.any()]
        """A pair for each band: a mask of the correctors that played it, and its lowest tone in
        Hz."""
        own, shared = [], []
        for index in range(len(base.arrays)):
            band = band_of(index, bands)
            # Each corner's place in octaves above the lowest of the array's own tones.
            octaves = steps - max(round(math.log2(2 * math.pi * band.low / omegas[0])), 0)
            own_lags = np.select([octaves < 1, octaves == 1], [0, LOWEST_OWN_LAG], OWN_SPREAD)
            array_lags = np.where(octaves < 1, UNSEEN_LAG, ARRAY_SPREAD)
            own.append(spreads(OWN_SPREAD, own_lags, 0))
            shared.append(
                spreads(ARRAY_SPREAD, array_lags * (octaves >= -OCTAVES_BELOW), LAGUERRE_TERMS)
            )
        self._own = _Weights(np.eye(len(array_of)), np.array(own)[array_of])
        self._arrays = _Weights(np.eye(len(base.arrays))[array_of], np.array(shared))
        self._bpm_spread = spreads(BPM_SPREAD, 0.0 * steps, BPM_LAGUERRE_TERMS)
        self._bpm_weights = np.zeros((len(trusted), len(self._terms)))
        self._factor: tuple[Floats, bool] | None = None

    @property
    def _corrector_weights(self) -> Floats:
        return np.asarray(self._own.values + self._arrays.values[self._array_of])

    @property
    def gains(self) -> Floats:
        """Return the factors that the fit puts on the columns of the matrix that it is given."""
        return np.asarray(np.exp(self._corrector_weights[:, 0]))

    def fields(self) -> Tones:
        """Return the magnets' fields -h u, with each response h scaled to 1 at DC."""
        h = np.exp(real_product(self._corrector_weights[:, 1:], self._terms[1:]))
        return self._outputs.times(-h * self._base.responses(self._outputs.omegas)[self._array_of])

    def beam(self) -> Tones:
        """Return the beam's motion y / b: the readings without the BPMs' own responses."""
        return self._bpms.times(np.exp(-real_product(self._bpm_weights[:, 1:], self._terms[1:])))

    def devices(self, array_of: Indices, columns: Indices) -> MeasuredDevices:
        """Return the fitted responses of a ring in which the correctors `columns` were excited.

        Any other corrector gets its array's response.
        """
        weights = self._arrays.values[array_of]
        weights[columns] = self._corrector_weights
        bpm_weights = self._bpm_weights[:, 1:]
        return MeasuredDevices(self._base, array_of, self._corners, weights[:, 1:], bpm_weights)

    def restart_gains(self, factors: Floats | float = 1.0, prior: GainPrior | None = None) -> None:
        """Reset the correctors' gains to `factors`, the best guess for a new matrix."""
        logs = np.log(factors) * np.ones(len(self._array_of))
        self._arrays.values[:, 0] = np.median(logs)
        self._own.values[:, 0] = logs - np.median(logs)
        if prior:
            self._own.spread[:, 0], self._arrays.spread[:, 0] = prior.own, prior.common

    def step_bpms(self, matrix: Floats) -> None:
        """Take one Gauss-Newton step on each BPM's response, which is a problem of its own."""
        motion = self.fields().through(matrix * self.gains)
        residual = self.beam() - motion
        variances = _noise_variances(residual.mean)[:, None]
        weights = tone_weights(residual.mean[self._trusted] / np.sqrt(variances[self._trusted]))
        weights = weights * 2 / variances
        terms, spread = self._terms[self._bpm_spread > 0], self._bpm_spread[self._bpm_spread > 0]
        products = (terms[:, None].conj() * terms).real.reshape(-1, terms.shape[1])
        hessians = (weights * np.abs(motion.mean) ** 2 @ products.T).reshape(-1, *[len(terms)] * 2)
        gradients = real_pairs(weights * motion.correlation(residual)) @ real_pairs(terms).T
        values = self._bpm_weights[:, self._bpm_spread > 0]
        gradients -= values / spread**2
        steps = np.linalg.solve(hessians + np.diag(spread**-2.0), gradients[..., None])[..., 0]
        self._bpm_weights[:, self._bpm_spread > 0] += steps * self._damping(steps, terms)
        self._bpm_weights[:, 0] = 0  # a BPM's gain belongs to the matrix

    def step_correctors(self, matrix: Floats) -> float:
        """Take one Gauss-Newton step on the correctors' responses, and return its size.

        The size is the mean change of log h over the bands, at the 98th percentile of the
        correctors, plus the largest of any array.
        """
        from scipy.linalg import cho_factor, cho_solve  # slow to import

        blocks, sizes = (self._own, self._arrays), []
        couplings, slopes = self._linearise(matrix[self._trusted] * self.gains)
        centres = np.array([self._terms[:, band].mean(axis=1) for band in self._bands])
        hessian = np.block([[_hessian(couplings, centres, a, b) for b in blocks] for a in blocks])
        by_term = real_pairs(slopes) @ real_pairs(self._terms).T
        gradient = np.concatenate([each.pack(each.members.T @ by_term) for each in blocks])
        spread = np.concatenate([each.pack(each.spread) for each in blocks])
        values = np.concatenate([each.pack(each.values) for each in blocks])
        hessian.flat[:: len(hessian) + 1] += spread**-2.0
        self._factor = cho_factor(hessian.T, overwrite_a=True, check_finite=False)
        step = cho_solve(self._factor, gradient - values / spread**2, check_finite=False)
        for each, part in zip(blocks, np.split(step, [self._own_count]), strict=True):
            steps, terms = part.reshape(len(each.values), -1), self._terms[each.fitted]
            each.values[:, each.fitted] += steps * self._damping(steps, terms)
            sizes.append(np.abs(steps @ centres[:, each.fitted].T).mean(axis=1))
        return float(np.quantile(sizes[0], 0.98) + sizes[1].max())

    def gain_errors(self, among: Mask) -> tuple[Floats, float]:
        """Return the standard errors of these log gains about their mean, and that of the mean.

        Call it after `step_correctors`.
        """
        from scipy.linalg import cho_solve  # slow to import

        assert self._factor
        picks = np.vstack(
            [
                np.kron(each.members.T, np.eye(each.fitted.sum(), 1))
                for each in (self._own, self._arrays)
            ]
        )
        picks = picks[:, among]
        covariance = picks.T @ cho_solve(self._factor, picks, check_finite=False)
        shares = 1 / np.diag(covariance)  # so that a dead corrector is left out of the mean
        shares /= shares.sum()
        common = shares @ covariance @ shares
        return np.sqrt(np.diag(covariance) - 2 * covariance @ shares + common), math.sqrt(common)

    @property
    def _own_count(self) -> int:
        return len(self._array_of) * int(self._own.fitted.sum())

    def _linearise(self, R: Floats) -> tuple[Complexes, Complexes]:
        """Return the parts from which the Gauss-Newton Hessian and gradient are built.

        Let v be the fields, W a band's whitening and e the residual. The first part has, for each
        band, the sum over its tones of conj(v) vᵀ, times Rᵀ W R element by element. The second has
        conj(v) Rᵀ W e at each tone.
        """
        fields = self.fields()
        residual = self.beam()[self._trusted] - fields.through(R)
        floor, count = np.diag(_noise_variances(residual.mean)), len(fields.omegas)
        couplings, slopes = [], []
        for band in self._bands:
            more = max(_LEAST_TONES - (band.stop - band.start), 0)
            first = max(min(band.start - more // 2, count - _LEAST_TONES), 0)
            near = residual.at(slice(first, first + band.stop - band.start + more))
            samples = real_pairs(np.hstack([near.mean, near.noise]))
            whitened = np.linalg.solve(samples @ samples.T / samples.shape[1] + floor, R).T
            v = fields.at(band)
            couplings.append(whitened @ R * (v.mean.conj() @ v.mean.T))
            slopes.append(v.correlation(residual.at(band).through(whitened)))
        return np.array(couplings), np.hstack(slopes)

    @staticmethod
    def _damping(steps: Floats, terms: Complexes) -> Floats:
        largest = np.abs(real_product(steps, terms)).max(axis=1, keepdims=True)
        return np.asarray(MOST_STEP / np.maximum(largest, MOST_STEP))


def _hessian(couplings: Complexes, centres: Complexes, rows: _Weights, columns: _Weights) -> Floats:
    """Return one block of the Hessian, in the order of `_Weights.pack`.

    `centres` has each term's mean in each band, as bands x terms.
    """
    groups = rows.members.T @ couplings.real @ columns.members
    groups = np.concatenate([groups, -rows.members.T @ couplings.imag @ columns.members])
    terms = centres[:, rows.fitted, None].conj() * centres[:, None, columns.fitted]
    block = np.tensordot(groups, np.concatenate([terms.real, terms.imag]), (0, 0))
    return block.transpose(0, 2, 1, 3).reshape(block.shape[0] * block.shape[2], -1)


def _noise_variances(residual: Complexes) -> Floats:
    """Estimate the noise variance of the real or imaginary part of each BPM's tones.

    It comes from the median over the tones, which the beam's lines do not affect.

    None counts as quieter than a tenth of the usual one, as a frozen BPM would.
    """
    variances = np.median(np.abs(residual) ** 2, axis=1) / (2 * math.log(2))
    return np.asarray(np.maximum(variances, np.median(variances) / 10 or 1.0))
