"""Writing a file through HDF5 itself, which compression needs, and carrying over what users have added."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from .table_writer import HDF5_FORMAT, RecordedWrites


class _SpillingFile(RecordedWrites):
    """HDF5 does not survive a failed write. So from the first on, what it writes is only kept in memory."""

    def __init__(self, file: io.FileIO):
        super().__init__()
        self._file = file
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
def new_hdf5_file(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yield the file, and a function to call now and then, which raises if the disk has refused a write."""
    with path.open("w+b", buffering=0) as file:
        stream = _SpillingFile(file)
        with h5py.File(stream, "w", libver=HDF5_FORMAT) as root:
            yield root, stream.check
        stream.check()
        file.truncate(stream.size)


def copy_missing(source: h5py.HLObject, target: h5py.HLObject) -> list[str]:
    """Give `target` every attribute and member that only `source` has. Returns the members' paths."""
    for name in source.attrs:
        if name not in target.attrs:
            target.attrs.create(name, source.attrs[name], dtype=source.attrs.get_id(name).dtype)
    copied = []
    for name in source if isinstance(source, h5py.Group) else ():
        link = source.get(name, getlink=True)
        if name in target:
            copied += copy_missing(source[name], target[name])
        elif isinstance(link, h5py.HardLink):
            source.copy(name, target)
            copied.append(target[name].name)
        else:  # a link is kept as one, and never followed
            target[name] = link
    return copied
