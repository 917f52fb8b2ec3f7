"""This package reads users' files, and knows nothing of control.

The modules here open a format, within the limits of `limits.py`. The packages `matrices` and
`recordings` say what its content means.
"""

from .limits import ABSURD, describe_bad
from .matrices.matrix import Matrix
from .matrices.read import read_matrices
from .recordings.read import open_recording
from .recordings.recording import Recording

__all__ = ["ABSURD", "Matrix", "Recording", "describe_bad", "open_recording", "read_matrices"]
