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
    """The keys that give each array's delay and lags."""

    delay_samples: Delay
    """The loop's delay beyond the one sample of the hold, up to 1000: one number, or one for each
    array. It need not be whole."""
    slow_corrector_hz: Bandwidth
    """The slow correctors' first-order bandwidth."""
    fast_corrector_hz: Bandwidth | None = None
    """The fast correctors' first-order bandwidth. Needed with a fast array."""
    slow_chamber_hz: Bandwidth | None = None
    """A second first-order lag of the slow correctors, from eddy currents in the chamber."""
    fast_chamber_hz: Bandwidth | None = None
    """A second first-order lag of the fast correctors, from eddy currents in the chamber."""
    fast_highpass_hz: Bandwidth | None = None
    """The corner of a fast array that has no response at DC. It needs a runtime of layout 2."""
