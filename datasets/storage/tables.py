"""Tables: what captures and results are both made of.

A table is an HDF5 group with one dataset a column and one row a frame. Its scalar `count` says how many rows
are whole, and its column `crc32` holds each row's checksum.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32  # the same sums as zlib, many times as fast

from ...waveform.errors import DataError

FORMAT_VERSION = 2  # the newest that can be read; a file is written in the oldest that holds it
MAX_FRAMES = 10_000_000
MAX_TEXT_BYTES = 1 << 22

# Each column's type, with the shape of one row. The order is that of the checksum.
Columns = Mapping[str, np.dtype[Any]]
Rows = dict[str, NDArray[Any]]

CHECKSUM = "crc32"
COUNT = "count"
COUNT_TYPE = np.dtype("<i8")

_BLOCK_BYTES = 1 << 23
_NARROW_BYTES = 4096  # copying so many costs less than a call for each row


def column(code: str, *shape: int) -> np.dtype[Any]:
    return np.dtype((code, shape)) if shape else np.dtype(code)


def with_checksum(columns: Columns) -> Columns:
    return {**columns, CHECKSUM: column("<u4")}


def row_bytes(columns: Columns) -> int:
    return sum(dtype.itemsize for dtype in columns.values())


def blank_rows(columns: Columns, count: int) -> Rows:
    """Rows that say nothing: NaN where the type has it, else zero."""
    rows = {name: np.zeros(count, dtype) for name, dtype in columns.items()}
    for values in rows.values():
        if values.dtype.kind in "fc":
            values.fill(math.nan)
    return rows


def row_count(rows: Rows) -> int:
    return len(next(iter(rows.values())))


def row_checksums(columns: Columns, rows: Rows) -> NDArray[np.uint32]:
    """CRC-32 of each row's bytes, column after column."""
    count = row_count(rows)
    checksums = [0] * count
    for is_narrow, names in groupby(columns, lambda name: columns[name].itemsize <= _NARROW_BYTES):
        parts = [
            rows[name].reshape(-1).view(np.uint8).reshape(count, columns[name].itemsize) for name in names
        ]
        for part in [np.concatenate(parts, axis=1)] if is_narrow else parts:
            checksums = list(map(crc32, part, checksums))
    return np.array(checksums, "<u4")


def row_blocks(columns: Columns, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Split a range of rows into pieces of a few megabytes."""
    step = max(1, _BLOCK_BYTES // row_bytes(columns))
    return ((first, min(first + step, stop)) for first in range(start, stop, step))


def check_frame_count(count: int) -> None:
    if not 0 <= count <= MAX_FRAMES:
        raise DataError(f"A file holds up to {MAX_FRAMES:,} frames, not {count:,}. Split the work.")
