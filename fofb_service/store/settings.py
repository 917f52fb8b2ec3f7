"""Defines `Settings`, which holds what operators have asked for in one plane."""

import json
from dataclasses import dataclass
from typing import Any, Self

from pydantic import ValidationError

from ..arrays import mask_of
from ..config import PlaneConfig, Tuning, explain
from ..design import GainSet
from ..errors import FofbError
from ..machine import RingPlane

MASKS = ("bpms", "correctors")


@dataclass(frozen=True)
class Settings:
    tuning: Tuning
    bpms: tuple[bool, ...]
    correctors: tuple[bool, ...]
    matrix: str = ""
    """A file in `matrix_dir`, or empty for the configured one."""
    measurement: str = ""
    """A result that has been adopted as the machine, by its file's name. It overrides `matrix`."""

    @classmethod
    def configured(cls, table: PlaneConfig, machine: RingPlane) -> Self:
        return cls(
            table.tuning,
            tuple(machine.bpms.tolist()),
            tuple((machine.slow | machine.fast).tolist()),
        )

    @classmethod
    def behind(cls, gains: GainSet, shape: tuple[int, int]) -> Self:
        """Return the tuning and the devices that a gain set was designed with, as settings."""
        masks = map(mask_of, (gains.selection.bpms, gains.selection.correctors), shape)
        bpms, correctors = (tuple(mask.tolist()) for mask in masks)
        return cls(gains.tuning, bpms, correctors)

    def as_dict(self) -> dict[str, Any]:
        masks = {"bpms": list(self.bpms), "correctors": list(self.correctors)}
        files = {"matrix": self.matrix, "measurement": self.measurement}
        return self.tuning.model_dump(mode="json") | masks | files

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        """Read settings from `as_dict`'s form.

        A key that an earlier release lacked takes its default.
        """
        try:
            tuning = Tuning(**{key: values[key] for key in Tuning.model_fields if key in values})
        except ValidationError as error:
            raise FofbError(explain(error, Tuning)) from error
        bpms, correctors = (tuple(map(bool, values[key])) for key in MASKS)
        return cls(tuning, bpms, correctors, values["matrix"], values.get("measurement", ""))

    def with_value(self, key: str, value: object) -> Self:
        """Return the settings with one key changed.

        Naming another matrix drops an adopted measurement.
        """
        dropped = {"measurement": ""} if key == "matrix" and value != self.matrix else {}
        return self.from_dict(self.as_dict() | dropped | {key: value})

    def differences(self, other: "Settings") -> list[str]:
        if self == other:  # as they nearly always are, and this is asked many times a second
            return []
        theirs = other.as_dict()
        return [key for key, value in self.as_dict().items() if value != theirs[key]]

    def dump(self, configured: "Settings") -> str:
        """Return JSON for the store, with these settings and the configuration's at this time."""
        return json.dumps({"values": self.as_dict(), "configured": configured.as_dict()})

    def updated_from(self, stored: str) -> Self:
        """Return these configured settings, overridden by the `stored` ones.

        An edit of the configuration since they were stored wins over them.

        In a mask it wins only for the devices that it touched, so the others stay switched off.
        """
        record, values = json.loads(stored), self.as_dict()
        for key, typed in record["values"].items():
            then, now = record["configured"][key], values[key]
            if key in MASKS:  # zip stops at the shorter, should the ring have changed its size
                devices = zip(typed, then, now, strict=False)
                kept = [on if before == after else after for on, before, after in devices]
                values[key] = kept + now[len(kept) :]
            elif then == now:
                values[key] = typed
        return self.from_dict(values)
