"""The beam's motion at each beamline's source, and motion as a share of the beam's size."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Indices
from ..config import Beamline, Plane
from ..errors import FofbError


class SourcePoints:
    """This class gives the beam's position and angle at each source, from the two BPMs beside it.

    The beam goes straight in a drift, so with readings u₁ and u₂ at distances d₁ and d₂:

        position = (d₂ u₁ + d₁ u₂) / (d₁ + d₂)        angle = (u₂ − u₁) / (d₁ + d₂)

    They are formed before the power is taken, as the BPMs' densities lack the phase between them.
    """

    def __init__(
        self, beamlines: Sequence[Beamline], plane: Plane, bpm_count: int, monitored: Indices
    ) -> None:
        """Work out the weights.

        `monitored` lists the zero-based BPMs that have readings, rising.
        """
        for beamline in beamlines:
            if max(beamline.bpms) > bpm_count:
                raise FofbError(
                    f"beamline {beamline.name} names BPM {max(beamline.bpms)}, but plane {plane} "
                    f"has {bpm_count}"
                )
        watched = [b for b in beamlines if all(number - 1 in monitored for number in b.bpms)]
        self.names = [beamline.name for beamline in watched]
        pairs = np.array([b.bpms for b in watched], int).reshape(-1, 2) - 1
        first, second = np.eye(len(monitored))[np.searchsorted(monitored, pairs).T]
        d1, d2 = np.abs([b.distances_m for b in watched]).reshape(-1, 2).T[..., None]
        self.weights: Floats = np.vstack([d2 * first + d1 * second, second - first])
        """The matrix that takes the monitored BPMs in nm to every position in nm, and then every
        angle in nrad."""
        self.weights /= np.vstack([d1 + d2] * 2)

    def by_name(self, rms: Floats) -> dict[str, tuple[float, float]]:
        """Return each beamline's motion in µm and µrad, from the RMS of each row of `weights`."""
        positions, angles = (rms / 1e3).reshape(2, -1).tolist()
        return dict(zip(self.names, zip(positions, angles, strict=True), strict=True))


def source_fraction(
    motion: tuple[float, float], beam: tuple[float | None, float | None]
) -> float | None:
    """Return the larger of position over size and angle over divergence, in %, where known."""
    pairs = zip(motion, beam, strict=True)
    return max((100 * rms / size for rms, size in pairs if size), default=None)


def beam_fraction(
    ibm_um: Floats, bpms: Indices, beam_size_um: list[float] | None, bpm_count: int
) -> float | None:
    """Return the largest IBM of these zero-based `bpms`, in % of the beam's size at each.

    `beam_size_um` is one number, or one for each BPM of the ring.
    """
    if beam_size_um is None or not len(bpms):
        return None
    return float((100 * ibm_um / np.resize(beam_size_um, bpm_count)[bpms]).max())
