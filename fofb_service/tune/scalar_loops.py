"""A loop for each group of like modes: the quick stand-in for the whole loop that the search uses.

With `weighted`, the loop's gain is L = Gf (l - ls) + Γ ls. Here l = T / (1 - T), ls is the same of
the slow array's T, and Gf = Rf Kf. The eigenvectors of Gf do not depend on μ. In them, and in the
directions that the fast array cannot reach, L is nearly diagonal, and only the diagonal is kept.

Correctors that differ from their array's mean by a diagonal D couple the modes, and change S by
S R D M, with M the response to the magnets. For a random D, the norm of A D B is about the RMS of D
times the 2-norm of each of A and B times the Frobenius norm of the other.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Complexes, Floats, Mask
from ..config import FullTuning
from ..design import Design, design_filters, paths_of
from ..machine import RingPlane, Selection
from .disturbance import Disturbance

ZONES = 12
"""The number of frequency zones in which peaks are found. Each rejected line adds one more zone."""
SPREAD_SHARE = 0.6
"""The factor on the module's estimate of the coupling, which counts both products in full. It comes
from fits to the whole loop."""
_GROUPS_PER_DECADE = 3  # of the modes' strength
_BAND = 0.005  # of its frequency: the width over which the disturbance's bins are merged
_LINE_OFFSETS = np.concatenate([-np.geomspace(5, 0.02, 11), [0], np.geomspace(0.02, 5, 11)])


@dataclass(frozen=True, eq=False)
class Estimate:
    mu: float
    residual: Floats
    """The true beam's power in each band, in µm², as a mean over the BPMs."""
    efforts_ma: Floats
    """The RMS outputs of the slow array and the fast one."""
    slews_ma_per_s: Floats
    """The RMS rate of change of the same outputs."""
    hz: Floats
    """The frequencies at which the next four fields are given, as zones x points."""
    modal: Floats
    """The largest |S| of any mode."""
    complement: Floats
    """The largest |1 - S|."""
    coupling: Floats
    """The size of the change in S for the machine's `gain_error` and `bandwidth_error`."""
    known_coupling: Floats
    """The size of the change in S for the measured differences between the correctors."""
    gains: Floats
    """The gain from the disturbance to the slow and the fast outputs, in A/mm, as 2 x zones x
    points."""

    @cached_property
    def sensitivity(self) -> Floats:
        return self.robust(0.0)

    def robust(self, errors: float) -> Floats:
        """Return the norm of [[|S|, x], [0, |S|]], an estimate of S with errors in the devices.

        Here x is the coupling of the modes, with the machine's errors multiplied by `errors`.
        """
        half = np.hypot(errors * self.coupling, self.known_coupling) / 2
        return np.asarray(np.hypot(self.modal, half) + half)

    @property
    def rms_um(self) -> float:
        return math.sqrt(self.residual.sum())


