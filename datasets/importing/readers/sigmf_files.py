"""SigMF recordings and archives.

The sigmf library checks the metadata. The samples are read here, since its reader unpacks a compressed
archive into memory, rescales integers, and fails on a cut file or on header bytes between segments.
"""

import hashlib
import json
import lzma
import math
import shutil
import tarfile
import zipfile
import zlib
from bisect import bisect
from itertools import accumulate, pairwise
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError, SettingsError
from ...captures.records import UNKNOWN
from ...exporting.sigmf_fields import HEADER_KEY, parse_time
from .interface import FileType, Request
from .sample_types import TypeGuess, component_type
from .sources import BLOCK, Recording, Segment, Source, Workspace, file_size, read_values, whole_samples

MAX_METADATA_BYTES = 1 << 30
MAX_CHANNELS = 256
_USED = ("datatype", "sample_rate", "num_channels", "offset", "trailing_bytes", "sha512", "dataset")
_USED_IN_CAPTURES = ("sample_start", "header_bytes", "global_index", "frequency", "datetime")
_ENDINGS = (".sigmf-meta", ".sigmf-data", ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_KEPT_BYTES = 1 << 18  # of the metadata, in the capture's provenance
_UNPACK_ERRORS = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, RuntimeError)

Metadata = dict[str, Any]


def _read(request: Request) -> Recording:
    path, workspace = request.path, request.workspace
    is_pair = path.suffix.lower() in (".sigmf-meta", ".sigmf-data")
    metadata, file = (_open_pair if is_pair else _open_archive)(path, workspace)
    info, captures = metadata["global"], metadata["captures"]
    channels = int(info.get("core:num_channels", 1))
    channel = _channel(request.channel, channels, path, workspace)
    if request.check_sum and "core:sha512" in info:
        file.seek(0)
        if hashlib.file_digest(file, "sha512").hexdigest() != info["core:sha512"].lower():  # type: ignore[call-overload]
            raise DataError(
                f"The samples of {path} do not match its SHA-512 checksum: they were cut or changed. Copy "
                "the recording again, or pass --skip-checks to import what is there."
            )

    source = _source(file, metadata, channel, path, workspace)
    if HEADER_KEY not in info and (better := TypeGuess(source).contradiction()):
        workspace.warn(
            f"The values in {path} look like {better}, not {info['core:datatype']}. Check its metadata."
        )
    frequencies = [capture["core:frequency"] for capture in captures if "core:frequency" in capture]
    if len(set(frequencies)) > 1:
        workspace.warn(f"The centre frequency changes within {path}. The capture records the first.")
    kept = {"global": info, "captures": captures[:100]}
    return Recording(
        source,
        sample_rate=float(info.get("core:sample_rate", math.nan)),
        centre_frequency=float(frequencies[0]) if frequencies else math.nan,
        segments=_segments(captures, _segment_firsts(metadata), path, workspace),
        details={"channel": channel, **({"sigmf": kept} if len(json.dumps(kept)) < _KEPT_BYTES else {})},
        exported=metadata if HEADER_KEY in info else None,
    )


def _open_pair(path: Path, workspace: Workspace) -> tuple[Metadata, IO[bytes]]:
    def sibling(suffix: str) -> Path:
        same = [other for other in (path, *path.parent.glob("*.*")) if other.stem == path.stem]
        return next((other for other in same if other.suffix.lower() == suffix), path.with_suffix(suffix))

    metadata = _read_metadata(workspace.open(sibling(".sigmf-meta")), path)
    name = metadata["global"].get("core:dataset")
    if name and (Path(name).name != name or "\0" in name):
        raise DataError(f"The core:dataset of {path} must name a file in the same folder, not {name!r}.")
    data = path.with_name(name) if name else sibling(".sigmf-data")
    if not data.exists():
        raise DataError(f"{path} describes samples in {data.name}, which is missing. Put it beside it.")
    return metadata, workspace.open(data)


def _open_archive(path: Path, workspace: Workspace) -> tuple[Metadata, IO[bytes]]:
    """Members are read as streams, so no name in an archive ever becomes a path."""
    file = workspace.open(path)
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
        metadata = _read_metadata(extract(members[str(metas[0]).lower()]), path)
        name = metadata["global"].get("core:dataset") or f"{metas[0].stem}.sigmf-data"
        if (member := members.get(str(metas[0].parent / name).lower())) is None:
            raise DataError(f"{path} lacks the samples, {name}. Make the archive again.")
        data: IO[bytes] = extract(member)
        if path.suffix.lower() != ".sigmf":  # seeking in compressed data would unpack it again and again
            shutil.copyfileobj(data, scratch := workspace.scratch(), BLOCK)
            data = scratch
    except _UNPACK_ERRORS as error:
        reason = str(error).splitlines()[0] if str(error) else "it ends early"
        raise DataError(f"{path} is damaged or not a SigMF archive ({reason}). Copy it again.") from None
    return metadata, data


