"""A periodic signal for the runtime to add to its outputs or its reference."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices, Mask, Words
from ..errors import FofbError
from .native import LAYOUT as L
from .native import sealed
from .protection import Protection


@dataclass(frozen=True, eq=False)
class Excitation:
    """A table of samples, which each channel reads cyclically at its own shift and amplitude.

    The channels are all of the ring's correctors, in use or not, or all of its BPMs. The signal is
    added to the outputs (which the magnets get negated, and the model is not told of), or to the
    reference orbit. With two rates, a corrector outside the fastest array takes the signal at each
    block's first sample, and holds it for the block.
    """

    target: Literal["correctors", "reference"]
    table: NDArray[np.int16]
    """The waveform, in up to 16384 entries, of which 32767 is full scale."""
    amplitudes: Floats
    """The amplitude of each channel at full scale, in µA or nm. It may be 0 or negative."""
    shifts: Indices
    """The entry of the table at which each channel starts."""
    samples: int
    """The number of samples for which the excitation is at full strength."""
    fade_samples: int
    """The number of samples over which the excitation rises linearly before its full strength, and
    over which it falls afterwards."""
    bound_nm: int
    """The excitation ends if a watched BPM gets further than this from where it was at the
    start."""
    watched: Mask
    """A flag for each BPM of the ring, which is true if it is watched. The DSP leaves out those
    that are masked."""
    hold_samples: int = 1
    """The number of samples for which each entry lasts."""
    lease_samples: int = 0
    """The length of the host's lease. Unless it is 0, the excitation ends within twice this many
    samples once the host stops calling `renew_lease`."""

    @property
    def planned(self) -> int:
        return self.samples + 2 * self.fade_samples

    def signal(self, start: int, stop: int) -> Floats:
        """Return what the DSP adds, before rounding, as samples x channels.

        Sample 0 is its first.
        """
        n = np.arange(start, stop)[:, None]
        envelope = np.clip(np.minimum(n + 1, self.planned - n) / (self.fade_samples + 1), 0, 1)
        entries = self.table[(n // self.hold_samples + self.shifts) % len(self.table)]
        return np.asarray(envelope * entries * (self.amplitudes / L.FULL_SCALE))

    def encode(self, shape: tuple[int, int], limits: Protection, by_array: bool = True) -> Words:
        """Return its words, for a ring of this many BPMs and correctors.

        The currents must keep within `limits`. With `by_array`, which needs layout 3, the fastest
        array's channels are marked. If `limits` does not say which those are, all are marked, and
        get the lower clip.
        """
        self._check(shape)
        head = np.zeros(L.EXCITE_HEAD_WORDS, np.uint32)
        head[L.EXCITE_TARGET] = getattr(L, f"TARGET_{self.target.upper()}")
        head[L.EXCITE_ENTRIES] = len(self.table)
        head[L.EXCITE_HOLD] = self.hold_samples
        head[L.EXCITE_SAMPLES] = self.samples
        head[L.EXCITE_FADE] = self.fade_samples
        head[L.EXCITE_LEASE] = self.lease_samples
        head[L.EXCITE_BOUND_NM] = self.bound_nm
        head[L.EXCITE_OUTPUT_LIMIT_UA], fast_clip_ua = limits.output_limit_ua
        shifts = (self.shifts % len(self.table)).astype(np.uint32)
        if by_array and self.target == "correctors":
            known = limits.fastest is not None
            head[L.EXCITE_FAST_LIMIT_UA] = fast_clip_ua if known else min(limits.output_limit_ua)
            shifts[limits.fastest if known else ...] |= L.FAST_CHANNEL
        return sealed(
            head,
            self.watched.astype(np.uint32),
            limits.corrector_limit_ua,
            self.amplitudes.astype(np.float32),
            shifts,
            np.pad(self.table, (0, len(self.table) % 2)),
        )

    def _check(self, shape: tuple[int, int]) -> None:
        channels = shape[self.target == "correctors"]
        if self.table.dtype != np.int16 or self.table.ndim != 1:
            raise FofbError("an excitation's table must be a row of int16")
        lengths = {"amplitudes": channels, "shifts": channels, "watched": shape[0]}
        for name, length in lengths.items():
            if getattr(self, name).shape != (length,):
                raise FofbError(f"an excitation's `{name}` must have {length} values")
        ranges = {
            "table's length": (1, len(self.table), L.MAX_ENTRIES),
            "hold_samples": (1, self.hold_samples, L.MAX_SAMPLES),
            "samples": (1, self.samples, L.MAX_SAMPLES),
            "fade_samples": (0, self.fade_samples, L.MAX_SAMPLES),
            "bound_nm": (1, self.bound_nm, 10**9),
            "largest amplitude": (0, np.abs(self.amplitudes).max(), 10**9),
        }
        for name, (least, value, most) in ranges.items():
            if not least <= value <= most:
                raise FofbError(f"an excitation's {name} must be {least} to {most}, not {value}")
