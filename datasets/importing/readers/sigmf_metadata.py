"""SigMF metadata as it occurs: what has one meaning is repaired, and its schema checks the rest."""

import json
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

from ....waveform.errors import DataError
from ...exporting.sigmf_fields import format_time
from .interface import Request
from .sample_types import component_type
from .sources import file_size
from .stated import epoch_ns

MAX_METADATA_BYTES = 1 << 30
_COUNTS = ("num_channels", "offset", "trailing_bytes", "sample_start", "header_bytes", "global_index")
_USED = ("datatype", "sample_rate", "num_channels", "offset", "trailing_bytes", "sha512", "dataset")
_USED_IN_CAPTURES = ("sample_start", "header_bytes", "global_index", "frequency", "datetime")

Metadata = dict[str, Any]


class NoMetadata(Exception):
    """The file says nothing that can be used, so --dtype must."""


def read_json(file: IO[bytes], path: Path) -> tuple[Any, int]:
    """The first value in the file, and how many characters follow it."""
    if file_size(file) > MAX_METADATA_BYTES:
        raise DataError(f"The metadata of {path} is larger than the limit of 1 GiB. Split the recording.")
    file.seek(0)
    data = file.read()
    text = data.decode(json.detect_encoding(data), "replace").strip()
    try:
        value, end = json.JSONDecoder(strict=False).raw_decode(text)
    except (ValueError, RecursionError) as error:
        raise NoMetadata(
            f"is not SigMF metadata ({error!s:.200})" if text else "has empty metadata"
        ) from None
    return value, len(text) - end


def read_metadata(file: IO[bytes], request: Request) -> Metadata:
    """Only the fields that import uses must be valid: other tools' files often break the schema elsewhere."""
    path = request.path
    value, rest = read_json(file, path)
    repairs = [f"{rest:,} characters after it are ignored"] if rest else []
    try:
        metadata = _repaired(value, repairs)
        info = _core_fields(metadata["global"], _USED)
        if request.declared is not None or isinstance(
            info.get("core:datatype", ""), str
        ):  # the reader judges these
            info["core:datatype"] = "cu8"
        captures = [_core_fields(capture, _USED_IN_CAPTURES) for capture in metadata["captures"]]
        used = {"global": {**info, "core:version": "1.2.0"}, "captures": captures, "annotations": []}
        json.dumps(used, allow_nan=False)
        problem = _problem(used)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError) as error:
        raise DataError(f"{path} is not SigMF metadata ({error!r:.200}). Correct it.") from None
    if problem:
        raise DataError(f"{path} is not valid SigMF: {problem}. Correct it.")
    if repairs:
        request.workspace.warn(
            f"The metadata of {path} departs from SigMF: {'; '.join(dict.fromkeys(repairs))}."
        )
    return metadata


@cache
def _validator() -> Any:
    """The library's own check would first check its schema, every time."""
    import jsonschema  # type: ignore[import-untyped]
    import sigmf.schema  # takes a while to load

    schema = sigmf.schema.get_schema()
    return jsonschema.validators.validator_for(schema)(schema)


def _problem(metadata: Metadata) -> str | None:
    if error := next(_validator().iter_errors(metadata), None):
        return f"{'/'.join(map(str, error.absolute_path))}: {error.message[:200]}"
    firsts = [capture["core:sample_start"] for capture in metadata["captures"]]
    return None if firsts == sorted(firsts) else "its captures lack an ordering by core:sample_start"


def _core_fields(section: Metadata, names: tuple[str, ...]) -> Metadata:
    return {key: section[key] for name in names if (key := f"core:{name}") in section}


def _repaired(metadata: Any, repairs: list[str]) -> Metadata:
    if isinstance(metadata, list | dict) and "global" not in metadata:
        items = metadata.items() if isinstance(metadata, dict) else (("a list", each) for each in metadata)
        inner = [(key, each) for key, each in items if isinstance(each, dict) and "global" in each]
        if len(inner) == 1:
            repairs.append(f"it lies within {inner[0][0]}")
            metadata = inner[0][1]
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise NoMetadata("has metadata without a `global` object")
    if not metadata.get("captures") and metadata.get("capture"):
        repairs.append("`capture` is read as `captures`")
    captures = metadata.get("captures") or metadata.get("capture") or [{"core:sample_start": 0}]
    if isinstance(captures, dict):
        repairs.append("its one capture segment is in no list")
        captures = [captures]
    info, metadata["captures"] = metadata["global"], captures
    for name, source, target in (
        ("sample_rate", captures[0], info),
        ("frequency", info, captures[0]),
        ("datetime", info, captures[0]),
    ):
        if (key := f"core:{name}") in source and key not in target:
            repairs.append(f"{key} is in the wrong section")
            target[key] = source[key]
    _repair_fields(info, _USED, repairs)
    follows: Any = info.get("core:offset", 0)
    for capture in captures:
        if "core:time" in capture and "core:datetime" not in capture:
            repairs.append("core:time is read as core:datetime")
            capture["core:datetime"] = capture["core:time"]
        _repair_fields(capture, _USED_IN_CAPTURES, repairs)
        if "core:sample_start" not in capture and follows is not None:  # SDRangel leaves out a zero
            repairs.append(f"a missing core:sample_start is taken as {follows}")
            capture["core:sample_start"] = follows
        has_length = isinstance(capture.get("core:length"), int) and "core:sample_start" in capture
        follows = capture["core:sample_start"] + capture["core:length"] if has_length else None
    datatype = info.get("core:datatype")
    if (
        isinstance(datatype, str)
        and component_type(datatype)
        and not re.fullmatch(r"c[fiu]\d+(_[lb]e)?", datatype)
    ):
        repairs.append(f"the datatype {datatype} has another name there")
    return metadata


def _repair_fields(section: Metadata, names: tuple[str, ...], repairs: list[str]) -> None:
    for name in names:
        key = f"core:{name}"
        if name in section and key not in section:
            repairs.append(f"{name} is read as {key}")
            section[key] = section[name]
        if key not in section:
            continue
        old = value = section[key]
        if isinstance(value, str) and (
            name in (*_COUNTS, "sample_rate", "frequency") or re.fullmatch(r"\d{9,}\.?\d*", value)
        ):
            with suppress(ValueError):
                value = (
                    value
                    if name in ("sha512", "dataset")
                    else int(value)
                    if value.isdecimal()
                    else float(value)
                )
        if name == "datetime" and isinstance(value, int | float):
            # A double holds today's time to a quarter of a microsecond, so later digits would claim too much.
            time = epoch_ns(value)
            time = round(time, -3) if isinstance(value, float) else time
            value = format_time(time)[:-1].rstrip("0").rstrip(".") if time > 0 else None
        if value in (None, "") or (name in ("sample_rate", "num_channels") and value == 0):
            repairs.append(f"{key} says nothing")
            del section[key]
        elif value is not old:
            repairs.append(f"{key} is {'a number' if name == 'datetime' else 'text'}")
            section[key] = value
