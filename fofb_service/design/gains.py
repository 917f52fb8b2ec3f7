"""A gain set, its id, and the gain file."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Any

import numpy as np

from ..arrays import Floats
from ..config import COMPENSATORS, PLANES, Plane, Tuning
from ..errors import FofbError
from ..machine import ARRAY_NAMES, FAST, SLOW, Filter, Selection
from .filters import SHORT_DELAY, ControllerFilters, Path, paths_of

GAIN_FILE_VERSION = 3
_RATE_FIELDS = ("decimation", "leak_share", "leak_smoothing")
_SUFFIXES = tuple(name[0] for name in ARRAY_NAMES)
"""The suffix of each array's symbols in a gain file, which is its initial, as in `Ks` and `qf`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrayGains(ControllerFilters):
    """This class holds one array's part of the controller.

    Its outputs are u = q K e, and its model is P g u.
    """

    K: Floats
    """The gain, as the array's selected correctors x the selected BPMs, in A/mm."""
    P: Floats
    """The model's matrix, as BPMs x correctors, in mm/A."""


@dataclass(frozen=True, eq=False)
class GainSet:
    """A gain set holds the devices, matrices and filters that the controller runs."""

    tuning: Tuning
    selection: Selection
    arrays: tuple[ArrayGains, ...]
    """The gains of the slow array and the fast one. An array with no selected corrector has empty
    matrices, but its filters are still in the id."""
    decimation: int = 1
    """The number N of samples in a block. The slower work is done once in each block."""
    leak_share: float = 0.0
    """The share α of L = I - K P that a single array is given once in each block, when N > 1."""
    leak_smoothing: float = 1.0
    """The step β, in each block, of the first-order low-pass through which that share goes."""

    @property
    def slow(self) -> ArrayGains:
        return self.arrays[SLOW]

    @property
    def fast(self) -> ArrayGains:
        return self.arrays[FAST]

    @property
    def K(self) -> Floats:
        """Return [Ks; Kf] as the DSP holds it: correctors x BPMs, in A/mm, as float32."""
        return np.vstack([array.K for array in self.arrays]).astype(np.float32)

    @property
    def P(self) -> Floats:
        """Return [Ps Pf] as the DSP holds it: BPMs x correctors, in mm/A, as float32."""
        return np.hstack([array.P for array in self.arrays]).astype(np.float32)

    @property
    def sections(self) -> list[Filter]:
        """Return the resonant sections of all the arrays."""
        return [section for array in self.arrays for section in array.sections]

    @property
    def has_long_filters(self) -> bool:
        """Return whether the set has resonant sections, or a model beyond a delay and one lag."""
        return any(array.sections or len(array.g.a) > 2 for array in self.arrays)

    @property
    def has_own_timing(self) -> bool:
        """Return whether the set has two rates, unequal delays, or a delay above SHORT_DELAY."""
        delays = {int(np.argmax(array.g.b != 0)) for array in self.arrays}
        return self.decimation > 1 or len(delays) > 1 or max(delays) > SHORT_DELAY + 1

    @property
    def arrays_used(self) -> int:
        """Return 1 for a single array, and 2 if any fast corrector is selected."""
        return 2 if len(self.fast.K) else 1

    @property
    def counts_by_rate(self) -> tuple[int, int]:
        """Return how many correctors are driven once in each block, and how many in every sample.

        The fastest array in use is driven in every sample, even if that is the slow array.
        """
        slow, fast = self.selection.counts
        return (slow, fast) if fast else (0, slow)

    @property
    def paths(self) -> tuple[Path, ...]:
        """Return each array's q and model as responses at the full rate."""
        return paths_of(self.arrays, self.decimation, self.arrays_used)

    @cached_property
    def id(self) -> str:
        """Return 16 hex digits of a hash of the settings, devices, filters and rounded matrices."""
        tuning, selection = self.tuning, self.selection
        filters = [array.q for array in self.arrays] + [array.g for array in self.arrays]
        parts: list[Any] = [
            [tuning.bandwidth_hz, tuning.slow_bandwidth_hz or 0, tuning.mu],
            [COMPENSATORS.index(tuning.input_compensator)],
            *(selection.bpms, *selection.arrays, self.K, self.P),
            *(side for f in filters for side in (f.b, f.a)),
        ]
        if self.sections:
            parts.append([len(array.sections) for array in self.arrays])
            parts += [side for f in self.sections for side in (f.b, f.a)]
            parts += [[line.hz, line.width_hz or 0, line.depth or 0] for line in tuning.lines]
        if self.decimation > 1:
            parts.append([self.decimation, self.leak_share, self.leak_smoothing])
        digest = hashlib.sha256()
        for part in parts:
            numbers = np.ravel(part)
            digest.update(np.append(numbers, len(numbers)).astype("<f8").tobytes())
        return digest.hexdigest()[:16]


