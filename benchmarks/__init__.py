"""Benchmarks: each figure is a ratio to a baseline in the same run.

See docs/explanations/performance.md.
"""

import os
import sys
from pathlib import Path

from fofb_service.process_settings import single_threaded_blas

single_threaded_blas()
sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

import network  # noqa: E402

os.environ.update(network.ENVIRONMENT)
