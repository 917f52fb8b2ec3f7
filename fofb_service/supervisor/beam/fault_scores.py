"""How well one device alone explains a change of the orbit's disturbance.

Real disturbances are kicks, so their covariance is about C = R̂ R̂ᵀ + ε² I, where R̂ is the response
matrix with columns of unit RMS, over √(its columns). A device's *pattern* a is its row of the
identity for a BPM, and its column of R for a corrector. By generalised least squares, a
disturbance d holds this much of that pattern, in µm of offset or mA of kick, with this score:

    amount = aᵀ C⁻¹ d / aᵀ C⁻¹ a        score = aᵀ C⁻¹ d / √(aᵀ C⁻¹ a)

If d is made of many random kicks, all the scores have one spread.
"""

import numpy as np

from ...arrays import Floats, Indices

NOT_KICKS = 0.02
"""ε: the share of a healthy disturbance that kicks do not explain, as the matrix is not exact."""
NEIGHBOURLY = 0.15
"""Two devices are neighbours if their scores have this correlation."""
CHANCE = 1e-9
"""That random kicks give one score that counts as significant."""
NOISE_UM = 1e-3
"""The readings are whole nanometres."""


class FaultScores:
    """For the BPMs `rows` of `response`, in µm/mA. Devices are numbered BPMs first, from 0.

    Any other BPM, and a corrector that moves none of these, has amounts and scores of 0.
    """

    def __init__(self, response: Floats, rows: Indices) -> None:
        self.rows = rows
        seen = response[rows]
        kicks = response[:, seen.any(axis=0)]
        kicks = kicks / np.sqrt(np.mean(kicks[rows] ** 2, axis=0) * kicks.shape[1])
        covariance = kicks[rows] @ kicks.T
        inverse = np.linalg.inv(covariance[:, rows] + NOT_KICKS**2 * np.eye(len(rows)))
        self._prediction = inverse @ covariance
        patterns = np.hstack([np.eye(len(response))[rows], seen])
        weights = inverse @ patterns
        information = np.sum(patterns * weights, axis=0)
        self.spreads = np.where(information > 0, information, np.inf) ** -0.5
        """Each device's amount for a score of 1."""
        self._weights = weights * self.spreads
        self._correlations = (patterns * self.spreads).T @ self._weights
        # The tail of Student's t with ν degrees of freedom is under (1 + t² / ν)^(-ν / 2).
        freedom = len(rows) - 1
        self._significant = np.sqrt(freedom * (CHANCE ** (-2 / freedom) - 1))

    def scores(self, disturbances_um: Floats) -> Floats:
        """From ... x every BPM to ... x devices."""
        return np.asarray(disturbances_um[..., self.rows] @ self._weights)

    def expected_um(self, disturbances_um: Floats) -> Floats:
        """The disturbances at every BPM, as the BPMs `rows` imply them."""
        return np.asarray(disturbances_um[..., self.rows] @ self._prediction)

    def stands_out(self, device: int, scores: Floats, factor: float) -> bool:
        """Whether this device is the explanation, given every device's score.

        It must score more than its neighbours do, `factor` times what they score once its part is
        taken out, and significantly more than most BPMs then do.
        """
        own, correlations = abs(scores[device]), self._correlations[device]
        rest = np.abs(scores - scores[device] * correlations)
        near = np.abs(correlations) > NEIGHBOURLY
        if own < np.abs(scores[near]).max() or own < factor * rest[near].max():
            return False
        # Four in five normal values are within 1.28 σ. The RMS would count other faults too.
        spread = np.sort(rest[self.rows])[int(0.8 * len(self.rows))] / 1.28
        return bool(own > self._significant * max(spread, NOISE_UM / NOT_KICKS))