def _read_metadata(file: IO[bytes], path: Path) -> Metadata:
    """Only the fields that import uses must be valid: other tools' files often break the schema elsewhere."""
    import jsonschema  # type: ignore[import-untyped]
    import sigmf  # takes a while to load

    if file_size(file) > MAX_METADATA_BYTES:
        raise DataError(f"The metadata of {path} is larger than the limit of 1 GiB. Split the recording.")
    file.seek(0)
    try:
        metadata: Metadata = json.loads(file.read())
        metadata["captures"] = metadata.get("captures") or [{"core:sample_start": 0}]
        used = {
            "global": _core_fields(metadata["global"], _USED),
            "captures": [_core_fields(capture, _USED_IN_CAPTURES) for capture in metadata["captures"]],
            "annotations": [],
        }
        json.dumps(used, allow_nan=False)
        sigmf.SigMFFile(used).validate()
    except jsonschema.ValidationError as error:
        where = "/".join(map(str, error.absolute_path))
        raise DataError(f"{path} is not valid SigMF: {where}: {error.message[:200]}. Correct it.") from None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise DataError(f"{path} is not SigMF metadata ({error!r:.200}). Check that it is whole.") from None
    _component(metadata["global"]["core:datatype"], path)
    return metadata


def _core_fields(section: Metadata, names: tuple[str, ...]) -> Metadata:
    return {key: section[key] for name in names if (key := f"core:{name}") in section}


def _component(datatype: str, path: Path) -> np.dtype[Any]:
    if datatype.startswith("r"):
        raise DataError(f"{path} is real-valued ({datatype}). Import needs complex samples, with I and Q.")
    if (component := component_type(datatype)) is None:
        raise DataError(f"{path} has the unknown core:datatype {datatype!r:.40}. Correct it.")
    return component


def _channel(wanted: int | None, channels: int, path: Path, workspace: Workspace) -> int:
    if channels > MAX_CHANNELS:
        raise DataError(f"{path} declares {channels:,} channels, and the limit is {MAX_CHANNELS}.")
    if wanted is None and channels > 1:
        workspace.warn(f"{path} has {channels} channels. Channel 0 is taken; --channel picks another.")
    if not 0 <= (wanted or 0) < channels:
        raise SettingsError(f"{path} has channels 0 to {channels - 1}, so --channel {wanted} does not exist.")
    return wanted or 0


def _segment_firsts(metadata: Metadata) -> list[int]:
    firsts = [int(capture["core:sample_start"]) for capture in metadata["captures"]]
    offset = int(metadata["global"].get("core:offset", 0))
    # Indices should include core:offset, but writers also count from the file's first sample.
    return [first - offset for first in firsts] if firsts[0] >= offset else firsts


def _source(file: IO[bytes], metadata: Metadata, channel: int, path: Path, workspace: Workspace) -> Source:
    """One channel's samples, without the header bytes before each segment."""
    component = _component(metadata["global"]["core:datatype"], path)
    skipped = list(accumulate(int(capture.get("core:header_bytes", 0)) for capture in metadata["captures"]))
    values = 2 * int(metadata["global"].get("core:num_channels", 1))
    sample_bytes = values * component.itemsize
    size = file_size(file) - int(metadata["global"].get("core:trailing_bytes", 0))
    firsts = [0, *_segment_firsts(metadata)[1:]]
    whole = sum(first * sample_bytes + before <= size for first, before in zip(firsts, skipped, strict=True))
    if whole < len(firsts):
        workspace.warn(f"{path} was cut: {len(firsts) - whole} of its capture segments are missing.")
    length = whole_samples(size - skipped[whole - 1], sample_bytes, path, workspace) if whole else 0
    length = min([length, *firsts[whole : whole + 1]])

    def read(first: int, last: int) -> NDArray[Any]:
        parts = [np.empty((0, 2), component)]
        while first < last:
            segment = bisect(firsts, first)
            end = min([last, first + BLOCK // values, *firsts[segment : segment + 1]])
            block = read_values(file, skipped[segment - 1], component, first * values, end * values)
            parts.append(block.reshape(-1, values)[:, 2 * channel : 2 * channel + 2].copy())
            first = end
        return np.concatenate(parts)

    return Source(length, component, read)


def _segments(
    captures: list[Metadata], firsts: list[int], path: Path, workspace: Workspace
) -> tuple[Segment, ...]:
    times = [parse_time(capture.get("core:datetime", "")) for capture in captures]
    if any(time == UNKNOWN and "core:datetime" in each for time, each in zip(times, captures, strict=True)):
        workspace.warn(f"{path} has a core:datetime that is no time from 1970 to 2261. It is left out.")
    ticks = [int(capture.get("core:global_index", UNKNOWN)) for capture in captures]
    if ticks[0] == UNKNOWN and max(ticks) != UNKNOWN:
        ticks[0] = int(captures[0]["core:sample_start"])
    drift = [None if tick == UNKNOWN else tick - first for tick, first in zip(ticks, firsts, strict=True)]
    gaps = [False, *(None not in pair and pair[0] != pair[1] for pair in pairwise(drift))]
    return tuple(map(Segment, firsts, ticks, times, gaps))


FILE_TYPE = FileType(_read, _ENDINGS, ("channel",))
