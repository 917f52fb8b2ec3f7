"""The limits and guards that the runtime enforces, in its own units."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..arrays import Indices, Int32s, Mask
from ..config import for_array
from ..config.protection import ProtectionKeys
from ..machine import ARRAY_NAMES, SLOW, RingPlane, for_correctors

LONGEST_STALE_MS = 1250
"""The length of the longest stale buffer that is looked for. With `correction_limit_um`, the DSP
looks for stale buffers of up to a second and a little more. Looking for longer ones would make it
slower to find those on few BPMs."""


@dataclass(frozen=True)
class Guards:
    """The guards that layout 2 adds.

    Each field is a word of the bank's extension, and 0 turns it off.
    """

    hold_on_trip: int = 0
    max_masked: int = 0
    """The most BPMs that may be masked. With 0, a bad BPM trips the loop."""
    frozen_us: int = 0
    jump_nm: int = 0
    pause_us: int = 0
    oscillation_nm: int = 0
    oscillation_us: int = 0
    saturation_us: int = 0
    capture_nm: int = 0
    slew_nm_per_s: int = 0
    stale_us: int = 0
    """The longest stale buffer that the DSP looks for. Layout 2 ignores it."""

    @classmethod
    def of(cls, table: ProtectionKeys) -> Self:
        # Clipped readings stop an unstable loop's growth just beyond the read limit.
        swing_um = min(max(table.read_limit_um, table.trip_um / 2), table.trip_um)
        return cls(
            hold_on_trip=int(table.on_trip == "hold"),
            max_masked=table.max_masked if table.on_bad_bpm == "mask" else 0,
            frozen_us=_thousandths(table.frozen_ms),
            jump_nm=_thousandths(table.jump_um),
            pause_us=_thousandths(table.pause_ms),
            oscillation_nm=_thousandths(table.oscillation_um or swing_um),
            oscillation_us=_thousandths(table.oscillation_ms),
            saturation_us=_thousandths(table.saturation_ms),
            capture_nm=_thousandths(table.capture_um),
            slew_nm_per_s=_thousandths(table.reference_um_per_s),
            stale_us=_thousandths(table.correction_limit_um and LONGEST_STALE_MS),
        )

    @property
    def chosen(self) -> list[str]:
        """The keys that a site has turned on, as opposed to the guards that every loop gets."""
        keys = {
            'on_trip = "hold"': self.hold_on_trip,
            'on_bad_bpm = "mask"': self.max_masked,
            "jump_um": self.jump_nm,
            "capture_um": self.capture_nm,
        }
        return [key for key, value in keys.items() if value]


def _thousandths(value: float | None) -> int:
    """Return a value in thousandths, rounded up so that only None or 0 turns a guard off."""
    return math.ceil(round(1e3 * (value or 0), 6))


@dataclass(frozen=True, eq=False)
class Protection:
    read_limit_nm: int
    output_limit_ua: tuple[int, ...]
    """The level at which each array's outputs are clipped."""
    trip_nm: int
    trip_samples: int
    """The number of consecutive samples at or past the trip level that trips the loop. 0 turns the
    watchdog off, and every guard with it."""
    ramp_samples: int
    corrector_limit_ua: Int32s
    """The trip level of the magnet's current, for every corrector of the ring."""
    guards: Guards = field(default_factory=Guards)
    fastest: Mask | None = None
    """The correctors of the ring's fastest array, for an excitation. A bank does not hold this."""

    @classmethod
    def of(cls, table: ProtectionKeys, machine: RingPlane, ramp_samples: int) -> Self:
        """Convert a configuration's limits for this ring.

        A single array's clip also stands for the fast one's.
        """
        limits_amps = for_correctors(table.corrector_limit_amps, machine.array_of)
        names = ARRAY_NAMES if machine.fast.any() else (ARRAY_NAMES[SLOW],) * len(ARRAY_NAMES)
        return cls(
            round(table.read_limit_um * 1e3),
            tuple(round(for_array(table.output_limit_amps, name) * 1e6) for name in names),
            round(table.trip_um * 1e3),
            table.trip_samples,
            ramp_samples,
            np.rint(limits_amps * 1e6).astype(np.int32),
            Guards.of(table),
            machine.fast if machine.fast.any() else np.ones_like(machine.fast),
        )

    def clips_ua(self, array_of: Indices) -> Int32s:
        """Return each corrector's clip in µA, given the index of its array."""
        return np.array(self.output_limit_ua, np.int32)[array_of]

    @property
    def has_unequal_clips(self) -> bool:
        return len(set(self.output_limit_ua)) > 1
