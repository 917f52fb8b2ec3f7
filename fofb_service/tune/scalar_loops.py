"""A loop for each group of like modes: the quick stand-in for the whole loop that the search uses.

With `weighted`, the loop's gain is L = Gf (l - ls) + Γ ls. Here l = T / (1 - T), ls is the same of
the slow array's T, and Gf = Rf Kf. The eigenvectors of Gf do not depend on μ. In them, and in the
directions that the fast array cannot reach, L is nearly diagonal, and only the diagonal is kept.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Floats
from ..config import FullTuning
from ..design import Design, design_filters
from ..machine import Machine
from .disturbance import Disturbance

ZONES = 12
"""The peaks are given for this many stretches of frequency, and then one beside each line."""
_BESIDE = np.concatenate([-np.geomspace(5, 0.02, 11), [0], np.geomspace(0.02, 5, 11)])


@dataclass(frozen=True, eq=False)
class Estimate:
    mu: float
    residual: Floats
    """The true beam's power in each band, in µm², as a mean over the BPMs."""
    efforts_ma: Floats
    """The RMS outputs of the slow array and the fast one."""
    hz: Floats
    """Zones x points, as are the next three."""
    sensitivity: Floats
    """The largest |S| of any mode."""
    complement: Floats
    """The largest |1 - S|."""
    coupling: Floats
    """The size of the change in S for an RMS error of 1 in the correctors' gains."""
    gains: Floats
    """To the slow and the fast outputs, in A/mm, as 2 x zones x points."""

    def robust(self, gain_error: float) -> Floats:
        """The norm of [[|S|, x], [0, |S|]], where x is the change that the error makes."""
        half = gain_error * self.coupling / 2
        return np.asarray(np.hypot(self.sensitivity, half) + half)

    @property
    def rms_um(self) -> float:
        return math.sqrt(self.residual.sum())


