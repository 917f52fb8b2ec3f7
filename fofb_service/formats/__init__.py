"""Readers of users' files. They know nothing of control."""

from .matrices.matrix import ABSURD, Matrix, describe_bad
from .matrices.read import read_matrices
from .recordings.read import open_recording
from .recordings.recording import Recording

__all__ = ["ABSURD", "Matrix", "Recording", "describe_bad", "open_recording", "read_matrices"]
