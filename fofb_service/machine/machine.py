"""Defines one plane of a ring: its matrix in mm/A, its devices and arrays, and its dynamics."""

import hashlib
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Complexes, Floats, Indices, Mask
from ..config import format_numbers
from ..errors import FofbError
from ..formats import ABSURD, describe_bad
from .array import ARRAY_NAMES, FAST, SLOW, Array, array_indices
from .devices import DeviceDynamics, MeasuredDevices
from .dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class Selection:
    """The devices that a controller uses, as zero-based, rising indices in the ring."""

    bpms: Indices
    arrays: tuple[Indices, ...]
    """Each array's correctors."""

    @property
    def slow(self) -> Indices:
        return self.arrays[SLOW]

    @property
    def fast(self) -> Indices:
        return self.arrays[FAST]

    @property
    def correctors(self) -> Indices:
        """Return all the correctors, one array after the other, as the gains order them."""
        return np.concatenate(self.arrays)

    @property
    def counts(self) -> tuple[int, ...]:
        """Return how many correctors each array has."""
        return tuple(map(len, self.arrays))

    @property
    def named(self) -> dict[str, Indices]:
        """Return the BPMs and then each array's correctors, by their keys in a configuration."""
        return {"bpms": self.bpms} | dict(zip(ARRAY_NAMES, self.arrays, strict=True))

    def split(self, values: Floats, axis: int) -> list[Floats]:
        """Cut `values`, which run over `correctors` along this axis, into each array's part."""
        return np.split(values, np.cumsum(self.counts)[:-1], axis)

    def without(self, correctors: Indices) -> Self:
        """Return the same selection with these correctors left out."""
        return replace(self, arrays=tuple(own[~np.isin(own, correctors)] for own in self.arrays))

    def matches(self, other: "Selection") -> bool:
        return all(map(np.array_equal, self.named.values(), other.named.values()))


