"""Response matrices: from files and built-in rings to a plane's matrix in mm/A."""

from .matrix import Matrix
from .read import read_matrices
from .ring import Ring, Selection, load_ring, load_rings

__all__ = ["Matrix", "Ring", "Selection", "load_ring", "load_rings", "read_matrices"]
