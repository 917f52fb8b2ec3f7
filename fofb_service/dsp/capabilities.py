"""The abilities of a plane's firmware, so that no caller of the driver has to know its layout."""

from dataclasses import dataclass
from typing import Self

from ..errors import FofbError
from .native import LAYOUT as L


class UnsupportedError(FofbError):
    """The DSP's firmware is too old for this."""


@dataclass(frozen=True)
class Capabilities:
    """The abilities of one plane's firmware.

    Each field but `layout` says whether the firmware has that ability.
    """

    layout: int
    """The window's layout. It is for messages and `DSP:LAYOUT`, never for decisions."""
    guards: bool
    """The firmware enforces a bank's `Guards`: it holds the currents, masks BPMs and ramps the
    reference."""
    long_filters: bool
    """The firmware runs filters with sections for lines, and models beyond a whole delay and one
    lag."""
    device_changes: bool
    """The firmware takes gains for other devices while the loop is closed."""
    excitation: bool
    mean_outputs: bool
    withdrawal: bool
    """The firmware claims a request before it acts, so that the host can withdraw one."""
    release: bool
    """The firmware ramps out the currents of correctors that a load has left out."""
    reference_requests: bool
    """The firmware takes a reference without a bank, from `PlanePort.set_reference`."""
    host_trips: bool
    """The firmware trips the loop when the host asks, with `PlanePort.trip`."""
    counts_stalls: bool
    """The firmware gives `Status.stalled_samples`."""
    unequal_arrays: bool
    """The firmware gives each array its own clip, and says which delays and decimation it has room
    for."""

    @classmethod
    def of(cls, layout: int, features: int) -> Self:
        """Return the abilities of a firmware with this layout.

        `features` holds the status area's FOFB_FEATURE_ bits.
        """
        second, third = layout >= 2, layout >= 3
        return cls(
            layout,
            guards=second,
            long_filters=second,
            device_changes=second,
            excitation=second,
            mean_outputs=second,
            withdrawal=second,
            release=bool(features & L.FEATURE_RELEASE),
            reference_requests=third,
            host_trips=third,
            counts_stalls=third,
            unequal_arrays=bool(features & L.FEATURE_ARRAYS),
        )

    def require(self, able: bool, to: str) -> None:
        """Raise UnsupportedError unless `able`, one of the fields. `to` completes "it cannot"."""
        if not able:
            raise UnsupportedError(
                f"the DSP's firmware has window layout {self.layout}, so it cannot {to}; that "
                "needs firmware built with this release's runtime"
            )
