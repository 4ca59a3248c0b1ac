"""Letting HDF5 write a file, in a way that survives a full disk."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import h5py

_HDF5_FORMAT = "v108"  # which has checksums on its metadata, and which MATLAB reads


class _SpillingFile(io.RawIOBase):
    """HDF5 does not survive a failed write. So from the first on, what it writes is only kept in memory."""

    def __init__(self, file: io.FileIO):
        self._file, self.size, self._position = file, file.seek(0, os.SEEK_END), 0
        self._spilled: list[tuple[int, bytes]] = []
        self._error: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        try:
            while rest and self._error is None:
                self._file.seek(self._position + len(view) - len(rest))
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)
        if rest:
            self._spilled.append((self._position, bytes(view)))
        self._position += len(view)
        self.size = max(self.size, self._position)
        return len(view)

    def readinto(self, buffer: Any) -> int:
        """HDF5 reads back some of its metadata, such as long attributes."""
        view, start = memoryview(buffer).cast("B"), self._position
        self._file.seek(start)
        view[:] = self._file.read(len(view)).ljust(len(view), b"\0")
        for position, piece in self._spilled:
            first, last = max(start, position), min(start + len(view), position + len(piece))
            if first < last:
                view[first - start : last - start] = piece[first - position : last - position]
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def check(self) -> None:
        if self._error is not None:
            raise self._error


@contextmanager
def writing_hdf5(
    path: Path, mode: Literal["w", "r+"], newest: str = _HDF5_FORMAT
) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yield the file, and a function to call now and then, which raises if the disk has refused a write."""
    with io.FileIO(path, "w+" if mode == "w" else mode) as file:
        stream = _SpillingFile(file)
        with h5py.File(stream, mode, libver=(_HDF5_FORMAT, newest)) as root:
            yield root, stream.check
        stream.check()
        file.truncate(stream.size)
