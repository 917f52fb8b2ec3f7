"""Measures a ring from its stream, with the loop open or closed: the RingPlane, or a mode's S."""

from .response import fit_response, record_response
from .response_plan import plan_response
from .results import (
    MeasuredResponse,
    MeasuredSensitivity,
    Measurement,
    adopted,
    is_measurement,
    read_measurement,
    write_measurement,
)
from .sensitivity import MAX_TONES, fit_sensitivity, plan_sensitivity, record_sensitivity
from .session import Request, Ring

__all__ = [
    "MAX_TONES",
    "MeasuredResponse",
    "MeasuredSensitivity",
    "Measurement",
    "Request",
    "Ring",
    "adopted",
    "fit_response",
    "fit_sensitivity",
    "is_measurement",
    "plan_response",
    "plan_sensitivity",
    "read_measurement",
    "record_response",
    "record_sensitivity",
    "write_measurement",
]
