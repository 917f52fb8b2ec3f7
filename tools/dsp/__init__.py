"""Counts the runtime's cycles on the DSP's instruction set.

docs/explanations/cycles.md has the method.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))  # for the tests' rings
