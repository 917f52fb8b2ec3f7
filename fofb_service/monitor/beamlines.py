"""The beam's position and angle at each beamline's source, from the BPMs either side of it."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Indices, Int32s
from ..config import Beamline, Plane
from ..errors import FofbError


class SourcePoints:
    """In a drift the beam goes straight. With readings u₁ and u₂ at distances d₁ and d₂:

        position = (d₂ u₁ + d₁ u₂) / (d₁ + d₂)        angle = (u₂ − u₁) / (d₁ + d₂)

    They are formed sample by sample, as the two BPMs' own spectra lack the phase between them.
    """

    def __init__(
        self, beamlines: Sequence[Beamline], plane: Plane, bpm_count: int, monitored: Indices
    ) -> None:
        """`monitored` are the zero-based BPMs, rising, that are the samples' first columns."""
        for beamline in beamlines:
            if max(beamline.bpms) > bpm_count:
                raise FofbError(
                    f"beamline {beamline.name} names BPM {max(beamline.bpms)}, but plane {plane} "
                    f"has {bpm_count}"
                )
        watched = [b for b in beamlines if all(number - 1 in monitored for number in b.bpms)]
        self.names = [beamline.name for beamline in watched]
        pairs = np.array([b.bpms for b in watched], int).reshape(-1, 2) - 1
        self._first, self._second = np.searchsorted(monitored, pairs).T
        self._d1, self._d2 = np.abs([b.distances_m for b in watched]).reshape(-1, 2).T

    def signals(self, samples: Int32s) -> Floats:
        """Samples x (every position in nm, then every angle in nrad)."""
        first = samples[:, self._first].astype(float)
        angle = (samples[:, self._second] - first) / (self._d1 + self._d2)
        return np.hstack([first + self._d1 * angle, angle])

    def by_name(self, rms: Floats) -> dict[str, tuple[float, float]]:
        """From the RMS of each of `signals`, to each beamline's in µm and µrad."""
        positions, angles = (rms / 1e3).reshape(2, -1).tolist()
        return dict(zip(self.names, zip(positions, angles, strict=True), strict=True))
