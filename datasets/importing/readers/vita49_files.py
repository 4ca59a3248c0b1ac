"""VITA-49 packets, one after another. Each stream of data packets is a recording of its own."""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from ....waveform.errors import DataError
from ...captures.records import UNKNOWN
from .interface import IF_HEADERLESS, FileType, Request
from .sources import Extents, Recording, Segment
from .stated import hertz

_DATA, _CONTEXT = (0, 1), 4
_UTC, _PICOSECONDS = 1, 2
_MOST_STREAMS = 256
# Words in each context field, from indicator bit 30 down to the sample rate at bit 21.
_FIELD_WORDS = dict(zip(range(30, 20, -1), (1, 2, 2, 2, 2, 2, 1, 1, 1, 2), strict=True))
_RF_REFERENCE, _SAMPLE_RATE = 27, 21


class _Packet(NamedTuple):
    kind: int
    style: int  # the header's first 12 bits, which a stream keeps
    serial: int  # counts modulo 16
    stream: int
    utc_ns: int
    stamp: int | None  # in the stream's own unit
    offset: int
    size: int
    end: int


def _packets(request: Request) -> Iterator[_Packet]:
    """As far as they make sense. The last may be cut."""
    at = 0
    while len(data := request.bytes_at(at, 28)) >= 4:
        if data[:4] in (b"VRLP", b"VEND"):  # the frames of VITA-49.1
            at += 8 if data[:4] == b"VRLP" else 4
            continue
        header, *words = struct.unpack(">7I", data.ljust(28, b"\0"))
        kind, whole, fine, end = header >> 28, header >> 22 & 3, header >> 20 & 3, at + 4 * (header & 0xFFFF)
        has_id = kind not in (0, 2)
        before = has_id + 2 * (header >> 27 & 1)
        offset = at + 4 * (1 + before + bool(whole) + 2 * bool(fine))
        size = end - offset - 4 * (kind < _CONTEXT and header >> 26 & 1)
        if kind > 7 or size < 0 or offset > request.size:
            return
        seconds = words[before] if whole else 0
        ticks = words[before + bool(whole)] << 32 | words[before + bool(whole) + 1] if fine else 0
        is_time = fine == _PICOSECONDS
        utc_ns = seconds * 10**9 + ticks // 1000 if whole == _UTC and is_time else UNKNOWN
        stamp = seconds * 10**12 + ticks if is_time else ticks if fine and not whole else None
        stream = words[0] if has_id else 0
        yield _Packet(kind, header >> 20, header >> 16 & 15, stream, utc_ns, stamp, offset, size, end)
        at = end


def _recognises(request: Request) -> bool:
    """The packets have no signature, but samples do not form a chain of them that counts."""
    data = [each for each in islice(_packets(request), 64) if each.kind in _DATA]
    own = [each for each in data if each.stream == data[0].stream]
    counting = sum(
        b.serial == (a.serial + 1) % 16 and (a.style, a.size) == (b.style, b.size) for a, b in pairwise(own)
    )
    is_named = request.path.suffix.lower() in FILE_TYPE.endings
    alike = len({(each.style, each.size) for each in own[:-1]}) == 1 and own[0].size >= 64
    return counting >= 3 or (alike and len(own) >= 3 and (is_named or data[-1].end == request.size))


@dataclass
class _Stream:
    extents: Extents
    last: _Packet | None = None
    pace: float | None = None  # of its stamps, a byte
    marks: list[tuple[int, int]] = field(default_factory=list)  # the byte and time at the start and each gap

    def add(self, packet: _Packet, size: int) -> None:
        last, is_gap = self.last, True
        if last:
            is_gap = (packet.serial - last.serial) % 16 != 1 and bool(packet.serial or last.serial)
            if packet.stamp is not None and last.stamp is not None and last.size:
                pace = (packet.stamp - last.stamp) / last.size
                is_gap |= self.pace is not None and abs(pace - self.pace) > abs(self.pace) / 2
                self.pace = pace if self.pace is None and not is_gap else self.pace
        if is_gap:
            self.marks.append((self.extents.size, packet.utc_ns))
        self.extents.add(packet.offset, size)
        self.last = packet


def _read(request: Request) -> Recording:
    path, end, others = request.path, 0, 0
    if not _recognises(request):
        raise DataError(f"{path} is not a chain of VITA-49 packets. {IF_HEADERLESS}")
    streams: dict[int, _Stream] = {}
    context: dict[tuple[int, int], float] = {}
    for packet in _packets(request):
        if packet.kind in _DATA:
            stream = streams.setdefault(packet.stream, _Stream(Extents(request.file)))
            if len(streams) > _MOST_STREAMS or (stream.last and stream.last.style != packet.style):
                raise DataError(
                    f"The VITA-49 packet at byte {end:,} of {path} is damaged. Copy the file again."
                )
            stream.add(packet, min(packet.size, request.size - packet.offset))
        elif packet.kind == _CONTEXT:
            context = {**dict(_context(request, packet)), **context}
        else:
            others += packet.end - end
        end = packet.end
    request.leave_out(others, "in packets other than data and context")
    if end > request.size:
        request.workspace.warn(f"{path} was cut within its last VITA-49 packet.")
    request.leave_out(
        request.size - end - 4 * (request.bytes_at(end, 4) == b"VEND"), "after its last VITA-49 packet"
    )
    parts = {
        f"stream {key}": partial(_recording, key, each, context, request) for key, each in streams.items()
    }
    return request.one_or_all(parts)


def _context(request: Request, packet: _Packet) -> Iterator[tuple[tuple[int, int], float]]:
    data, at = request.bytes_at(packet.offset, min(packet.size, 128)), 4
    indicator = int.from_bytes(data[:4], "big")
    at += 4 * (indicator & 0b1000_1110).bit_count()  # the further indicators of VITA-49.2
    for bit, words in _FIELD_WORDS.items():
        if indicator >> bit & 1:
            if bit in (_RF_REFERENCE, _SAMPLE_RATE) and at + 8 <= len(data):
                yield (packet.stream, bit), hertz(struct.unpack_from(">q", data, at)[0] / 2**20)
            at += 4 * words


def _recording(
    key: int, stream: _Stream, context: dict[tuple[int, int], float], request: Request
) -> Recording:
    component = np.dtype(">i2") if request.declared is None else request.declared
    if request.declared is None:
        request.workspace.notes.append(f"The VITA-49 packets of {request.path} are taken to hold sc16_be.")
    source, step = stream.extents.source(component), 2 * component.itemsize
    request.check_values(source)
    segments = tuple(Segment(offset // step, UNKNOWN, utc_ns, offset > 0) for offset, utc_ns in stream.marks)
    rate, centre = (context.get((key, bit), math.nan) for bit in (_SAMPLE_RATE, _RF_REFERENCE))
    return Recording(source, None, rate, centre, segments, reread=stream.extents.source)


FILE_TYPE = FileType(_read, (".vrt", ".vita49"), _recognises, precedence=-3)
