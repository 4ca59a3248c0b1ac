"""Writing a file through HDF5 itself, as compression and copying need, in a way that survives a full disk."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import h5py

from .table_writer import HDF5_FORMAT, RecordedWrites


class _SpillingFile(RecordedWrites):
    """HDF5 does not survive a failed write. So from the first on, what it writes is only kept in memory."""

    def __init__(self, file: io.FileIO):
        super().__init__()
        self._file, self.size = file, file.seek(0, os.SEEK_END)
        self._error: OSError | None = None

    def write(self, data: Any) -> int:
        if self._error is not None:
            return super().write(data)
        rest = view = memoryview(data).cast("B")
        try:
            self._file.seek(self.tell())
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)
            return super().write(data)
        self.size = max(self.size, self.seek(len(view), os.SEEK_CUR))
        return len(view)

    def _read_beneath(self, start: int, view: memoryview) -> None:
        super()._read_beneath(start, view)
        self._file.seek(start)
        self._file.readinto(view)

    def check(self) -> None:
        if self._error is not None:
            raise self._error


@contextmanager
def writing_hdf5(
    path: Path, mode: Literal["w", "r+"], newest: str = HDF5_FORMAT
) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yield the file, and a function to call now and then, which raises if the disk has refused a write."""
    with io.FileIO(path, "w+" if mode == "w" else mode) as file:
        stream = _SpillingFile(file)
        with h5py.File(stream, mode, libver=(HDF5_FORMAT, newest)) as root:
            yield root, stream.check
        stream.check()
        file.truncate(stream.size)