class ScalarLoops:
    def __init__(
        self, machine: Machine, tuning: FullTuning, design: Design, disturbance: Disturbance
    ) -> None:
        """`design` is any for these devices. Only its modes are used."""
        selection, U = design.gains.selection, design.modes
        self._dynamics, self.two_arrays = machine.dynamics, len(design.sigma_f) > 0
        weights = np.append(tuning.mode_weights, np.ones(U.shape[1]))[: U.shape[1]]
        self.strengths = weights * design.singular_values**2
        """w σ² of each mode: the μ that halves its speed."""

        # Columns in mode space: first those that the fast array reaches, then the rest.
        reached = len(design.sigma_f)
        spans = np.hsplit(np.linalg.qr(U.T @ design.X)[0], [reached])
        pairs = [np.linalg.eigh((span.T / self.strengths) @ span) for span in spans]
        V = np.hstack([span @ vectors for span, (_, vectors) in zip(spans, pairs, strict=True)])
        weakness, fast = np.concatenate([z for z, _ in pairs]), np.arange(len(V)) < reached
        levels = np.rint(3 * np.log10(np.maximum(weakness, 1e-3 / self.strengths.max())))
        members = np.equal.outer(np.unique(2 * levels + fast), 2 * levels + fast).astype(float)
        self._count = members.sum(axis=1)
        mean = members / self._count[:, None]
        self._weakness, self._fast, self._overlap = mean @ weakness, mean @ fast, mean @ V.T**2

        R = (U @ V).T @ machine.block(selection)
        Rs, Rf = np.hsplit(R, [len(selection.slow)])
        inverses = np.linalg.pinv(Rs), np.linalg.pinv(Rf * fast[:, None], 1e-7)
        costs = np.array([(inverse**2).sum(axis=0) for inverse in inverses])
        self._costs = costs @ mean.T
        """For each array, the square of the current that moves a group's direction by 1 mm."""
        self._kicks = np.array(
            [mean @ (each**2).sum(axis=1) / max(each.shape[1], 1) for each in (Rs, Rf)]
        )
        """The square of the move along one, for 1 A in a typical corrector of each array."""

        first, self.hz = disturbance.bands(0.005)
        along = disturbance.power_along(U @ V)
        # The BPMs' noise is alike in every direction and bin, and is all that most of them hold.
        noise = np.median(along[len(along) // 2 :].mean(axis=0))
        bpms = len(U)
        along, bins = np.add.reduceat(along, first).T, np.diff(first, append=len(along))
        self._noise = np.outer(self._count, noise * bins) / bpms
        self._motion = members @ along / bpms - self._noise
        self._drive = np.array(
            [
                (members * cost) @ along / max(len(inverse), 1)
                for cost, inverse in zip(costs, inverses, strict=True)
            ]
        )
        beyond = np.add.reduceat(disturbance.power, first) - along.sum(axis=0) / bpms
        self._beyond = beyond - noise * bins * (bpms - len(V)) / bpms
        self._zones_hz = (
            np.geomspace(1e-4, 0.5, ZONES * len(_BESIDE)) * machine.dynamics.sample_rate_hz
        )

        self.bin_hz, self.rate_hz = disturbance.bin_hz, machine.dynamics.sample_rate_hz

    def estimate(self, tuning: FullTuning) -> Estimate:
        beside = [np.abs(line.hz + line.half_width_hz * _BESIDE) + 1e-3 for line in tuning.lines]
        probes, bands = np.concatenate([self._zones_hz, *beside]), len(self.hz)
        S, slow, fast, lags = self._responses(tuning, np.append(self.hz, probes))

        left = _squared(S)
        moved = left[:, :bands] * self._motion + _squared(1 - S[:, :bands]) * self._noise
        outputs = np.array([_squared(slow), _squared(fast)])
        efforts = np.sqrt((outputs[:, :, :bands] * self._drive).sum(axis=(1, 2)))

        # An error D in the gains changes S by S R D M. The norm of A D B, for a random diagonal D,
        # is about the 2-norm of each times the Frobenius norm of the other.
        left, outputs = left[:, bands:], outputs[:, :, bands:] * self._costs[:, :, None]
        after = left * self._kicks[:, :, None]
        before = outputs * _squared(lags[:, None, bands:])
        coupling = sum(
            np.sqrt((a.max(axis=1) * (self._count @ b)).sum(axis=0))
            for a, b in [(after, before), (before, after)]
        )
        shape = -1, len(_BESIDE)
        return Estimate(
            tuning.mu,
            np.maximum(moved.sum(axis=0) + self._beyond, 1e-18),
            efforts,
            probes.reshape(shape),
            np.sqrt(left.max(axis=0)).reshape(shape),
            np.abs(1 - S[:, bands:]).max(axis=0).reshape(shape),
            np.reshape(coupling, shape),
            np.sqrt(outputs.max(axis=1)).reshape(2, *shape),
        )

    def _responses(self, tuning: FullTuning, hz: Floats) -> tuple[Complexes, ...]:
        """S, and the orbit that each array's outputs ask for, as groups x hz. Then the two lags."""
        gamma = self.strengths / (self.strengths + tuning.mu)
        filters = design_filters(self._dynamics, tuning, self.two_arrays, float(gamma.min()))
        angles = 2 * np.pi * hz / self._dynamics.sample_rate_hz
        (qs, qf), lags = (
            filters.outputs(angles),
            np.array([g.over(angles) for g in self._dynamics.plants]),
        )
        ts, tf = filters.models(angles) * [qs, qf]
        by_slow, by_both = 1 / (1 - ts), 1 / (1 - ts - tf)
        slow_gain, fast_gain = self._overlap @ gamma, self._fast / (1 + tuning.mu * self._weakness)
        slow = np.outer(slow_gain, qs * by_slow) + np.outer(fast_gain, qs * (by_both - by_slow))
        fast = np.outer(fast_gain, qf * by_both)
        S = 1 / (1 + slow * lags[0] + fast * lags[1])
        return S, slow * S, fast * S, lags


def _squared(values: Complexes) -> Floats:
    return np.asarray(values.real**2 + values.imag**2)
