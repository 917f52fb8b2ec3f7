"""Readers of users' files. They know nothing of control."""

from .matrix import Matrix
from .read import read_matrices
from .recordings import Recording, open_recording

__all__ = ["Matrix", "Recording", "open_recording", "read_matrices"]
