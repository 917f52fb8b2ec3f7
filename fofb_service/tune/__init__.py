"""Estimates the disturbance from a stretch of the stream, tunes for it, and locates its sources."""

from .demands import Baseline
from .disturbance import LIVE_SEGMENTS, Disturbance, Segments
from .prediction import Prediction, predict
from .proposal import Proposal, propose
from .sources import MOST_SOURCES, LineSource, describe_sources, locate

__all__ = [
    "LIVE_SEGMENTS",
    "MOST_SOURCES",
    "Baseline",
    "Disturbance",
    "LineSource",
    "Prediction",
    "Proposal",
    "Segments",
    "describe_sources",
    "locate",
    "predict",
    "propose",
]
