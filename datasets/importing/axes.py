"""An array's samples in the order of its rows, whichever axis they run along."""

import math
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...waveform.errors import DataError
from .readers.sources import (
    Recording,
    Source,
    Workspace,
    file_size,
    interleaved,
    read_across,
    side_by_side,
)

_TRANSPOSE_SAMPLES = 1 << 22


def as_rows(recording: Recording, samples: int, antennas: int | None, workspace: Workspace) -> Recording:
    """`samples` and `antennas` are axes of the recording's shape. Any other counts the rows."""
    source, shape = recording.source, recording.shape
    order = list(range(len(shape)))[:: -1 if recording.column_major else 1]  # as stored, slowest first
    length, inner = shape[samples], math.prod(shape[axis] for axis in order[order.index(samples) + 1 :])
    order.remove(samples)
    count = 1 if antennas is None else shape[antennas]
    rows = math.prod(shape) // (length * count)
    is_planar = count > 1 and order.index(antennas or 0) == 0  # each antenna's rows lie together
    if len(source) < math.prod(shape) and (inner > 1 or (is_planar and rows > 1)):
        raise DataError("The array is cut in a way that leaves no window whole. Copy it again.")
    if inner > 1:
        step = length * inner
        file = workspace.scratch()
        for first in range(0, len(source), step):
            _write_transposed(source.part(first, step), inner, file)
        source = interleaved(file, 0, len(source), source.component)
    if is_planar:
        source = side_by_side([source.part(each * rows * length, rows * length) for each in range(count)])
    elif count > 1:
        source = side_by_side([_every(source, length, each, count) for each in range(count)])
    return replace(recording, source=source, window_length=length, shape=(), reread=None)


def _every(source: Source, length: int, first: int, count: int) -> Source:
    """Lines first, first + count and so on, of `length` samples each."""
    whole, rest = divmod(len(source), length * count)
    total = whole * length + min(max(rest - first * length, 0), length)

    def read(line: int, begin: int, end: int) -> NDArray[Any]:
        offset = (line * count + first) * length
        return source.read(offset + begin, offset + end)

    return replace(source, length=total, read=read_across(range(length, total + length, length), read))


def _write_transposed(source: Source, rows: int, file: IO[bytes]) -> None:
    """Append rows whose samples lie `rows` apart, one after another, a tile at a time."""
    length, begins, sample_bytes = len(source) // rows, file_size(file), 2 * source.component.itemsize
    if length < rows:
        step = max(_TRANSPOSE_SAMPLES // length, 1)
        for first in range(0, rows, step):
            last = min(first + step, rows)
            columns = [source.read(at + first, at + last) for at in range(0, len(source), rows)]
            file.write(np.stack(columns, axis=1).astype(source.component).tobytes())
        return
    step = max(_TRANSPOSE_SAMPLES // rows, 1)
    for first in range(0, length, step):
        block = source.read(first * rows, min(first + step, length) * rows).reshape(-1, rows, 2)
        for row in range(rows):
            file.seek(begins + (row * length + first) * sample_bytes)
            file.write(block[:, row].astype(source.component).tobytes())