class ScalarLoops:
    def __init__(
        self, machine: RingPlane, tuning: FullTuning, design: Design, disturbance: Disturbance
    ) -> None:
        """Group the modes, and share the disturbance among the groups.

        `design` may be any design for these devices, as only its matrix and modes are used.
        """
        selection, U = design.gains.selection, design.modes
        self._dynamics, self.two_arrays = machine.dynamics, len(design.sigma_f) > 0
        weights = np.append(tuning.mode_weights, np.ones(U.shape[1]))[: U.shape[1]]
        self.strengths = weights * design.singular_values**2
        """The strength w σ² of each mode, which is the μ that halves its speed."""

        V, weakness, fast = _directions(design, self.strengths)
        members = _group_modes(weakness, fast, self.strengths)
        self._count = members.sum(axis=1)
        mean = members / self._count[:, None]
        self._weakness, self._fast, self._overlap = mean @ weakness, mean @ fast, mean @ V.T**2

        R = (U @ V).T @ design.matrix
        Rs, Rf = selection.split(R, axis=1)
        inverses = np.linalg.pinv(Rs), np.linalg.pinv(Rf * fast[:, None], 1e-7)
        costs = np.array([(inverse**2).sum(axis=0) for inverse in inverses])
        self._costs = costs @ mean.T
        """The square of the current that moves a group's direction by 1 mm, as arrays x groups."""
        self._kicks = np.array(
            [mean @ (each**2).sum(axis=1) / max(each.shape[1], 1) for each in (Rs, Rf)]
        )
        """The square of the move along a group's direction for 1 A in a typical corrector, as
        arrays x groups."""

        self._distribute_power(disturbance, U @ V, members, costs, [len(each) for each in inverses])
        self.bin_hz, self.rate_hz = disturbance.bin_hz, machine.dynamics.sample_rate_hz
        self._zones_hz = np.geomspace(1e-4, 0.5, ZONES * len(_LINE_OFFSETS)) * self.rate_hz
        self._arrays = _ArrayResponses(machine, selection, self._zones_hz)

    def _distribute_power(
        self,
        disturbance: Disturbance,
        directions: Floats,
        members: Floats,
        costs: Floats,
        correctors: list[int],
    ) -> None:
        """Work out the power of the motion, the noise and the currents, in each group and band."""
        first, self.hz = disturbance.bands(_BAND)
        along = disturbance.power_along(directions)
        # The BPMs' noise is alike in every direction and bin, and is all that most of them hold.
        noise = np.median(along[len(along) // 2 :].mean(axis=0))
        bpms, controlled = directions.shape
        along, bins = np.add.reduceat(along, first).T, np.diff(first, append=len(along))
        self._noise = np.outer(self._count, noise * bins) / bpms
        self._motion = members @ along / bpms - self._noise
        self._drive = np.array(
            [
                (members * cost) @ along / max(count, 1)
                for cost, count in zip(costs, correctors, strict=True)
            ]
        )
        beyond = np.add.reduceat(disturbance.power, first) - along.sum(axis=0) / bpms
        self._beyond = beyond - noise * bins * (bpms - controlled) / bpms

    def estimate(self, tuning: FullTuning) -> Estimate:
        beside = [
            np.abs(line.hz + line.half_width_hz * _LINE_OFFSETS) + 1e-3 for line in tuning.lines
        ]
        probes, bands = np.concatenate([self._zones_hz, *beside]), len(self.hz)
        S, slow, fast, lags = self._responses(tuning, np.append(self.hz, probes))

        left = _squared(S)
        moved = left[:, :bands] * self._motion + _squared(1 - S[:, :bands]) * self._noise
        outputs = np.array([_squared(slow), _squared(fast)])
        efforts = (outputs[:, :, :bands] * self._drive).sum(axis=1)

        left, outputs = left[:, bands:], outputs[:, :, bands:] * self._costs[:, :, None]
        after = left * self._kicks[:, :, None]
        before = outputs * _squared(lags[:, None, bands:])
        products = [
            a.max(axis=1) * (self._count @ b) for a, b in [(after, before), (before, after)]
        ]
        coupling, known = (
            sum(np.sqrt((spread**2 * each).sum(axis=0)) for each in products)
            for spread in self._arrays.spreads(probes)
        )
        shape = -1, len(_LINE_OFFSETS)
        return Estimate(
            tuning.mu,
            np.maximum(moved.sum(axis=0) + self._beyond, 1e-18),
            np.sqrt(efforts.sum(axis=1)),
            np.sqrt(efforts @ (2 * np.pi * self.hz) ** 2),
            probes.reshape(shape),
            np.sqrt(left.max(axis=0)).reshape(shape),
            np.abs(1 - S[:, bands:]).max(axis=0).reshape(shape),
            np.reshape(coupling, shape),
            SPREAD_SHARE * np.reshape(known, shape),
            np.sqrt(outputs.max(axis=1)).reshape(2, *shape),
        )

    def _responses(self, tuning: FullTuning, hz: Floats) -> tuple[Complexes, ...]:
        """Return S, the orbits that the slow and fast outputs ask for, and the arrays' lags.

        The first three are groups x `hz`, and the last is arrays x `hz`.
        """
        gamma = self.strengths / (self.strengths + tuning.mu)
        arrays_used = 2 if self.two_arrays else 1
        filters = design_filters(self._dynamics, tuning, arrays_used, float(gamma.min()))
        omegas = 2 * np.pi * hz / self._dynamics.sample_rate_hz
        paths = paths_of(filters, self._dynamics.decimation, arrays_used)
        (qs, qf), lags = [path.q.over(omegas) for path in paths], self._arrays.means(hz)
        ts, tf = (path.model.over(omegas) * q for path, q in zip(paths, (qs, qf), strict=True))
        by_slow, by_both = 1 / (1 - ts), 1 / (1 - ts - tf)
        slow_gain, fast_gain = self._overlap @ gamma, self._fast / (1 + tuning.mu * self._weakness)
        slow = np.outer(slow_gain, qs * by_slow) + np.outer(fast_gain, qs * (by_both - by_slow))
        fast = np.outer(fast_gain, qf * by_both)
        S = 1 / (1 + slow * lags[0] + fast * lags[1])
        return S, slow * S, fast * S, lags


def _directions(design: Design, strengths: Floats) -> tuple[Floats, Floats, Mask]:
    """Return the directions in which the loop is nearly diagonal, and two properties of each.

    The directions are columns in mode space, and those that the fast array reaches come first. The
    properties are its weakness, which is the mean of 1 / strength along it, and whether the fast
    array reaches it.
    """
    reached = len(design.sigma_f)
    spans = np.hsplit(np.linalg.qr(design.modes.T @ design.X)[0], [reached])
    pairs = [np.linalg.eigh((span.T / strengths) @ span) for span in spans]
    V = np.hstack([span @ vectors for span, (_, vectors) in zip(spans, pairs, strict=True)])
    return V, np.concatenate([values for values, _ in pairs]), np.arange(len(V)) < reached


def _group_modes(weakness: Floats, fast: Mask, strengths: Floats) -> Floats:
    """Group the directions that are about equally weak and are reached by the same arrays.

    The result is groups x directions, of 0 and 1.
    """
    levels = np.rint(_GROUPS_PER_DECADE * np.log10(np.maximum(weakness, 1e-3 / strengths.max())))
    labels = 2 * levels + fast
    return np.asarray(np.equal.outer(np.unique(labels), labels), float)


class _ArrayResponses:
    """This class gives each array's mean response and spread, as arrays x frequencies."""

    def __init__(self, machine: RingPlane, selection: Selection, grid_hz: Floats) -> None:
        self._machine, self._grid_hz = machine, grid_hz
        omegas = self._omegas(grid_hz)
        self._ratios = np.ones((len(machine.arrays), len(omegas)), complex)
        self._measured = np.zeros(self._ratios.shape)
        if machine.devices:
            each, nominal = machine.corrector_responses(omegas), machine.dynamics.responses(omegas)
            bpms = machine.bpm_responses(omegas)[selection.bpms].mean(axis=0)
            for array, own in enumerate(selection.arrays):
                if len(own):
                    mean = each[own].mean(axis=0)
                    self._ratios[array] = bpms * mean / nominal[array]
                    self._measured[array] = each[own].std(axis=0) / np.abs(mean)

    def means(self, hz: Floats) -> Complexes:
        nominal = self._machine.dynamics.responses(self._omegas(hz))
        return np.asarray(nominal * [np.interp(hz, self._grid_hz, each) for each in self._ratios])

    def spreads(self, hz: Floats) -> tuple[Floats, Floats]:
        """Return the relative RMS spread of each array's responses, as allowed for and as measured.

        The first comes from the machine's errors. Each is arrays x `hz`.
        """
        machine = self._machine
        corners = [[array.dynamics.corrector_hz] for array in machine.arrays]
        allowed = np.hypot(machine.gain_error, machine.bandwidth_error * hz / np.hypot(hz, corners))
        return allowed, np.array([np.interp(hz, self._grid_hz, each) for each in self._measured])

    def _omegas(self, hz: Floats) -> Floats:
        return 2 * np.pi * hz / self._machine.dynamics.sample_rate_hz


def _squared(values: Complexes) -> Floats:
    return np.asarray(values.real**2 + values.imag**2)
