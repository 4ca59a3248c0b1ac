"""MATLAB files of versions 4 to 7; 7.3 is HDF5. SciPy's reader would load a whole variable at once."""

import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ....waveform.errors import DataError
from .arrays import StoredArray
from .interface import IF_HEADERLESS, FileType, Request
from .sources import BLOCK, Recording, Workspace, file_size, read_values
from .variables import DEEPEST, LONGEST_TEXT, MOST_VARIABLES, Variables, chosen_recording

_V4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_V5_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_V5_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_V5_MATRIX, _V5_COMPRESSED, _V5_COMPLEX = 14, 15, 0x800
_V5_CELL, _V5_STRUCT, _V5_CHAR = 1, 2, 4
_V5_TEXTS = {2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16"}
_V5_HEADER = 128

_DAMAGE = (ValueError, LookupError, struct.error, zlib.error, OSError)

_Plane = tuple[int, np.dtype[Any]]  # where the real or the imaginary parts begin, and their type


def _recognises(request: Request) -> bool:
    head = request.head
    if head[124:128] in (b"\0\1IM", b"\1\0MI") or (head[:10] == b"MATLAB 5.0" and 0 not in head[:20]):
        return True
    return request.path.suffix.lower() == ".mat" and _is_v4(head)


def _is_v4(head: bytes) -> bool:
    return 0 in head[:4] and head[12:16] in (b"\0\0\0\0", b"\1\0\0\0", b"\0\0\0\1")


def _read(request: Request) -> Recording:
    head, path = request.head, request.path
    if not _is_v4(head) and head[126:128] not in (b"IM", b"MI"):
        raise DataError(f"{path} is damaged or not a MATLAB file: it has no header. {IF_HEADERLESS}")
    try:
        variables = dict(
            islice((_v4_variables if _is_v4(head) else _v5_variables)(request), MOST_VARIABLES + 1)
        )
    except _DAMAGE as error:
        raise DataError(f"{path} is damaged ({error}). Save it again with -v7 or -v7.3.") from None
    return chosen_recording(variables, request)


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


def _v4_variables(request: Request) -> Variables:
    file, offset, size = request.file, 0, request.size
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
    request.leave_out(size - offset, "after its last variable")


def _v5_variables(request: Request) -> Variables:
    file, workspace, order = request.file, request.workspace, "<" if request.head[126:128] == b"IM" else ">"
    offset, size, scratch = _V5_HEADER, request.size, None
    while offset + 8 <= size:
        kind, length, body, _ = _v5_tag(file, order, offset)
        if kind == _V5_COMPRESSED:
            scratch = scratch or workspace.scratch()
            begins, is_whole = _inflate(file, body, min(length, size - body), scratch)
            if not is_whole and body + length <= size:
                raise ValueError("a compressed variable does not end")
            yield from _Matrix(scratch, order, begins, workspace).variables()
        elif kind == _V5_MATRIX:
            yield from _Matrix(file, order, offset, workspace).variables()
        else:
            break
        offset = body + length
    request.leave_out(size - offset, "after its last variable")


def _v5_tag(file: IO[bytes], order: str, offset: int) -> tuple[int, int, int, int]:
    """An element's type and length, where its body begins, and where the next element does."""
    file.seek(offset)
    kind, length = struct.unpack(f"{order}II", file.read(8))
    if kind >> 16:  # a small element, packed into its tag
        return kind & 0xFFFF, kind >> 16, offset + 4, offset + 8
    return kind, length, offset + 8, offset + 8 + -(-length // 8) * 8


class _Matrix:
    """The array at `offset`, whose elements are read in turn."""

    def __init__(self, file: IO[bytes], order: str, offset: int, workspace: Workspace):
        self._file, self._order, self._workspace = file, order, workspace
        _, self._length, self._offset, self.end = _v5_tag(file, order, offset)

    def variables(self, name: str = "", depth: int = 0) -> Variables:
        """Itself, or what it holds, under MATLAB's names such as `run(2).rx` and `c{3}`."""
        if not self._length:
            return
        (flags,) = struct.unpack_from(f"{self._order}I", self._bytes())
        kind = flags & 0xFF
        if kind not in (*_V5_CLASSES, _V5_CELL, _V5_STRUCT, _V5_CHAR) or depth > DEEPEST:
            return
        shape, own_name = tuple(np.frombuffer(self._bytes(), f"{self._order}i4").tolist()), self._bytes()
        name = name or own_name.decode("latin-1")
        if kind in _V5_CLASSES:
            planes = [self._plane(name, shape) for _ in range(2 if flags & _V5_COMPLEX else 1)]
            yield name, _planar(self._file, shape, np.dtype(_V5_CLASSES[kind]), planes)
            return
        try:
            if kind == _V5_CHAR:
                yield name, self._text()
                return
            for member in self._members(name, math.prod(shape), kind == _V5_CELL):
                inner = _Matrix(self._file, self._order, self._offset, self._workspace)
                self._offset = inner.end
                yield from inner.variables(member, depth + 1)
        except _DAMAGE as error:
            if depth:
                raise
            self._workspace.warn(f"The variable {name} is cut or damaged ({error}). Part of it is left out.")

    def _members(self, name: str, count: int, is_cell: bool) -> Iterator[str]:
        if is_cell:
            return (f"{name}{{{index + 1}}}" for index in range(count))
        (width,), names = struct.unpack(f"{self._order}I", self._bytes()), self._bytes(1 << 20)
        fields = [
            names[at : at + width].split(b"\0")[0].decode("latin-1") for at in range(0, len(names), width)
        ]
        elements = (f"{name}({index + 1})" if count > 1 else name for index in range(count if fields else 0))
        return (f"{element}.{field}" for element in elements for field in fields)

    def _bytes(self, most: int = LONGEST_TEXT) -> bytes:
        self._kind, length, body, self._offset = _v5_tag(self._file, self._order, self._offset)
        self._file.seek(body)
        return self._file.read(min(length, most))

    def _text(self) -> str:
        data, encoding = self._bytes(), _V5_TEXTS.get(self._kind, "latin-1")
        suffix = "" if encoding != "utf-16" else "-le" if self._order == "<" else "-be"
        return data.decode(encoding + suffix, "replace")

    def _plane(self, name: str, shape: tuple[int, ...]) -> _Plane:
        if self._offset + 8 > file_size(self._file):
            raise ValueError(f"it is cut before the values of {name}")
        kind, length, body, self._offset = _v5_tag(self._file, self._order, self._offset)
        dtype = np.dtype(self._order + _V5_TYPES[kind])
        if length != math.prod(shape) * dtype.itemsize:
            raise ValueError(f"the values of {name} do not fill its shape")
        return body, dtype


def _inflate(file: IO[bytes], offset: int, length: int, scratch: IO[bytes]) -> tuple[int, bool]:
    """Append a compressed element to the scratch file, and say where it begins and whether it ends."""
    begins, inflater = file_size(scratch), zlib.decompressobj()
    file.seek(offset)
    for first in range(0, length, BLOCK):
        data = file.read(min(BLOCK, length - first))
        while chunk := inflater.decompress(data, 16 * BLOCK):
            scratch.write(chunk)
            data = inflater.unconsumed_tail
    return begins, inflater.eof


FILE_TYPE = FileType(_read, (".mat",), _recognises, has_variables=True)
