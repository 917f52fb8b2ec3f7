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
from ..machine import Filter, Parallel, Selection

GAIN_FILE_VERSION = 2
MATRICES = ("Ks", "Kf", "Ps", "Pf")
FILTERS = ("qs", "qf", "gs", "gf")
SECTIONS = ("qs_sections", "qf_sections")


@dataclass(frozen=True, eq=False)
class GainSet:
    """All that the controller's step needs. K is correctors x BPMs in A/mm; P the reverse."""

    tuning: Tuning
    selection: Selection
    Ks: Floats
    Kf: Floats
    Ps: Floats
    Pf: Floats
    qs: Filter
    qf: Filter
    gs: Filter
    gf: Filter
    qs_sections: tuple[Filter, ...] = ()
    """Second-order sections whose outputs add to that of `qs`."""
    qf_sections: tuple[Filter, ...] = ()

    @property
    def K(self) -> Floats:
        """[Ks; Kf] as the DSP holds it, in float32."""
        return np.vstack([self.Ks, self.Kf]).astype(np.float32)

    @property
    def P(self) -> Floats:
        """[Ps Pf] as the DSP holds it, in float32."""
        return np.hstack([self.Ps, self.Pf]).astype(np.float32)

    @property
    def q(self) -> tuple[Parallel, Parallel]:
        """The slow array's whole q, and the fast one's."""
        return Parallel((self.qs, *self.qs_sections)), Parallel((self.qf, *self.qf_sections))

    @property
    def has_long_filters(self) -> bool:
        """Whether it has sections, or a model that is more than a delay and one lag."""
        return bool(self.qs_sections or self.qf_sections) or max(len(self.gs.a), len(self.gf.a)) > 2

    @cached_property
    def id(self) -> str:
        """16 hex digits: a hash of the settings, devices, filters and rounded matrices."""
        tuning, selection = self.tuning, self.selection
        parts: list[Any] = [
            [tuning.bandwidth_hz, tuning.slow_bandwidth_hz or 0, tuning.mu],
            [COMPENSATORS.index(tuning.input_compensator)],
            *(selection.bpms, selection.slow, selection.fast, self.K, self.P),
            *(side for f in (self.qs, self.qf, self.gs, self.gf) for side in (f.b, f.a)),
        ]
        if self.qs_sections or self.qf_sections:
            parts.append([len(self.qs_sections), len(self.qf_sections)])
            parts += [side for f in self.qs_sections + self.qf_sections for side in (f.b, f.a)]
            parts += [[line.hz, line.width_hz or 0, line.depth or 0] for line in tuning.lines]
        digest = hashlib.sha256()
        for part in parts:
            numbers = np.ravel(part)
            digest.update(np.append(numbers, len(numbers)).astype("<f8").tobytes())
        return digest.hexdigest()[:16]


def write_gain_file(file: IO[bytes], sets: Mapping[Plane, GainSet]) -> None:
    """Write the .npz of docs/files.md, in which devices are numbered from 1.

    It is of version 1, which more programs read, unless a set has longer filters.
    """
    version = 2 if any(gains.has_long_filters for gains in sets.values()) else 1
    arrays: dict[str, Any] = {"format_version": version}
    for plane, gains in sets.items():
        tuning = gains.tuning.model_dump_json(exclude={"lines"} if version == 1 else None)
        content: dict[str, Any] = {"id": gains.id, "tuning": tuning}
        content |= {name: indices + 1 for name, indices in vars(gains.selection).items()}
        content |= {name: getattr(gains, name) for name in MATRICES}
        for name in FILTERS:
            content |= {f"{name}_{side}": c for side, c in vars(getattr(gains, name)).items()}
        for name in SECTIONS if version == 2 else ():
            content[name] = np.reshape([[*f.b, *f.a] for f in getattr(gains, name)], (-1, 6))
        arrays |= {f"{plane}_{key}": value for key, value in content.items()}
    np.savez(file, **arrays)


def read_gain_file(file: IO[bytes]) -> dict[Plane, GainSet]:
    with np.load(file, allow_pickle=False) as arrays:
        if (version := int(arrays["format_version"])) not in range(1, GAIN_FILE_VERSION + 1):
            raise FofbError(f"gain file format {version} is newer than this release reads")
        return {p: _read_plane(arrays, p) for p in PLANES if f"{p}_id" in arrays}


def _read_plane(arrays: Mapping[str, Any], p: Plane) -> GainSet:
    parts = {name: arrays[f"{p}_{name}"] for name in MATRICES}
    parts |= {f: Filter(arrays[f"{p}_{f}_b"], arrays[f"{p}_{f}_a"]) for f in FILTERS}
    for name in SECTIONS:
        parts[name] = tuple(Filter(row[:3], row[3:]) for row in arrays.get(f"{p}_{name}", ()))
    selection = Selection(*(arrays[f"{p}_{name}"] - 1 for name in ("bpms", "slow", "fast")))
    return GainSet(Tuning.model_validate_json(str(arrays[f"{p}_tuning"])), selection, **parts)
