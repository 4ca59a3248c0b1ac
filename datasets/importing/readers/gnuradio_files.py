"""GNU Radio's File Meta Sink: a header before each segment, or all the headers in NAME.hdr beside it.

A header is a serialised dictionary of 149 bytes, and then one of further tags, up to byte `strt`.
"""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....waveform.errors import DataError, SettingsError
from ...captures.records import UNKNOWN
from .headerless_files import type_advice
from .interface import FileType, Request
from .sample_types import type_name
from .sources import BLOCK, Extents, Recording, Segment, Source, whole_samples
from .stated import epoch_ns, hertz

_FIXED_BYTES, _LARGEST_HEADER = 149, 1 << 20
_START = rb"[\x07\x09]\x07\x02\0[\x04-\x07](strt|bytes|rx_rate|rx_time|cplx|type|size|version)"
_TYPES = {0: "i1", 1: "<i2", 2: "<i4", 3: "<i4", 5: "<f4", 6: "<f8"}
_VALUES = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}  # by the serialiser's tag
_TIME_KEY = b"\x02\0\x07rx_time\x0c"


class _Header(NamedTuple):
    length: int
    data_bytes: int
    rate: float
    time: Fraction
    centre: float
    item: tuple[int, int, bool]  # its size, type, and whether it is complex


def _detached(path: Path) -> Path | None:
    beside = path.with_name(f"{path.name}.hdr")
    if not beside.is_file():
        return None
    with beside.open("rb") as file:
        return beside if re.match(_START, file.read(16)) else None


def _recognises(request: Request) -> bool:
    return bool(re.match(_START, request.head) or (request.head and _detached(request.path)))


def _value(data: bytes, key: str) -> Any:
    at = data.index(name := b"\x02\0" + bytes([len(key)]) + key.encode()) + len(name)
    if data[at] in (0, 1):
        return data[at] == 0
    if key == "rx_time":
        seconds, fraction = struct.unpack_from(">6xQxd", data, at)
        return seconds + Fraction(fraction)
    return struct.unpack_from(_VALUES[data[at]], data, at + 1)[0]


def _header(request: Request, offset: int) -> _Header | None:
    """None if the file ends within it."""
    if len(fixed := request.bytes_at(offset, _FIXED_BYTES)) < _FIXED_BYTES:
        return None
    try:
        length, data_bytes, rate, time, size, kind, is_complex = (
            _value(fixed, key) for key in ("strt", "bytes", "rx_rate", "rx_time", "size", "type", "cplx")
        )
        counts_fit = all(type(each) is int for each in (length, data_bytes, size)) and data_bytes >= 0 < size
        if not (re.match(_START, fixed) and counts_fit and _FIXED_BYTES < length <= _LARGEST_HEADER):
            raise ValueError
        if (
            len(extra := request.bytes_at(offset + _FIXED_BYTES, length - _FIXED_BYTES))
            < length - _FIXED_BYTES
        ):
            return None
        if extra[-1] != 6 or data_bytes % size:  # 6 ends a dictionary
            raise ValueError
    except (ValueError, LookupError, OverflowError, struct.error):
        raise _damaged(request, offset) from None
    centre = (
        _value(extra, "rx_freq")
        if re.search(rb"\x02\0\x07rx_freq[\x04\x0b\x0d].{8}", extra, re.DOTALL)
        else 0
    )
    return _Header(length, data_bytes, hertz(rate), time, hertz(centre), (size, kind, bool(is_complex)))


def _damaged(request: Request, offset: int) -> DataError:
    return DataError(
        f"The GNU Radio header at byte {offset:,} of {request.path} is damaged. Copy the file again."
    )


def _segments(headers: Request, data: Request) -> Iterator[tuple[_Header, int, int]]:
    """Each header, with the offset and the size of its samples. The sink counts a segment once it ends."""
    is_attached, at, offset = headers is data, 0, 0
    while header := _header(headers, at):
        offset = at + header.length if is_attached else offset
        at += header.length + (header.data_bytes if is_attached else 0)
        size, room = header.data_bytes, data.size - offset
        is_last = at + _FIXED_BYTES > headers.size and not is_attached
        is_open = is_attached and not size and not re.match(_START, data.bytes_at(offset, 16))
        if size > room or (size < room and (is_last or is_open)):
            if is_attached and _holds_header(data, offset):
                raise _damaged(data, offset - header.length)
            problem = "was cut" if size > room else "was not closed"
            data.workspace.warn(
                f"{data.path} {problem}: its last GNU Radio header counts {size:,} bytes, and {room:,} "
                "follow. Those are read."
            )
            yield header, offset, room
            return
        yield header, offset, size
        offset += size
    headers.leave_out(headers.size - at, "in a cut header")
    data.leave_out(0 if is_attached else data.size - offset, "without a header")


