"""MATLAB files of versions 4, 5 to 7, and 7.3. SciPy's reader would load a whole variable at once."""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError, SettingsError
from .arrays import StoredArray, array_recording
from .interface import FileType, Request
from .sources import BLOCK, Recording, Workspace, file_size, read_values

_RATE_NAMES = ("fs", "sample_rate", "samp_rate", "samplerate")
_FREQUENCY_NAMES = ("fc", "center_freq", "center_frequency", "centre_frequency")
_SHORTEST_SIGNAL = 240
_MOST_COMPRESSION = 2000  # deflate reaches 1032
_V4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_V5_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_V5_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_V5_MATRIX, _V5_COMPRESSED, _V5_COMPLEX = 14, 15, 0x800
_V5_HEADER = 128

Variables = Iterator[tuple[str, StoredArray]]
_Plane = tuple[int, np.dtype[Any]]  # where the real or the imaginary parts begin, and their type


def _read(request: Request) -> Recording:
    path, file, workspace = request.path, request.file, request.workspace
    try:
        variables = dict(_variables(file, workspace))
        rate, frequency = (_scalar(variables, names) for names in (_RATE_NAMES, _FREQUENCY_NAMES))
    except (ValueError, LookupError, struct.error, zlib.error, OSError, RuntimeError) as error:
        raise DataError(
            f"{path} is damaged or not a MATLAB file ({error}). Save it again with -v7 or -v7.3."
        ) from None
    name = _choose(variables, request.variable, path)
    recording = array_recording(variables[name], f"{name} in {path}", request.frame_length, workspace)
    return replace(recording, sample_rate=rate, centre_frequency=frequency, details={"variable": name})


def _choose(variables: dict[str, StoredArray], wanted: str | None, path: Path) -> str:
    long = [name for name, array in variables.items() if math.prod(array.shape) >= _SHORTEST_SIGNAL]
    fitting = [name for name in long if variables[name].is_complex] or long
    if wanted is None and len(fitting) == 1:
        return fitting[0]
    if wanted in variables:
        return str(wanted)
    if not fitting:
        raise DataError(
            f"{path} has no numeric array long enough for a frame. Save the samples as a variable."
        )
    problem = "holds several signals" if wanted is None else f"has no numeric variable {wanted}"
    raise SettingsError(f"{path} {problem}. Pass --variable with one of: {', '.join(fitting[:20])}.")


def _scalar(variables: dict[str, StoredArray], names: tuple[str, ...]) -> float:
    for name, array in variables.items():
        if name.lower() in names and array.stored == math.prod(array.shape) == 1 and not array.is_complex:
            return value if 0 < (value := float(array.read(0, 1)[0])) < math.inf else math.nan
    return math.nan


def _variables(file: IO[bytes], workspace: Workspace) -> Variables:
    header = file.read(_V5_HEADER)
    file.seek(512)
    if b"\x89HDF" in (header[:4], file.read(4)):
        return _hdf5_variables(workspace.enter_context(h5py.File(file, "r")))
    if 0 in header[:4]:
        return _v4_variables(file)
    if header[126:] not in (b"IM", b"MI"):
        raise ValueError("no header")
    return _v5_variables(file, "<" if header[126:] == b"IM" else ">", workspace)


