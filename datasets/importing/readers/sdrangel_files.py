"""SDRangel's .sdriq: a header of 32 bytes with its CRC, then 16-bit values, or 24-bit ones in 32."""

import struct
import zlib

import numpy as np

from ....waveform.errors import DataError
from .interface import IF_HEADERLESS, FileType, Request
from .sources import Recording, interleaved, whole_samples
from .stated import Stated, epoch_ns

_HEADER = struct.Struct("<IQQIII")  # rate, centre, time, bits, filler, CRC-32 of the rest
_TYPES = {16: "<i2", 24: "<i4"}


def _is_sound(head: bytes) -> bool:
    return len(head) >= _HEADER.size and zlib.crc32(head[:28]) == _HEADER.unpack_from(head)[-1]


def _recognises(request: Request) -> bool:
    has_bits = int.from_bytes(request.head[20:24], "little") in _TYPES and len(request.head) >= _HEADER.size
    return has_bits and (_is_sound(request.head) or request.path.suffix.lower() == ".sdriq")


def _read(request: Request) -> Recording:
    if not _recognises(request):
        raise DataError(f"{request.path} has no header as SDRangel writes it. {IF_HEADERLESS}")
    if request.check_sum and not _is_sound(request.head):
        raise DataError(
            f"The SDRangel header of {request.path} fails its checksum. Copy the file again, or pass "
            "--skip-checks to believe the header."
        )
    rate, centre, time, bits, _, _ = _HEADER.unpack_from(request.head)
    component = request.component(np.dtype(_TYPES[bits]))
    length = whole_samples(
        request.size - _HEADER.size, 2 * component.itemsize, request.path, request.workspace
    )
    source = interleaved(request.file, _HEADER.size, length, component)
    return Stated(rate, centre, epoch_ns(time)).fill(Recording(source))  # once seconds, now milliseconds


FILE_TYPE = FileType(_read, (".sdriq",), _recognises)
