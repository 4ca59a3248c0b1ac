"""NumPy's .npy. With --dtype, a real vector is taken as I, Q, I, Q."""

import math
from functools import partial
from tokenize import TokenError

import numpy as np

from ....waveform.errors import DataError
from .arrays import StoredArray, array_recording
from .interface import FileType, Request
from .sources import Reader, Recording, file_size, interleaved, read_values


def _read(request: Request) -> Recording:
    path, file = request.path, request.file
    try:
        version = np.lib.format.read_magic(file)
        shape, column_major, dtype = (
            np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0
        )(file)
    except (ValueError, SyntaxError, TypeError, TokenError):
        raise DataError(
            f"{path} is not a NumPy .npy file, or is cut inside its header. If it is headerless, as "
            "`tofile` writes, rename it to .dat and pass --dtype."
        ) from None
    if dtype.kind not in "ciuf" or min(shape, default=0) < 0:
        raise DataError(f"{path} holds {dtype} values, not samples. Save a complex array.")
    offset = file.tell()
    stored = min(math.prod(shape), (file_size(file) - offset) // dtype.itemsize)
    read: Reader = partial(read_values, file, offset, dtype)
    component = dtype
    if dtype.kind == "c":
        component = np.dtype(f"{dtype.str[0]}f{dtype.itemsize // 2}")
        read = interleaved(file, offset, stored, component).read
    elif request.declared is not None and len(shape) == 1:
        shape, column_major = (shape[0] // 2, 2), False
    array = StoredArray(shape, column_major, component, dtype.kind == "c", read, stored)
    return array_recording(array, str(path), request.frame_length, request.workspace)


FILE_TYPE = FileType(_read, (".npy",))
