"""The keys that say how fast one plane's correctors reach its BPMs."""

from pydantic import Field

from .values import Bandwidth, Table


class DynamicsKeys(Table):
    """The loop's delay, and each array's lags."""

    delay_samples: float = Field(ge=0, le=62)
    """The loop's delay, beyond the one sample of the hold. It need not be whole."""
    slow_corrector_hz: Bandwidth
    """The slow correctors' first-order bandwidth."""
    fast_corrector_hz: Bandwidth | None = None
    """The fast correctors' first-order bandwidth. Needed with a fast array."""
    slow_chamber_hz: Bandwidth | None = None
    """A second first-order lag of the slow correctors, from eddy currents in the chamber."""
    fast_chamber_hz: Bandwidth | None = None
    """The same for the fast correctors."""
    fast_highpass_hz: Bandwidth | None = None
    """The corner of a fast array that has no response at DC. It needs a runtime of layout 2."""
