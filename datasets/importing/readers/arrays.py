"""Stored arrays as recordings: a vector is a stream, and a matrix holds one triggered window per row."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError
from .sources import Reader, Recording, Source, Workspace, interleaved

_TRANSPOSE_SAMPLES = 1 << 22


@dataclass(frozen=True)
class StoredArray:
    """`read(first, last)` gives elements in the order stored, shape (n, 2) if complex and (n,) if not.

    stored: how many elements the file really holds.
    """

    shape: tuple[int, ...]
    column_major: bool
    component: np.dtype[Any]
    is_complex: bool
    read: Reader
    stored: int


def array_recording(array: StoredArray, name: str, frame_length: int, workspace: Workspace) -> Recording:
    shape = [size for size in array.shape if size != 1]
    if array.stored < math.prod(shape):
        workspace.warn(f"{name} was cut: it holds {array.stored:,} of its {math.prod(shape):,} values.")
    if array.is_complex:
        source = Source(array.stored, array.component, array.read)
    else:
        source, shape = _paired(array, shape, name)
    if len(shape) > 2:
        raise DataError(f"{name} has the shape {array.shape}. Save one stream, or one window per row.")
    if len(shape) < 2 or 0 in shape:
        # A single row is a triggered window, unless it is long enough to be a stream of frames.
        is_window = array.shape == (1, len(source)) and frame_length <= len(source) < 2 * frame_length
        return Recording(source, window_length=len(source) if is_window else None)

    rows, length = shape
    across = array.column_major
    if length < frame_length <= rows:
        workspace.warn(f"The rows of {name} are too short for a frame, so each column is taken as a window.")
        rows, length, across = length, rows, not across
    if across and length >= frame_length:
        if len(source) < rows * length:
            raise DataError(f"{name} is cut in a way that leaves no window whole. Copy it again.")
        source = _transposed(source, rows, length, workspace)
    return Recording(source, window_length=length)


def _paired(array: StoredArray, shape: list[int], name: str) -> tuple[Source, list[int]]:
    """A real array whose first or last axis is I and Q, and its shape without that axis."""
    if len(shape) < 2 or 2 not in (shape[0], shape[-1]):
        raise DataError(
            f"{name} is real-valued ({array.component.name}, shape {array.shape}), and import needs I and Q. "
            "Save complex samples, or pairs of shape (n, 2); for a .npy vector of I, Q, I, Q pass --dtype."
        )
    is_last, half = shape[-1] == 2, math.prod(shape) // 2

    def adjacent(first: int, last: int) -> NDArray[Any]:
        return array.read(2 * first, 2 * last).reshape(-1, 2)

    def planes(first: int, last: int) -> NDArray[Any]:
        return np.stack([array.read(first, last), array.read(half + first, half + last)], axis=1)

    if is_last != array.column_major:
        source = Source(array.stored // 2, array.component, adjacent)
    else:
        source = Source(max(array.stored - half, 0), array.component, planes)
    return source, shape[:-1] if is_last else shape[1:]


def _transposed(source: Source, rows: int, length: int, workspace: Workspace) -> Source:
    """Copy windows whose samples lie `rows` apart into a scratch file, one after another."""
    file, sample_bytes = workspace.scratch(), 2 * source.component.itemsize
    step = max(_TRANSPOSE_SAMPLES // rows, 1)
    for first in range(0, length, step):
        block = source.read(first * rows, min(first + step, length) * rows).reshape(-1, rows, 2)
        for row in range(rows):
            file.seek((row * length + first) * sample_bytes)
            file.write(block[:, row].astype(source.component).tobytes())
    return interleaved(file, 0, rows * length, source.component)
