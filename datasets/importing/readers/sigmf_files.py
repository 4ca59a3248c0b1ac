"""SigMF recordings, archives and collections.

The samples are read here, since the sigmf library's reader unpacks a compressed
archive into memory, rescales integers, and fails on a cut file or on header bytes between segments.
"""

import hashlib
import json
import math
import re
import tarfile
import zipfile
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from ....waveform.errors import DataError
from ...captures.records import UNKNOWN
from ...exporting.sigmf_fields import HEADER_KEY, parse_time
from .compressed_files import UNPACK_ERRORS, unpacked
from .headerless_files import read_headerless, type_advice
from .interface import FileType, Request
from .sample_types import component_type, type_name
from .sigmf_metadata import Metadata, NoMetadata, read_json, read_metadata
from .sources import Extents, Recording, Segment, file_size, interleaved, whole_samples

MAX_CHANNELS = 256
_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ENDINGS = (_META, _DATA, _COLLECTION, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_AUDIO_RATE = 48_000
_KEPT_BYTES = 1 << 18  # of the metadata, in the capture's provenance

_Opened = tuple[Metadata | NoMetadata, IO[bytes]]


def _read(request: Request) -> Recording:
    path, workspace = request.path, request.workspace
    if path.suffix.lower() == _COLLECTION:
        return _collection(request)
    metadata, file = (_open_pair if path.suffix.lower() in (_META, _DATA) else _open_archive)(request)
    if isinstance(metadata, NoMetadata):
        return read_headerless(replace(request, file=file), f"{path} {metadata}.")
    info, captures = metadata["global"], metadata["captures"]
    if request.check_sum and "core:sha512" in info:
        file.seek(0)
        if hashlib.file_digest(file, "sha512").hexdigest() != info["core:sha512"].lower():  # type: ignore[call-overload]
            raise DataError(
                f"The samples of {path} do not match its SHA-512 checksum: they were cut or changed. Copy "
                "the recording again, or pass --skip-checks to import what is there."
            )

    component, channels = _sample_type(info, file, request)
    extents = _extents(file, metadata, 2 * channels * component.itemsize, request)
    reread = partial(extents.source, channels=channels)
    source = reread(component)
    if HEADER_KEY not in info:
        if str(info.get("core:datatype")).startswith("r"):  # converted from WAV, whose bytes are unsigned
            source = request.with_right_sign(reread, component)
        request.check_values(source)
    frequencies = [capture["core:frequency"] for capture in captures if "core:frequency" in capture]
    if len(set(frequencies)) > 1:
        workspace.warn(f"The centre frequency changes within {path}. The capture records the first.")
    if len({str(capture.get("sdrangel:sample_rate")) for capture in captures}) > 1:
        workspace.warn(f"The rate changes within {path}. Frames are sought at the first only.")
    kept = {"global": info, "captures": captures[:100]}
    rate = float(info.get("core:sample_rate", math.nan))
    segments, joins = _segments(captures, _segment_firsts(metadata), rate, request)
    return Recording(
        source,
        sample_rate=rate,
        centre_frequency=float(frequencies[0]) if frequencies else math.nan,
        segments=segments,
        joins=joins,
        details={"channel": 0, **({"sigmf": kept} if len(json.dumps(kept)) < _KEPT_BYTES else {})},
        exported=metadata if HEADER_KEY in info else None,
        reread=reread,
    )


def _collection(request: Request) -> Recording:
    """A stream is an object with a name, or before version 1.2 a pair of name and hash."""
    path = request.path
    try:
        streams = read_json(request.file, path)[0]["collection"]["core:streams"]
        names = [
            each["name"] if isinstance(each, dict) else each[0] if isinstance(each, list) else each
            for each in streams
        ]
        members = [path.with_name(name.removesuffix(_META) + _META) for name in names]
        members[0]
    except (NoMetadata, LookupError, TypeError, ValueError, AttributeError):
        raise DataError(f"{path} lists no recordings in its own folder. Import a {_META} itself.") from None

    def read(member: Path) -> Recording:
        return _read(replace(request, path=member, file=request.workspace.open(member)))

    return request.one_or_all({member.name: partial(read, member) for member in members})


def _metadata(file: IO[bytes], request: Request) -> Metadata | NoMetadata:
    try:
        return read_metadata(file, request)
    except NoMetadata as reason:
        return reason


def _data_name(metadata: Metadata | NoMetadata) -> str | None:
    return None if isinstance(metadata, NoMetadata) else metadata["global"].get("core:dataset")


def _open_pair(request: Request) -> _Opened:
    path, workspace = request.path, request.workspace

    def sibling(suffix: str) -> Path:
        same = [other for other in (path, *path.parent.glob("*.*")) if other.stem == path.stem]
        return next((other for other in same if other.suffix.lower() == suffix), path.with_suffix(suffix))

    def opened(file: Path) -> IO[bytes]:
        return request.file if file == path else workspace.open(file)

    meta = sibling(_META)
    metadata = (
        _metadata(opened(meta), request)
        if meta == path or meta.exists()
        else NoMetadata(f"has no {meta.name} beside it")
    )
    name = _data_name(metadata)
    if name and (Path(name).name != name or "\0" in name):
        raise DataError(f"The core:dataset of {path} must name a file in the same folder, not {name!r}.")
    data = path.with_name(name) if name else sibling(_DATA)
    if data != path and not data.exists():
        raise DataError(f"{path} describes samples in {data.name}, which is missing. Put it beside it.")
    return metadata, opened(data)


def _open_archive(request: Request) -> _Opened:
    """Members are read as streams, so no name in an archive ever becomes a path."""
    path, file, workspace = request.path, request.file, request.workspace
    file.seek(0)
    members: dict[str, Any]
    extract: Any
    try:
        if path.suffix.lower() == ".zip":
            zipped = workspace.enter_context(zipfile.ZipFile(file))
            members, extract = {name: name for name in zipped.namelist()}, zipped.open
        else:
            tar = workspace.enter_context(tarfile.open(fileobj=file))  # noqa: SIM115
            members, extract = {member.name: member for member in tar if member.isfile()}, tar.extractfile
        metas = [name for name in map(PurePosixPath, members) if name.suffix.lower() == ".sigmf-meta"]
        metas = [name for name in metas if not name.name.startswith("._")]  # macOS adds these
        if len(metas) != 1:
            raise DataError(f"{path} holds {len(metas)} recordings. Unpack it and import one .sigmf-meta.")
        members = {str(PurePosixPath(name)).lower(): member for name, member in members.items()}
        metadata = _metadata(extract(members[str(metas[0]).lower()]), request)
        name = _data_name(metadata) or f"{metas[0].stem}.sigmf-data"
        if (member := members.get(str(metas[0].parent / name).lower())) is None:
            raise DataError(f"{path} lacks the samples, {name}. Make the archive again.")
        is_packed = path.suffix.lower() != ".sigmf"
        data: IO[bytes] = unpacked(lambda: extract(member), request) if is_packed else extract(member)
    except UNPACK_ERRORS as error:
        reason = str(error).splitlines()[0] if str(error) else "it ends early"
        raise DataError(f"{path} is damaged or not a SigMF archive ({reason}). Copy it again.") from None
    return metadata, data


def _sample_type(info: Metadata, file: IO[bytes], request: Request) -> tuple[np.dtype[Any], int]:
    """The type of I and Q, and how many channels of them there are."""
    path, datatype, channels = (
        request.path,
        str(info.get("core:datatype", "")),
        int(info.get("core:num_channels", 1)),
    )
    if channels > MAX_CHANNELS:
        raise DataError(f"{path} declares {channels:,} channels, and the limit is {MAX_CHANNELS}.")
    is_real = re.match(r"r[fiu]\d", datatype)
    stated = component_type(f"c{datatype[1:]}" if is_real else datatype)
    problem = f"has the unknown core:datatype {datatype!r:.40}" if datatype else "has no core:datatype"
    if is_real and stated is not None:
        problem = f"is real-valued ({datatype})"
        if channels % 2:
            stated, problem = None, f"{problem}, and import needs I and Q. Its metadata may be wrong"
        elif request.declared is None and info.get("core:sample_rate", math.inf) <= _AUDIO_RATE:
            raise DataError(
                f"{path} {problem}, and has the rate of audio. If its channels are I and Q, pass --dtype "
                f"{type_name(stated)}."
            )
        else:
            channels //= 2
            request.workspace.warn(f"{path} {problem}. Its channels are taken as I and Q in turn.")
    if stated is not None:
        return request.component(stated), channels
    if request.declared is None:
        raise DataError(
            f"{path} {problem}. {type_advice(interleaved(file, 0, file_size(file) // 2, np.dtype('u1')))}"
        )
    request.workspace.warn(f"{path} {problem}. Its samples are read as --dtype says.")
    return request.declared, channels


def _segment_firsts(metadata: Metadata) -> list[int]:
    firsts = [int(capture["core:sample_start"]) for capture in metadata["captures"]]
    offset = int(metadata["global"].get("core:offset", 0))
    # Indices should include core:offset, but writers also count from the file's first sample.
    return [first - offset for first in firsts] if firsts[0] >= offset else firsts


def _extents(file: IO[bytes], metadata: Metadata, sample_bytes: int, request: Request) -> Extents:
    """The samples, without the header bytes before each segment."""
    path, workspace = request.path, request.workspace
    skipped = list(accumulate(int(capture.get("core:header_bytes", 0)) for capture in metadata["captures"]))
    size = file_size(file) - int(metadata["global"].get("core:trailing_bytes", 0))
    firsts = [0, *_segment_firsts(metadata)[1:]]
    whole = sum(first * sample_bytes + before <= size for first, before in zip(firsts, skipped, strict=True))
    if whole < len(firsts):
        workspace.warn(f"{path} was cut: {len(firsts) - whole} of its capture segments are missing.")
    length = whole_samples(size - skipped[whole - 1], sample_bytes, path, workspace) if whole else 0
    length = min([length, *firsts[whole : whole + 1]])
    extents = Extents(file)
    for (first, last), before in zip(pairwise([*firsts[:whole], length]), skipped, strict=False):
        extents.add(before + first * sample_bytes, max(last - first, 0) * sample_bytes)
    return extents


def _segments(
    captures: list[Metadata], firsts: list[int], rate: float, request: Request
) -> tuple[tuple[Segment, ...], list[int]]:
    """And the joins: where neither a count nor a time tells whether samples were lost."""
    texts = [capture.get("core:datetime", "") for capture in captures]
    times = [parse_time(text) for text in texts]
    if any(time == UNKNOWN and text for time, text in zip(times, texts, strict=True)):
        request.workspace.warn(
            f"{request.path} has a core:datetime that is no time from 1970 to 2261. It is left out."
        )
    ticks = [int(capture.get("core:global_index", UNKNOWN)) for capture in captures]
    if ticks[0] == UNKNOWN and max(ticks) != UNKNOWN:
        ticks[0] = int(captures[0]["core:sample_start"])
    digits = max((len(match[1]) for text in texts if (match := re.search(r"[.,](\d+)", text))), default=0)
    rate = request.rate if math.isnan(rate) else rate
    segments, joins = [Segment(firsts[0], ticks[0], times[0])], []
    for segment in map(Segment, firsts[1:], ticks[1:], times[1:]):
        before, is_gap = segments[-1], False
        length = segment.first - before.first
        if UNKNOWN not in (before.ticks, segment.ticks):
            is_gap = segment.ticks - before.ticks != length
        else:
            if UNKNOWN not in (before.utc_ns, segment.utc_ns):
                is_gap = (
                    abs((segment.utc_ns - before.utc_ns) / 1e9 - length / rate) > 10.0**-digits + 0.5 / rate
                )
            joins += [] if is_gap else [segment.first]
        segments.append(replace(segment, after_gap=is_gap))
    return tuple(segments), joins


FILE_TYPE = FileType(_read, (), lambda request: request.path.name.lower().endswith(_ENDINGS), precedence=2)
