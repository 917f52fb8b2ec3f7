"""The built-in Diamond with the paper's two arrays, as a configuration file."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rings import write_model_configs


@contextmanager
def two_arrays() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield write_model_configs(Path(folder)) / "two-array.toml"
