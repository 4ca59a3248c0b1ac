"""WAV, whose channels are I and Q in turn.

Libraries stop at the declared size, which wraps at 4 GiB and is stale after a crash. Here the samples run
on until the file's end, or until chunks that reach it.
"""

import math
import re
import struct
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError
from ...captures.records import UNKNOWN
from ...exporting.sigmf_fields import parse_time
from .interface import IF_HEADERLESS, FileType, Request
from .sources import Recording, Source, interleaved, read_values, whole_samples
from .stated import Stated, epoch_ns, in_name

_TYPES = {
    (1, 1): "u1",
    (1, 2): "i2",
    (1, 3): "i4",
    (1, 4): "i4",
    (3, 4): "f4",
    (3, 8): "f8",
}  # by code and bytes
_EXTENSIBLE = 0xFFFE
_WRAP = 1 << 32
_UNSET_SIZES = (0, _WRAP - 1)
_MOST_CHUNKS = 1000
_LARGEST_NOTE = 1 << 16
_KNOWN_CHUNKS = rb"LIST|id3 |ID3 |auxi|cue |PEAK|bext|JUNK|iXML|_PMX|smpl|fact"


class _Chunk(NamedTuple):
    name: bytes
    offset: int
    size: int


def _recognises(request: Request) -> bool:
    return request.head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and request.head[8:12] == b"WAVE"


def _order(request: Request) -> str:
    return ">" if request.head.startswith(b"RIFX") else "<"


