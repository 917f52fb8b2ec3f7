"""Readers of users' files. They know nothing of control."""

from .matrices.matrix import Matrix
from .matrices.read import read_matrices
from .recordings.read import open_recording
from .recordings.recording import Recording

__all__ = ["Matrix", "Recording", "open_recording", "read_matrices"]
