"""Reading rows of a chunked dataset, as `h5repack` or a compressed export leaves it."""

import logging
import math
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

_log = logging.getLogger(__name__)

_MOST_BYTES = 1 << 28


class ChunkedRows:
    """Keeps the rows of the chunks that were read last.

    HDF5 unpacks a whole chunk for any part of it, and its own cache holds only a few megabytes. Reading
    frame by frame would unpack each chunk once for every frame in it.
    """

    def __init__(self, dataset: h5py.Dataset, file_name: str):
        self._dataset = dataset
        self._chunk_rows = min(dataset.chunks[0], len(dataset))
        row_bytes = dataset.dtype.itemsize * math.prod(dataset.shape[1:])
        self._rows = max(1, min(self._chunk_rows, _MOST_BYTES // row_bytes))
        self._kept: tuple[int, NDArray[Any]] | None = None
        self._file_name = file_name

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        pieces, start = [np.empty((0, *self._dataset.shape[1:]), self._dataset.dtype)], rows.start
        while start < rows.stop:
            first, values = self._rows_around(start, rows.stop)
            pieces.append(values[start - first : rows.stop - first])
            start = first + len(values)
        return np.concatenate(pieces)

    def _rows_around(self, start: int, stop: int) -> tuple[int, NDArray[Any]]:
        if (kept := self._kept) and 0 <= start - kept[0] < len(kept[1]):
            return kept
        if self._rows < self._chunk_rows and self._file_name:
            _log.warning(
                "%s is slow to read, as each chunk of %s spans %d frames. `idmalab export %s NEW.h5 "
                "--compress` makes a quick copy of a capture.",
                *(self._file_name, self._dataset.name, self._chunk_rows, self._file_name),
            )
            self._file_name = ""
        kept = self._kept = None  # so that two are never in memory
        first, last = start - start % self._rows, stop + -stop % self._rows
        self._kept = kept = first, np.asarray(self._dataset[first:last])
        return kept