def _read(request: Request) -> Recording:
    path, order = request.path, _order(request)
    if not _recognises(request):
        raise DataError(f"{path} is not a WAV file. {IF_HEADERLESS}")
    chunks: dict[bytes, _Chunk] = {}
    for chunk in _chunks(request, 12):
        chunks.setdefault(chunk.name, chunk)
        if chunk.name == b"data":
            break
    if b"data" not in chunks or len(layout := _content(request, chunks, b"fmt ")) < 16:
        raise DataError(f"The WAV header of {path} is cut or damaged. Copy the file again.")
    code, channels, rate, _, step, bits = struct.unpack_from(f"{order}HHIIHH", layout)
    if code == _EXTENSIBLE and len(layout) >= 28:
        code = struct.unpack_from(f"{order}I", layout, 24)[0]
    width = -(-bits // 8)
    if channels % 2 or not channels:
        if request.declared is None or channels != 1:
            what = "one channel, so it is real-valued" if channels == 1 else f"{channels} channels"
            raise DataError(f"{path} has {what}. Import needs two channels, I and Q, for each antenna.")
        request.workspace.warn(
            f"{path} has one channel. As --dtype is given, I and Q are taken to alternate."
        )
    if (code, width) not in _TYPES:
        raise DataError(f"{path} is neither PCM nor floating-point WAV. Save it without compression.")
    if step != channels * width:
        request.workspace.warn(
            f"The header of {path} contradicts itself on a sample's size. {bits} bits are assumed."
        )

    offset, size = chunks[b"data"].offset, _data_size(request, chunks)
    for chunk in _chunks(request, offset + size + size % 2):
        chunks.setdefault(chunk.name, chunk)
    stated, pairs = np.dtype(order + _TYPES[code, width]), max(channels // 2, 1)

    def reread(component: np.dtype[Any]) -> Source:
        return interleaved(request.file, offset, size // (2 * pairs * component.itemsize), component, pairs)

    component = request.component(stated)
    is_packed = width == 3 and component == stated
    length = whole_samples(
        size, 2 * pairs * (3 if is_packed else component.itemsize), path, request.workspace
    )
    if is_packed:
        recording = Recording(Source(length, stated, partial(_read_24_bits, request, offset, pairs), pairs))
    else:
        recording = Recording(request.with_right_sign(reread, component), reread=reread)
    return _auxi(_content(request, chunks, b"auxi"), in_name(path.name))._replace(rate=rate).fill(recording)


def _chunks(request: Request, offset: int) -> Iterator[_Chunk]:
    for _ in range(_MOST_CHUNKS):
        if len(head := request.bytes_at(offset, 8)) < 8:
            return
        name, size = struct.unpack(f"{_order(request)}4sI", head)
        yield _Chunk(name, offset + 8, size)
        offset += 8 + size + size % 2


def _content(request: Request, chunks: dict[bytes, _Chunk], name: bytes) -> bytes:
    chunk = chunks.get(name)
    return request.bytes_at(chunk.offset, min(chunk.size, _LARGEST_NOTE)) if chunk else b""


def _only_chunks_from(request: Request, offset: int) -> bool:
    for chunk in _chunks(request, offset):
        if not re.fullmatch(rb"[\w ]{4}", chunk.name):
            return False
        offset = chunk.offset + chunk.size
    return 0 <= request.size - offset <= 1


def _data_size(request: Request, chunks: dict[bytes, _Chunk]) -> int:
    path, warn = request.path, request.workspace.warn
    _, offset, declared = chunks[b"data"]
    if declared == _WRAP - 1 and len(sizes := _content(request, chunks, b"ds64")) >= 16:
        declared = int.from_bytes(sizes[8:16], "little")
    room, is_set = request.size - offset, declared not in _UNSET_SIZES
    if is_set and declared > room:
        warn(f"{path} was cut: it holds {room:,} of the {declared:,} bytes it declares.")
        return room
    for size in range(declared, room + 1, _WRAP) if is_set else ():
        end = offset + size + size % 2
        following = request.bytes_at(end, 4)
        if _only_chunks_from(request, end) or re.fullmatch(_KNOWN_CHUNKS + rb"|RIFF|data", following):
            if size > declared:
                warn(f"The size in the header of {path} has wrapped. All {size:,} bytes of samples are read.")
            if (
                not _only_chunks_from(request, end)
                or following in (b"RIFF", b"data")
                or room - size > _LARGEST_NOTE
            ):
                request.leave_out(room - size, "after its samples")
            return size
    tail_from = max(offset, request.size - _LARGEST_NOTE)
    places = (
        tail_from + each.start()
        for each in re.finditer(_KNOWN_CHUNKS, request.bytes_at(tail_from, _LARGEST_NOTE))
    )
    size = next((place - offset for place in places if _only_chunks_from(request, place)), room)
    if is_set:
        warn(f"{path} declares {declared:,} bytes of samples, but holds {size:,}. All of them are read.")
    return size


def _auxi(chunk: bytes, named: Stated) -> Stated:
    """SpectraVue's record, which SDR#, HDSDR, SDRuno and SDRangel write, or SDR Console's XML."""
    text = chunk.replace(b"\0", b"").decode("latin-1")
    if "<?xml" in text[:8]:
        numbers = dict(re.findall(r'(\w+)="(\d{1,20})"', text))
        return Stated(
            centre=float(numbers.get("RadioCenterFreq", "nan")),
            utc_ns=epoch_ns(int(numbers.get("UTCSeconds", 0))),
        )
    if len(chunk) < 36:
        return Stated()
    year, month, _, day, hour, minute, second, ms, centre = struct.unpack_from("<8H16xI", chunk)
    utc_ns = parse_time(f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{ms:03}")
    # Some write local time here and UTC in the name, and 32 bits end at 4.29 GHz.
    is_local = named.utc_ns != UNKNOWN and abs(named.utc_ns - utc_ns) > 600 * 10**9
    return Stated(
        centre=math.nan if named.centre >= _WRAP else centre, utc_ns=UNKNOWN if is_local else utc_ns
    )


def _read_24_bits(request: Request, offset: int, pairs: int, first: int, last: int) -> NDArray[Any]:
    order, step = _order(request), 6 * pairs
    packed = read_values(request.file, offset, np.dtype("u1"), step * first, step * last)
    widened = np.pad(packed.reshape(-1, 2 * pairs, 3), ((0, 0), (0, 0), (1, 0) if order == "<" else (0, 1)))
    return widened.view(f"{order}i4")[..., 0]


FILE_TYPE = FileType(_read, (".wav",), _recognises)