def write_gain_file(file: IO[bytes], sets: Mapping[Plane, GainSet]) -> None:
    """Write the .npz of docs/reference/files.md, in which devices are numbered from 1.

    It is of the earliest version that can hold every set, as more programs read that.
    """
    version = max(map(_earliest_version, sets.values()), default=1)
    members: dict[str, Any] = {"format_version": version}
    for plane, gains in sets.items():
        members |= {f"{plane}_{key}": value for key, value in _members(gains, version).items()}
    np.savez(file, **members)


def _earliest_version(gains: GainSet) -> int:
    return 3 if gains.has_own_timing else 2 if gains.has_long_filters else 1


def _members(gains: GainSet, version: int) -> dict[str, Any]:
    """Return what a gain file holds for one plane, by name and in the file's order."""
    tuning = gains.tuning.model_dump_json(exclude={"lines"} if version == 1 else None)
    members: dict[str, Any] = {"id": gains.id, "tuning": tuning}
    members |= {name: indices + 1 for name, indices in gains.selection.named.items()}
    arrays = list(zip(_SUFFIXES, gains.arrays, strict=True))
    members |= {f"{symbol}{s}": getattr(array, symbol) for symbol in "KP" for s, array in arrays}
    filters = {f"{symbol}{s}": getattr(array, symbol) for symbol in "qg" for s, array in arrays}
    for name, each in filters.items():
        members |= {f"{name}_b": each.b, f"{name}_a": each.a}
    for s, array in arrays if version >= 2 else ():
        members[f"q{s}_sections"] = np.reshape([[*f.b, *f.a] for f in array.sections], (-1, 6))
    if version >= 3:
        members |= {name: getattr(gains, name) for name in _RATE_FIELDS}
    return members


def read_gain_file(file: IO[bytes]) -> dict[Plane, GainSet]:
    with np.load(file, allow_pickle=False) as members:
        if (version := int(members["format_version"])) not in range(1, GAIN_FILE_VERSION + 1):
            raise FofbError(f"gain file format {version} is newer than this release reads")
        return {p: _read_plane(members, p) for p in PLANES if f"{p}_id" in members}


def _read_plane(members: Mapping[str, Any], p: Plane) -> GainSet:
    def array(s: str) -> ArrayGains:
        q, g = (Filter(members[f"{p}_{f}{s}_b"], members[f"{p}_{f}{s}_a"]) for f in "qg")
        sections = tuple(Filter(row[:3], row[3:]) for row in members.get(f"{p}_q{s}_sections", ()))
        return ArrayGains(q, g, sections, K=members[f"{p}_K{s}"], P=members[f"{p}_P{s}"])

    correctors = tuple(members[f"{p}_{name}"] - 1 for name in ARRAY_NAMES)
    selection = Selection(members[f"{p}_bpms"] - 1, correctors)
    tuning = Tuning.model_validate_json(str(members[f"{p}_tuning"]))
    rates = {
        name: members[key].item() for name in _RATE_FIELDS if (key := f"{p}_{name}") in members
    }
    return GainSet(tuning, selection, tuple(map(array, _SUFFIXES)), **rates)
