"""Digital RF: a folder through its own library, or one of its files alone. Both count samples since 1970."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError
from .arrays import component_of, to_pairs
from .hdf5_arrays import hdf5_errors, open_hdf5, stored_dataset
from .hdf5_files import is_hdf5
from .interface import FileType, Request
from .sources import BLOCK, Recording, Segment, interleaved
from .stated import hertz

_PROPERTIES = "drf_properties.h5"
_LEAST_FILL = 16  # a clipped sample can have the value that stands for none

_Blocks = Iterable[tuple[int, NDArray[Any]]]  # the count of the first sample, and (samples, subchannels)


def _channel_folders(path: Path) -> list[Path]:
    if path.name == _PROPERTIES or (path / _PROPERTIES).is_file():
        return [(path if path.is_dir() else path.parent).resolve()]
    return sorted(each.parent for each in path.resolve().glob(f"*/{_PROPERTIES}"))


def _recognises(request: Request) -> bool:
    if request.path.is_dir() or request.path.name == _PROPERTIES:
        return bool(_channel_folders(request.path))
    with hdf5_errors(request.path):
        return is_hdf5(request) and b"rf_data_index" in request.head and "rf_data_index" in open_hdf5(request)


def _read(request: Request) -> Recording:
    path = request.path
    with hdf5_errors(path):
        if not path.is_dir() and path.name != _PROPERTIES:
            return _one_file(request)
        return request.one_or_all(
            {each.name: partial(_channel, each, request) for each in _channel_folders(path)}
        )


def _channel(folder: Path, request: Request) -> Recording:
    try:
        import digital_rf
    except ImportError:
        raise DataError(
            f"{request.path} is a Digital RF recording, which needs its library: `pip install digital_rf`."
        ) from None
    request.workspace.inputs.extend(folder.rglob("*.h5"))
    reader, name = (
        request.workspace.enter_context(digital_rf.DigitalRFReader(str(folder.parent))),
        folder.name,
    )
    first, last = reader.get_bounds(name)
    if first is None:
        raise DataError(f"{folder} holds no samples. Record it again.")
    blocks = (
        block
        for begin, length in reader.get_continuous_blocks(first, last, name).items()
        for at in range(begin, begin + length, BLOCK)
        for block in reader.read(at, min(at + BLOCK, begin + length) - 1, name).items()
    )
    recording = _recording(blocks, reader.get_properties(name), request)
    with suppress(OSError, LookupError, ValueError, TypeError):
        begins = recording.segments[0].ticks
        (metadata, *_) = reader.read_metadata(begins, begins, name).values()
        return replace(recording, centre_frequency=hertz(np.ravel(metadata["center_frequencies"])[0]))
    return recording


def _one_file(request: Request) -> Recording:
    file, folder = open_hdf5(request), request.path.resolve().parent.parent
    data, index = file["rf_data"], file["rf_data_index"]
    if not (stored_dataset(data) and stored_dataset(index)):
        raise ValueError("rf_data is not numeric")
    if (folder / _PROPERTIES).is_file() and len(list(folder.glob("*/rf@*.h5"))) > 1:
        request.workspace.warn(
            f"{request.path} is one file of a longer recording. For all of it, import {folder}."
        )
    counts, rows = index[()].T.tolist()
    blocks = (
        (count + at - first, data[at : min(at + BLOCK, last)])
        for count, first, last in zip(counts, rows, [*rows[1:], len(data)], strict=True)
        for at in range(first, min(last, len(data)), BLOCK)
    )
    return _recording(blocks, data.attrs, request)


def _recording(blocks: _Blocks, properties: Any, request: Request) -> Recording:
    terms = (int(np.ravel(properties[f"sample_rate_{term}"])[0]) for term in ("numerator", "denominator"))
    rate, segments, file = Fraction(next(terms), next(terms)), list[Segment](), request.workspace.scratch()
    length, expected, source = 0, None, None
    for count, values in _without_fill(blocks, request.path):
        if count != expected:
            segments.append(Segment(length, count, math.floor(count * 10**9 / rate), expected is not None))
        file.write(values.tobytes())
        length, expected = length + len(values), count + len(values)
        source = interleaved(file, 0, length, values.dtype, values.shape[1])
    if source is None:
        raise DataError(f"{request.path} holds no samples. Record it again.")
    return Recording(source, sample_rate=float(rate), segments=tuple(segments))


def _without_fill(blocks: _Blocks, path: Path) -> Iterator[tuple[int, NDArray[Any]]]:
    """A continuous recording's files are filled up with NaN, or with the least integer."""
    for count, block in blocks:
        component = component_of(block.dtype)
        if component is None or component == block.dtype:
            raise DataError(f"{path} is real-valued. Import needs complex samples, with I and Q.")
        values = to_pairs(block).reshape(len(block), -1, 2)
        is_fill = np.isnan(values) if component.kind == "f" else values == np.iinfo(component).min
        edges = np.flatnonzero(np.diff(is_fill.all(axis=(1, 2)), prepend=False, append=False)).reshape(-1, 2)
        runs = edges[(edges[:, 1] - edges[:, 0] >= _LEAST_FILL) | (component.kind == "f")]
        for first, last in np.r_[0, runs.ravel(), len(values)].reshape(-1, 2).tolist():
            if first < last:
                yield int(count) + first, values[first:last]


FILE_TYPE = FileType(_read, (), _recognises, precedence=1)
