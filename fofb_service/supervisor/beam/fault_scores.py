"""Scores how well a fault of one device explains a change in the orbit's disturbance.

Real disturbances are kicks, so their covariance is about C = R̂ R̂ᵀ + ε² I, where R̂ is the response
matrix with columns of unit RMS, over √(its columns). A device's *pattern* a is its row of the
identity for a BPM, and its column of R for a corrector. By generalised least squares, a
disturbance d holds this much of that pattern, in µm of offset or mA of kick, with this score:

    amount = aᵀ C⁻¹ d / aᵀ C⁻¹ a        score = aᵀ C⁻¹ d / √(aᵀ C⁻¹ a)

Many random kicks give all the devices of one kind about the same spread of scores.
"""

import numpy as np

from ...arrays import Floats, Indices, Mask

UNMODELLED_FRACTION = 0.02
"""The fraction ε of a healthy disturbance that kicks do not explain, because the matrix is not
exact."""
NEIGHBOUR_CORRELATION = 0.15
"""Two devices are neighbours if their scores have this correlation."""
MIN_BPM_CONTRAST = 4.0
"""The factor by which a BPM's score must exceed its neighbours' residual scores. A kick between two
correctors looks somewhat like a BPM's offset, and reaches a factor of up to 3."""
MAX_JOINT_FAULTS = 3
"""The largest number of faults that are fitted together. Once one is reported, the rest are judged
without it."""
MAX_CROSSTALK = 0.25
"""The largest fraction of a device's score that may be due to the other devices in the fit."""
FALSE_ALARM_PROBABILITY = 1e-9
"""The probability that random kicks give one score that counts as significant."""
NOISE_UM = 1e-3
"""The least noise that is assumed, because the readings are whole nanometres."""


class FaultScores:
    """This estimator scores every device from the BPMs `rows` of `response`, which is in µm/mA.

    Devices are numbered from 0, BPMs first.

    Any other BPM, and a corrector that moves none of these, has amounts and scores of 0.
    """

    def __init__(self, response: Floats, rows: Indices) -> None:
        self.rows = rows
        seen = response[rows]
        self._correctors = len(response) + np.flatnonzero(seen.any(axis=0))
        kicks = response[:, seen.any(axis=0)]
        kicks = kicks / np.sqrt(np.mean(kicks[rows] ** 2, axis=0) * kicks.shape[1])
        covariance = kicks[rows] @ kicks.T
        inverse = np.linalg.inv(covariance[:, rows] + UNMODELLED_FRACTION**2 * np.eye(len(rows)))
        self._prediction = inverse @ covariance
        patterns = np.hstack([np.eye(len(response))[rows], seen])
        weights = inverse @ patterns
        information = np.sum(patterns * weights, axis=0)
        self.units = np.where(information > 0, information, np.inf) ** -0.5
        """The offset (µm) or kick (mA) of each device that gives a score of 1."""
        self._weights = weights * self.units
        self._correlations = (patterns * self.units).T @ self._weights
        # The tail of Student's t with ν degrees of freedom is under (1 + t² / ν)^(-ν / 2).
        freedom = len(rows) - 1
        self._significant = np.sqrt(freedom * (FALSE_ALARM_PROBABILITY ** (-2 / freedom) - 1))

    def scores(self, disturbances_um: Floats) -> Floats:
        """Return the scores as (..., devices), for disturbances of shape (..., all BPMs)."""
        return np.asarray(disturbances_um[..., self.rows] @ self._weights)

    def expected_um(self, disturbances_um: Floats) -> Floats:
        """Predict the disturbances at every BPM from those at the BPMs `rows`."""
        return np.asarray(disturbances_um[..., self.rows] @ self._prediction)

    def stand_out(self, devices: Indices, scores: Floats) -> Mask:
        """Return whether each device explains its row of `scores`, alone or with distant BPMs.

        On a small ring one fault would hide another. So the BPM that scores most in what is left
        joins the fit, as in orthogonal matching pursuit, and then all of the group must stand out.
        """
        found, groups = np.zeros(len(devices), bool), devices[:, None]
        alone = scores[np.arange(len(devices)), devices]
        for _ in range(MAX_JOINT_FAULTS):
            patterns = self._correlations[groups]  # rows x members x devices
            overlaps = np.take_along_axis(patterns, groups[:, None], axis=2)
            amounts = np.linalg.solve(overlaps, np.take_along_axis(scores, groups, 1)[..., None])
            parts = amounts * patterns
            rest = scores - parts.sum(axis=1)
            is_its_own = np.abs(amounts[:, 0, 0] - alone) <= MAX_CROSSTALK * np.abs(alone)
            found |= is_its_own & self._are_significant(groups, parts, rest).all(axis=1)
            far = (np.abs(patterns[..., self.rows]) <= NEIGHBOUR_CORRELATION).all(axis=1)
            if found.all() or not far.any(axis=1).all():
                break
            joining = self.rows[np.where(far, np.abs(rest[:, self.rows]), -1).argmax(axis=1)]
            groups = np.column_stack([groups, joining])
        return found

    def _are_significant(self, groups: Indices, parts: Floats, rest: Floats) -> Mask:
        """Return whether each fitted fault stands clear of the residual, as rows x group members.

        It must score more than its neighbours do, and significantly more than most BPMs do in the
        rest. A BPM must also score `MIN_BPM_CONTRAST` times its neighbours' rest. A corrector must
        also outdo most correctors, to which kicks give higher scores.
        """
        is_corrector = np.isin(groups, self._correctors)
        scores, rest = np.abs(parts + rest[:, None]), np.abs(rest)
        own = np.take_along_axis(scores, groups[..., None], axis=2)[..., 0]
        near = np.abs(self._correlations[groups]) > NEIGHBOUR_CORRELATION
        floor = MIN_BPM_CONTRAST * ~is_corrector[..., None] * rest[:, None]
        rival = (near * np.maximum(scores, floor)).max(axis=2)
        spread = np.maximum(_spread(rest[:, self.rows]), NOISE_UM / UNMODELLED_FRACTION)
        if is_corrector.any():
            spread = np.maximum(spread, is_corrector * _spread(rest[:, self._correctors]))
        return np.asarray((own >= rival) & (own > self._significant * spread))


def _spread(sizes: Floats) -> Floats:
    """Estimate each row's σ from its 80th percentile, which is 1.28 σ for normal values.

    An RMS would be raised by the faults themselves.
    """
    return np.asarray(np.sort(sizes)[:, [int(0.8 * sizes.shape[1])]] / 1.28)
