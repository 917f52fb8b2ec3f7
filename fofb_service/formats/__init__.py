"""Readers of users' files. They know nothing of control."""

from .matrix import Matrix
from .read import read_matrices
from .recording import Recording
from .recordings import open_recording

__all__ = ["Matrix", "Recording", "open_recording", "read_matrices"]
