"""Writing a capture."""

import logging
import shutil
from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Self

from ...waveform.errors import DataError
from ..storage.outputs import PathLike, atomic_output, check_output, replacing, write_errors, writer_lock
from ..storage.table_reader import CAPTURE
from ..storage.table_writer import Offsets, TableWriter, file_attributes, lay_out
from ..storage.tables import check_frame_count, row_bytes
from .layout import FRAMES, capture_columns, check_header, frame_to_row, header_attributes, header_version
from .reader import open_capture
from .records import CaptureHeader, Frame

_log = logging.getLogger(__name__)


class CaptureWriter:
    """Appends up to `capacity` frames to a new capture; use it as a context manager.

    The file exists from the start, and a frame is safe from a kill, a full disk or a power cut once `append`
    returns.
    """

    def __init__(self, path: PathLike, header: CaptureHeader, *, capacity: int, force: bool = False):
        check_header(header)
        path = check_output(path, force=force, kind=CAPTURE)
        with ExitStack() as stack, write_errors(path):
            stack.enter_context(writer_lock(path))
            check_output(path, force=force, kind=CAPTURE)  # another writer may have just finished
            with replacing(path) as partial:
                offsets = _lay_out_capture(partial, header, capacity)
            if shortage := _space_shortage(path, header, capacity):
                _log.warning("%s The run will stop when the disk is full.", shortage)
            self._open(stack, path, header, offsets, capacity, count=0)

    @classmethod
    def resume(cls, path: PathLike) -> Self:
        """Go on after the last saved frame. The writer's `header` and `capacity` are the file's."""
        open_capture(path).close()  # refuse a wrong name before making a lock beside it
        writer = cls.__new__(cls)
        with ExitStack() as stack, write_errors(Path(path)):
            stack.enter_context(writer_lock(Path(path)))
            with open_capture(path) as capture:
                offsets = capture._table.offsets
            if offsets is None:
                raise DataError(f"{path} was repacked and cannot be continued. Record to a new file.")
            writer._open(stack, capture.path, capture.header, offsets, capture.capacity, len(capture))
        return writer

    def _open(
        self, stack: ExitStack, path: Path, header: CaptureHeader, offsets: Offsets, capacity: int, count: int
    ) -> None:
        self.path, self.header, self.capacity, self._count = path, header, capacity, count
        self._columns = capture_columns(header)
        self._table = stack.enter_context(closing(_table_writer(path, header, offsets)))
        self._resources = stack.pop_all()

    def __len__(self) -> int:
        return self._count

    def append(self, frame: Frame) -> None:
        if self._count == self.capacity:
            raise DataError(
                f"{self.path} already holds the {self.capacity} frames it has room for. Record to a new file."
            )
        row = frame_to_row(frame, self.header, self._columns)
        with write_errors(self.path):
            self._table.write(FRAMES, self._count, row)
            self._table.commit({FRAMES: self._count + 1})
        self._count += 1

    def close(self) -> None:
        with write_errors(self.path):
            self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def write_capture(
    path: PathLike, header: CaptureHeader, frames: Iterable[Frame], count: int, *, force: bool = False
) -> None:
    """Write a capture whose length is known. It appears whole or not at all."""
    check_header(header)
    check_frame_count(count)
    columns = capture_columns(header)
    with atomic_output(path, force=force, kind=CAPTURE) as partial:
        if shortage := _space_shortage(Path(path), header, count):
            raise DataError(f"{shortage} Ask for fewer frames, or write to another disk.")
        with closing(_table_writer(partial, header, _lay_out_capture(partial, header, count))) as table:
            for index, frame in zip(range(count), frames, strict=True):
                table.write(FRAMES, index, frame_to_row(frame, header, columns))
            table.commit({FRAMES: count})


def _lay_out_capture(path: Path, header: CaptureHeader, capacity: int) -> Offsets:
    attributes = {"/": {**file_attributes(CAPTURE, header_version(header)), **header_attributes(header)}}
    return lay_out(path, attributes, {FRAMES: capture_columns(header)}, capacity)[FRAMES]


def _table_writer(path: Path, header: CaptureHeader, offsets: Offsets) -> TableWriter:
    return TableWriter(path, {FRAMES: capture_columns(header)}, {FRAMES: offsets})


def _space_shortage(path: Path, header: CaptureHeader, frames: int) -> str | None:
    needed, free = frames * row_bytes(capture_columns(header)), shutil.disk_usage(path.resolve().parent).free
    if needed <= free:
        return None
    return f"{frames:,} frames need {needed / 1e6:,.0f} MB, and {path} has room for {free / 1e6:,.0f} MB."