def _planar(
    file: IO[bytes], shape: tuple[int, ...], component: np.dtype[Any], planes: list[_Plane]
) -> StoredArray:
    def read(first: int, last: int) -> NDArray[Any]:
        parts = [read_values(file, *plane, first, last).astype(component) for plane in planes]
        return np.stack(parts, axis=1) if len(parts) == 2 else parts[0]

    if min(shape) < 0:
        raise ValueError("a negative size")
    offset, dtype = planes[-1]
    stored = min(math.prod(shape), max(file_size(file) - offset, 0) // dtype.itemsize)
    return StoredArray(shape, True, component, len(planes) == 2, read, stored)


def _v4_variables(file: IO[bytes]) -> Variables:
    offset, size = 0, file_size(file)
    while offset + 20 <= size:
        file.seek(offset)
        head = file.read(20)
        order = "<" if int.from_bytes(head[:4], "little") < 1000 else ">"
        kind, rows, columns, is_complex, name_length = struct.unpack(f"{order}5I", head)
        if not 0 < name_length < 256 or is_complex > 1:
            raise ValueError("no header")
        name = file.read(name_length).rstrip(b"\0").decode("latin-1")
        dtype = np.dtype(order + _V4_TYPES[kind // 10 % 10])
        plane_bytes = rows * columns * dtype.itemsize
        planes = [(file.tell() + part * plane_bytes, dtype) for part in range(1 + is_complex)]
        offset = planes[-1][0] + plane_bytes
        if kind % 10 == 0:
            yield name, _planar(file, (rows, columns), dtype, planes)


def _v5_variables(file: IO[bytes], order: str, workspace: Workspace) -> Variables:
    offset, size, scratch = _V5_HEADER, file_size(file), None
    while offset + 8 <= size:
        kind, length, body, _ = _v5_tag(file, order, offset)
        offset = body + length
        if kind == _V5_COMPRESSED:
            scratch = scratch or workspace.scratch()
            yield from _v5_matrix(scratch, order, _inflate(file, body, length, scratch) + 8)
        elif kind == _V5_MATRIX:
            yield from _v5_matrix(file, order, body)


def _v5_tag(file: IO[bytes], order: str, offset: int) -> tuple[int, int, int, int]:
    """An element's type and length, where its body begins, and where the next element does."""
    file.seek(offset)
    kind, length = struct.unpack(f"{order}II", file.read(8))
    if kind >> 16:  # a small element, packed into its tag
        return kind & 0xFFFF, kind >> 16, offset + 4, offset + 8
    return kind, length, offset + 8, offset + 8 + -(-length // 8) * 8


def _v5_matrix(file: IO[bytes], order: str, offset: int) -> Variables:
    def element() -> bytes:
        nonlocal offset
        _, length, body, offset = _v5_tag(file, order, offset)
        file.seek(body)
        return file.read(min(length, 256))

    (flags,) = struct.unpack_from(f"{order}I", element())
    if flags & 0xFF not in _V5_CLASSES:
        return
    shape, name = tuple(np.frombuffer(element(), f"{order}i4").tolist()), element().decode("latin-1")
    planes = []
    for _ in range(2 if flags & _V5_COMPLEX else 1):
        if offset + 8 > file_size(file):
            raise ValueError(f"it is cut before the values of {name}")
        kind, _, body, offset = _v5_tag(file, order, offset)
        planes.append((body, np.dtype(order + _V5_TYPES[kind])))
    yield name, _planar(file, shape, np.dtype(_V5_CLASSES[flags & 0xFF]), planes)


def _inflate(file: IO[bytes], offset: int, length: int, scratch: IO[bytes]) -> int:
    """Append a compressed element to the scratch file, and say where it begins."""
    begins, inflater = file_size(scratch), zlib.decompressobj()
    file.seek(offset)
    for first in range(0, length, BLOCK):
        data = file.read(min(BLOCK, length - first))
        while chunk := inflater.decompress(data, 16 * BLOCK):
            scratch.write(chunk)
            data = inflater.unconsumed_tail
    return begins


def _hdf5_variables(file: h5py.File) -> Variables:
    for name in file:
        dataset = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
        if not isinstance(dataset, h5py.Dataset) or dataset.external or dataset.is_virtual:
            continue
        if dataset.nbytes > _MOST_COMPRESSION * (dataset.id.get_storage_size() + BLOCK):
            raise ValueError(f"{name} declares far more values than it holds")
        fields = dataset.dtype.names
        component = dataset.dtype["real"] if fields == ("real", "imag") else dataset.dtype
        if component.kind == "c":
            component = np.empty(0, component).real.dtype
        if component.kind in "iuf" and dataset.shape and dataset.attrs.get("MATLAB_class") != b"char":
            read = partial(_read_flat, dataset, component)
            yield (
                name,
                StoredArray(
                    dataset.shape[::-1], True, component, component != dataset.dtype, read, dataset.size
                ),
            )


def _read_flat(dataset: h5py.Dataset, component: np.dtype[Any], first: int, last: int) -> NDArray[Any]:
    try:
        values = np.concatenate([np.empty(0, dataset.dtype), *_flat_parts(dataset, (), first, last)])
    except OSError as error:
        raise DataError(
            f"The variable {dataset.name[1:]} is damaged ({error}). Copy the file again."
        ) from None
    if values.dtype.names:
        return np.stack([values["real"], values["imag"]], axis=1)
    return values if component == dataset.dtype else np.stack([values.real, values.imag], axis=1)


def _flat_parts(
    dataset: h5py.Dataset, index: tuple[int, ...], first: int, last: int
) -> Iterator[NDArray[Any]]:
    """dataset[index].ravel()[first:last] in a few reads, none of which takes more than is asked for."""
    inner = math.prod(dataset.shape[len(index) + 1 :])
    while first < last:
        row, within = divmod(first, inner)
        if within == 0 and (rows := (last - first) // inner):
            yield dataset[(*index, slice(row, row + rows))].ravel()
            first += rows * inner
        else:
            count = min(inner - within, last - first)
            yield from _flat_parts(dataset, (*index, row), within, within + count)
            first += count


FILE_TYPE = FileType(_read, (".mat",), ("variable",))