def _holds_header(request: Request, offset: int) -> bool:
    blocks = (request.bytes_at(at, BLOCK + len(_TIME_KEY)) for at in range(offset, request.size, BLOCK))
    return any(_TIME_KEY in block for block in blocks)


def _read(request: Request) -> Recording:
    path, workspace, headers = request.path, request.workspace, request
    if path.suffix == ".hdr":
        request = replace(request, path=path.with_suffix(""), file=workspace.open(path.with_suffix("")))
    elif not re.match(_START, request.head) and (beside := _detached(path)):
        headers = replace(request, path=beside, file=workspace.open(beside))
    extents, found = Extents(request.file), []
    for header, offset, size in _segments(headers, request):
        if size:
            found.append((extents.size, header))
            extents.add(offset, size)
    if not found:
        raise DataError(f"{request.path} has a GNU Radio header and no samples. Record or copy it again.")
    first = found[0][1]
    if any(header.item != first.item for _, header in found):
        raise DataError(
            f"The GNU Radio headers of {request.path} disagree on the sample type. Copy it again."
        )

    def reread(component: np.dtype[Any]) -> Source:
        return extents.source(component, max(first.item[0] // (2 * component.itemsize), 1))

    source = reread(_component(first, extents, request))
    step = 2 * source.channels * source.component.itemsize
    whole_samples(extents.size, step, request.path, workspace)
    request.check_values(source)
    for name, values in (
        ("rate", {each.rate for _, each in found}),
        ("centre", {each.centre for _, each in found}),
    ):
        if len({value for value in values if not math.isnan(value)}) > 1:
            workspace.warn(f"The {name} changes within {request.path}. The capture records the first.")
    rate = _rate(found, request)
    centre = next((each.centre for _, each in found if not math.isnan(each.centre)), math.nan)
    return Recording(source, None, rate, centre, tuple(_timeline(found, rate, step)), reread=reread)


def _component(header: _Header, extents: Extents, request: Request) -> np.dtype[Any]:
    size, kind, is_complex = header.item
    stated = np.dtype(_TYPES.get(kind, "<i8"))
    if size % (2 * stated.itemsize) == 0 and size <= 256 * stated.itemsize and kind in _TYPES:
        return request.component(stated)
    if request.declared is not None:
        return request.declared
    if not is_complex and size == stated.itemsize and kind in _TYPES:
        raise SettingsError(
            f"{request.path} is real-valued, says its GNU Radio header. If I and Q alternate in it, pass "
            f"--dtype {type_name(stated)}."
        )
    advice = type_advice(extents.source(np.dtype("u1")))
    raise SettingsError(
        f"The GNU Radio header of {request.path} gives a type that does not fit its item size. {advice}"
    )


def _rate(found: list[tuple[int, _Header]], request: Request) -> float:
    """Without an rx_rate tag, the sink's relative rate shows in its times but not in its rate."""
    first = found[0][1]
    implied = {
        float(f"{(end - begin) / first.item[0] / float(after.time - before.time):.9g}")
        for (begin, before), (end, after) in pairwise(found)
        if after.time > before.time
    }
    if (
        first.time
        or len(found) < 3
        or len(implied) != 1
        or math.isclose(rate := implied.pop(), first.rate, rel_tol=1e-7)
    ):
        return first.rate
    request.workspace.warn(
        f"{request.path} states a rate of {first.rate:g}, but its times show {rate:g}, which is used."
    )
    return hertz(rate)


def _timeline(found: list[tuple[int, _Header]], rate: float, step: int) -> Iterator[Segment]:
    """A segment for each time that a radio gave. At other tags the sink repeats its last time."""
    if math.isnan(rate):
        return
    item_bytes, exact_rate = found[0][1].item[0], Fraction(rate)
    before: tuple[int, Fraction] | None = None
    origin = Fraction(0)  # the count at the file's first sample, had none been lost
    for offset, header in found:
        count, first = header.time * exact_rate, offset // step
        is_new = before is None or (
            count != before[1] and abs(count - before[1] - Fraction(offset - before[0], item_bytes)) > 0.5
        )
        if is_new:
            is_utc = epoch_ns(int(header.time)) != UNKNOWN  # otherwise it counts from the radio's start
            utc_ns = round(header.time * 10**9) if is_utc else UNKNOWN
            yield Segment(
                first, round(count), utc_ns, before is not None and abs(count - first - origin) > 0.5
            )
            origin = count - first
        before = offset, count


FILE_TYPE = FileType(_read, (), _recognises, precedence=-1)
