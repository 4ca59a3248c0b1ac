"""NumPy's .npy: one array, or several that a loop saved into one file."""

import math
from collections.abc import Callable
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError
from .arrays import StoredArray, array_recording, component_of, stacked, to_pairs
from .interface import IF_HEADERLESS, FileType, Request
from .sources import Recording, read_values

_MAGIC = b"\x93NUMPY"
Header = tuple[tuple[int, ...], bool, np.dtype[Any]]


def read_header(file: IO[bytes]) -> Header | None:
    """The shape, whether the order is by columns, and the type."""
    formats = np.lib.format
    try:
        version = formats.read_magic(file)
        header: Header = (
            formats.read_array_header_1_0 if version[0] == 1 else formats.read_array_header_2_0
        )(file)
    except (ValueError, SyntaxError, TypeError, TokenError):
        return None
    return header if min(header[0], default=0) >= 0 else None


def stored_array(header: Header, file: Callable[[], IO[bytes]], offset: int, size: int) -> StoredArray | None:
    """The numbers from `offset` on in a file of `size` bytes, which is asked for once they are read."""
    shape, column_major, dtype = header
    if (component := component_of(dtype)) is None:
        return None

    def read(first: int, last: int) -> NDArray[Any]:
        return to_pairs(read_values(file(), offset, dtype, first, last))

    stored = min(math.prod(shape), (size - offset) // dtype.itemsize)
    return StoredArray(shape, column_major, component, component != dtype, read, stored)


def _read(request: Request) -> Recording:
    path, file, size = request.path, request.file, request.size
    arrays: list[StoredArray] = []
    ends = [0]
    while ends[-1] < size:
        file.seek(ends[-1])
        header = read_header(file)
        if not header or not (array := stored_array(header, lambda: file, file.tell(), size)):
            break
        arrays.append(array)
        ends.append(file.tell() + math.prod(array.shape) * header[2].itemsize)
    if not arrays and header:
        raise DataError(f"{path} holds {header[2]} values, not samples. Save a complex array.")
    if not arrays:
        remedy = "Save it again." if request.head.startswith(_MAGIC) else IF_HEADERLESS
        raise DataError(f"{path} is not a NumPy .npy file, or its header is cut or damaged. {remedy}")
    whole = stacked(arrays) if len(arrays) > 1 else None
    if whole:
        request.workspace.notes.append(f"{path} holds {len(arrays)} arrays, which are read as one.")
    request.leave_out(size - ends[-1 if whole else 1], "after the array that its header describes")
    return array_recording(whole or arrays[0], str(path), request)


FILE_TYPE = FileType(_read, (".npy",), lambda request: request.head.startswith(_MAGIC))
