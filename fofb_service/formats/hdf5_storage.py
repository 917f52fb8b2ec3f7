"""Checks how an HDF5 dataset is stored: where, through which filters, and how much was written.

HDF5 gives a fill value, usually zero, for any chunk that was never written, and reports no error.
"""

import math
from collections import Counter
from pathlib import Path
from typing import Any

from ..errors import FofbError
from .limits import MAX_MATRIX_BYTES, check_bytes
from .names import as_text


def check_storage(dataset: Any) -> None:
    """Raise unless any small part of the dataset can be read from this file, in little memory."""
    import h5py  # slow to import

    if dataset.external or dataset.is_virtual:
        raise FofbError(f"{dataset.name} keeps its data in another file, which is not read")
    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            described = f"{code} ({as_text(name)})" if name else code
            raise FofbError(
                f"{dataset.name} needs the compression filter {described}, which is not "
                "installed: set HDF5_PLUGIN_PATH to that plugin's folder, or save it with gzip"
            )
        chunk_bytes = math.prod(dataset.chunks) * dataset.dtype.itemsize  # it is unpacked whole
        check_bytes(f"each chunk of {dataset.name}", chunk_bytes, MAX_MATRIX_BYTES)


def check_written(dataset: Any) -> None:
    """Raise unless every part of the dataset was written."""
    if dataset.ndim and dataset.size and written_runs(dataset, 0) != [range(len(dataset))]:
        raise FofbError(
            f"some or all of {dataset.name} was never written, as when a measurement is stopped"
        )


def written_runs(dataset: Any, axis: int) -> list[range]:
    """Return the runs of indices along `axis` at which the dataset has all of its chunks."""
    length = dataset.shape[axis]
    if dataset.chunks is None:
        return [range(length)] if dataset.id.get_storage_size() else []
    counts = [-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
    across = math.prod(counts[:axis] + counts[axis + 1 :])
    runs: list[range] = []
    for start, count in sorted(_chunks_at_each_index(dataset, axis).items()):
        if count >= across and start < length:
            first = runs.pop().start if runs and runs[-1].stop == start else start
            runs.append(range(first, min(start + dataset.chunks[axis], length)))
    return runs


def _chunks_at_each_index(dataset: Any, axis: int) -> Counter[int]:
    # A copy of a file that is being written may list chunks that lie beyond the copy's end.
    file = dataset.file
    end = Path(file.filename).stat().st_size if file.swmr_mode else math.inf
    counts: Counter[int] = Counter()

    def count(chunk: Any) -> None:
        counts[chunk.chunk_offset[axis]] += chunk.byte_offset + chunk.size <= end

    dataset.id.chunk_iter(count)
    return counts
