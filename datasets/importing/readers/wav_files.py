"""WAV: left is I and right is Q. SciPy's reader cannot stream 24-bit or cut files."""

import struct
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError
from .interface import FileType, Request
from .sources import Recording, Source, file_size, interleaved, read_values, whole_samples

_WAV_TYPES = {(1, 8): "u1", (1, 16): "<i2", (1, 24): "<i4", (1, 32): "<i4", (3, 32): "<f4", (3, 64): "<f8"}
_WAV_EXTENSIBLE = 0xFFFE
_WAV_UNSET_SIZES = (0, 0xFFFFFFFF)  # RF64, or a recorder that never finished the header
_MOST_CHUNKS = 1000


def _read(request: Request) -> Recording:
    path, file, workspace = request.path, request.file, request.workspace
    layout, offset, declared_size = _wav_chunks(file, path)
    encoding, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", layout)
    if encoding == _WAV_EXTENSIBLE:
        encoding = int.from_bytes(layout[24:26], "little")
    if channels != 2:
        what = "one channel, so it is real-valued" if channels == 1 else f"{channels} channels"
        raise DataError(f"{path} has {what}. Import needs two channels, I and Q.")
    if (encoding, bits) not in _WAV_TYPES:
        raise DataError(f"{path} is neither PCM nor floating-point WAV. Save it without compression.")

    size = file_size(file) - offset
    if declared_size not in _WAV_UNSET_SIZES:
        if declared_size > size:
            workspace.warn(f"{path} was cut: it holds {size:,} of the {declared_size:,} bytes it declares.")
        size = min(size, declared_size)
    length, component = whole_samples(size, bits // 4, path, workspace), np.dtype(_WAV_TYPES[encoding, bits])
    source = interleaved(file, offset, length, component)
    if bits == 24:
        source = Source(length, component, partial(_read_24_bits, file, offset))
    return Recording(source, sample_rate=rate or np.nan)


def _wav_chunks(file: IO[bytes], path: Path) -> tuple[bytes, int, int]:
    """The format chunk, and the data chunk's offset and declared size."""
    riff, layout = file.read(12), b""
    if riff[:4] in (b"RIFF", b"RF64") and riff[8:] == b"WAVE":
        for _ in range(_MOST_CHUNKS):
            if len(head := file.read(8)) < 8:
                break
            (name, size), offset = struct.unpack("<4sI", head), file.tell()
            if name == b"data" and len(layout) >= 16:
                return layout, offset, size
            if name == b"fmt ":
                layout = file.read(min(size, 40))
            file.seek(offset + size + size % 2)
    raise DataError(f"{path} is not a WAV file, or is cut inside its header. If it is headerless, rename it.")


def _read_24_bits(file: IO[bytes], offset: int, first: int, last: int) -> NDArray[Any]:
    widened = np.zeros((last - first, 2, 4), np.uint8)
    widened[..., 1:] = read_values(file, offset, np.dtype("u1"), 6 * first, 6 * last).reshape(-1, 2, 3)
    return widened.view("<i4")[..., 0]


FILE_TYPE = FileType(_read, (".wav",))
