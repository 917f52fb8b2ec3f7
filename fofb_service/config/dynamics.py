"""The keys that say how fast one plane's correctors reach its BPMs."""

from typing import Annotated

from pydantic import Field

from .per_array import PerArray, shared_or_per_array
from .values import Bandwidth, Table

MAX_DELAY_SAMPLES = 1000
"""The runtime's model has room for 1023 samples, which leaves some for a second lag's share."""
_Samples = Annotated[float, Field(ge=0, le=MAX_DELAY_SAMPLES)]
Delay = Annotated[float | PerArray[float], shared_or_per_array(_Samples)]


class DynamicsKeys(Table):
    """These keys give each array's delay and lags."""

    delay_samples: Delay
    """The loop's delay in samples, not counting the one sample for which each output is held. Give
    one number, or one for each array. The delay may be up to 1000, and need not be a whole
    number."""
    slow_corrector_hz: Bandwidth
    """The bandwidth of the slow correctors in Hz, taken as a first-order lag."""
    fast_corrector_hz: Bandwidth | None = None
    """The bandwidth of the fast correctors in Hz, taken as a first-order lag. A plane with a fast
    array needs this key."""
    slow_chamber_hz: Bandwidth | None = None
    """The corner in Hz of a second first-order lag of the slow correctors, which eddy currents in
    the vacuum chamber cause. Without it, there is no second lag."""
    fast_chamber_hz: Bandwidth | None = None
    """The corner in Hz of a second first-order lag of the fast correctors, which eddy currents in
    the vacuum chamber cause. Without it, there is no second lag."""
    fast_highpass_hz: Bandwidth | None = None
    """The high-pass corner in Hz of a fast array that has no response at DC. It needs a runtime of
    [layout 2](window.md) or later. Without it, the fast array responds down to DC."""