@dataclass(frozen=True, eq=False)
class RingPlane:
    """The model that gains are designed for, the plant that judges them, or the emulator's truth.

    Every mask and matrix runs over the whole ring.
    """

    response: Floats
    """The static response matrix, as BPMs x correctors in mm/A. It may hold NaN where `select`
    would not use it."""
    scale: Floats
    """The number of mm/A in one of the matrix's own units, for each corrector."""
    bpms: Mask
    """The BPMs that the configuration selects."""
    arrays: tuple[Array, ...]
    """The slow array and the fast one. In a plane with a single array, the fast one has no
    correctors. It keeps its dynamics, because stored files and the gains' id include them."""
    dead_bpms: Mask
    dead_correctors: Mask
    bpm_names: NDArray[np.str_]
    corrector_names: NDArray[np.str_]
    units: str
    """The name of the units that the matrix's file has."""
    origin: str
    """The file or files, for messages."""
    sample_rate_hz: float
    dispersion: Floats | None = None
    """Each BPM's move for a rise of the RF frequency, in µm/Hz, where that is known."""
    matrix_error: float = 0.0
    """The uncertainty of `response`, as the error's Frobenius norm over the matrix's."""
    gain_error: float = 0.0
    """The uncertainty of the correctors' gains, as an RMS fraction."""
    doubts: str = ""
    """Warnings that the file may not be what it is taken for. Stored files have this field by its
    name."""
    bandwidth_error: float = 0.0
    """The RMS fraction by which the correctors' bandwidths may differ from `dynamics`."""
    synchrotron_hz: float = 0.0
    """The frequency of the energy oscillation that the loop must keep off, or 0."""
    devices: DeviceDynamics | None = None
    """Each device's own dynamics, where they are known and differ. Gains are judged on these."""
    decimation: int = 1
    """The key `slow_decimation`. Like the arrays' limits, it is not stored with the plane."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bpms), len(self.slow)

    @property
    def slow(self) -> Mask:
        """Return the correctors of the slow array."""
        return self.arrays[SLOW].correctors

    @property
    def fast(self) -> Mask:
        """Return the correctors of the fast array."""
        return self.arrays[FAST].correctors

    @property
    def array_of(self) -> Indices:
        """Return the index of each corrector's array. One that is in no array counts as slow."""
        return array_indices(self.arrays)

    @cached_property
    def dynamics(self) -> Dynamics:
        """Return the dynamics of each array's typical corrector, which a design allows for."""
        arrays = tuple(array.dynamics for array in self.arrays)
        return Dynamics(self.sample_rate_hz, arrays, self.decimation)

    def with_dynamics(self, dynamics: Dynamics) -> Self:
        """Return the same plane, with these dynamics in its arrays."""
        pairs = zip(self.arrays, dynamics.arrays, strict=True)
        arrays = tuple(replace(array, dynamics=own) for array, own in pairs)
        rate_hz, decimation = dynamics.sample_rate_hz, dynamics.decimation
        return replace(self, arrays=arrays, sample_rate_hz=rate_hz, decimation=decimation)

    def run_like(self, configured: "RingPlane") -> Self:
        """Return this stored or measured plane, with the limits and decimation of `configured`."""
        arrays = tuple(
            replace(other, correctors=own.correctors, dynamics=own.dynamics)
            for own, other in zip(self.arrays, configured.arrays, strict=True)
        )
        return replace(self, arrays=arrays, decimation=configured.decimation)

    @cached_property
    def matrix_id(self) -> str:
        """Return 16 hex digits of a hash of `response`, whichever file it came from."""
        return hashlib.sha256(np.nan_to_num(self.response).tobytes()).hexdigest()[:16]

    @cached_property
    def known_response(self) -> Floats:
        """Return a read-only copy of `response`, with zeros for what is NaN or absurd."""
        known = np.where(np.abs(self.response) < ABSURD, self.response, 0.0)
        known.flags.writeable = False
        return known

    def name_bpms(self, indices: Indices | list[int]) -> str:
        return _name("BPM", indices, self.bpm_names)

    def name_correctors(self, indices: Indices | list[int]) -> str:
        return _name("corrector", indices, self.corrector_names)

    def select(
        self, bpms: Mask | None = None, correctors: Mask | None = None
    ) -> tuple[Selection, list[str]]:
        """Return the live devices among those enabled, and warnings about the ones left out."""
        in_array = np.any([array.correctors for array in self.arrays], axis=0)
        bpms = self.bpms if bpms is None else bpms
        correctors = in_array if correctors is None else correctors
        warnings = [
            f"left out as {why}: {name(np.flatnonzero(mask))}"
            for why, name, mask in [
                ("dead", self.name_bpms, bpms & self.dead_bpms),
                ("dead", self.name_correctors, correctors & in_array & self.dead_correctors),
                ("in neither array", self.name_correctors, correctors & ~in_array),
            ]
            if mask.any()
        ]
        live = correctors & ~self.dead_correctors
        chosen = Selection(
            np.flatnonzero(bpms & ~self.dead_bpms),
            tuple(np.flatnonzero(live & array.correctors) for array in self.arrays),
        )
        if not len(chosen.bpms) or not len(chosen.slow):
            missing = "slow corrector" if len(chosen.bpms) else "BPM"
            raise FofbError(f"{self.origin}: no live {missing} is selected")
        self.block(chosen)
        return chosen, [self.doubts, *warnings] if self.doubts else warnings

    def block(self, selection: Selection) -> Floats:
        """Return [Rs Rf], the selected BPMs x correctors in mm/A.

        Raises on a NaN or absurd element.
        """
        block = self.response[np.ix_(selection.bpms, selection.correctors)]
        if len(bad := np.argwhere(~(np.abs(block) < ABSURD))):
            row, column = bad[0]
            raise FofbError(
                f"{self.origin}: the response of {self.name_bpms([selection.bpms[row]])} to "
                f"{self.name_correctors([selection.correctors[column]])} is "
                f"{describe_bad(block[row, column])}"
            )
        return block

    def modes(self, selection: Selection) -> Floats:
        """Return the `orbit_modes` of [Rs Rf] in the matrix's own units.

        Unknown elements count as zero.
        """
        block = self.known_response[np.ix_(selection.bpms, selection.correctors)]
        return orbit_modes(block / self.scale[selection.correctors])

    def corrector_responses(self, omegas: Floats) -> Complexes:
        """Return each corrector's response from its output to its field, as correctors x `omegas`.

        The response includes the loop's delay.
        """
        if self.devices:
            return self.devices.correctors(omegas)
        return self.dynamics.responses(omegas)[self.array_of]

    def bpm_responses(self, omegas: Floats) -> Complexes:
        """Return each BPM's response from the beam to its reading, as BPMs x `omegas`."""
        if self.devices:
            return self.devices.bpms(omegas)
        return np.ones((self.shape[0], len(omegas)), complex)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return the plane as NumPy arrays for a .npz file, which `from_arrays` takes back."""
        stored_as: dict[str, dict[str, Any]] = {
            "arrays": {array.name: array.correctors for array in self.arrays},
            "sample_rate_hz": {"dynamics": self.dynamics.to_json()},
            "decimation": {},
        }
        values: dict[str, Any] = {}
        for field in fields(self):
            values |= stored_as.get(field.name, {field.name: getattr(self, field.name)})
        if devices := values.pop("devices"):
            values |= {f"devices_{name}": array for name, array in devices.to_arrays().items()}
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        values = {name: a if np.ndim(a) else np.asarray(a).item() for name, a in arrays.items()}
        dynamics = Dynamics.from_json(values.pop("dynamics"))
        values["sample_rate_hz"] = dynamics.sample_rate_hz
        values["arrays"] = tuple(
            Array(name, values.pop(name), own) for name, own in dynamics.named.items()
        )
        if names := [name for name in values if name.startswith("devices_")]:
            own = {name.removeprefix("devices_"): values.pop(name) for name in names}
            values["devices"] = MeasuredDevices.from_arrays(own)
        return cls(**values)


def orbit_modes(block: Floats) -> Floats:
    """Return all the left singular vectors, strongest first. Column n - 1 is "mode n".

    Those beyond the count of correctors only complete the basis.
    """
    return np.asarray(np.linalg.svd(block, full_matrices=len(block) > block.shape[1])[0])


def _name(kind: str, indices: Indices | list[int], names: NDArray[np.str_]) -> str:
    plural = "s" if len(indices) > 1 else ""
    if len(indices) > 8 or max(indices, default=0) >= len(names) or not all(names[indices]):
        return f"{kind}{plural} {format_numbers(int(i) + 1 for i in indices)}"
    return f"{kind}{plural} " + ", ".join(f"{i + 1} [{names[i]}]" for i in indices)
