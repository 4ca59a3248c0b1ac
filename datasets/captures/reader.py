"""Reading a capture."""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from ...waveform.errors import SettingsError
from ..storage.outputs import PathLike
from ..storage.table_reader import CAPTURE, StoredFile, TableReader
from ..storage.tables import row_blocks
from .layout import DIGEST, FRAMES, capture_columns, header_digest, read_header, row_digest, row_to_frame
from .records import Frame


class Capture(StoredFile):
    """The frames that a capture held when it was opened: a sequence of `Frame`, and a context manager.

    A frame that fails its checksum comes with the flag DAMAGED, its samples as found, and nothing else.
    """

    def _load(self) -> None:
        self.header = read_header(self)
        self.created_utc = self.text("created_utc")
        self.software = self.mapping("software")
        self._table = TableReader(self, FRAMES, capture_columns(self.header))

    def __len__(self) -> int:
        return self._table.count

    @property
    def capacity(self) -> int:
        """The frames planned. It exceeds the length while a run goes on, or after it was interrupted."""
        return self._table.capacity

    def __getitem__(self, index: int) -> Frame:
        if not -len(self) <= index < len(self):
            raise IndexError(f"{self.path} has {len(self)} frames, so there is no frame {index}.")
        return self.read(index % len(self), index % len(self) + 1)[0]

    def __iter__(self) -> Iterator[Frame]:
        for start, stop in row_blocks(self._table.columns, 0, len(self)):
            yield from self.read(start, stop)

    def read(self, start: int, stop: int) -> list[Frame]:
        """Frames `start` to `stop` - 1, for less than one by one."""
        with self.reading():
            rows, whole = self._table.read(*slice(start, stop).indices(len(self))[:2])
        return [row_to_frame(rows, index, self.header, ok) for index, ok in enumerate(whole)]

    def column(self, name: str, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        """One dataset of /frames, such as `flags` or `ebn0_db`. Quick, since no checksum is checked."""
        if name not in self._table.columns:
            raise SettingsError(f"There is no column {name!r}. Choose from {', '.join(self._table.columns)}.")
        with self.reading():
            return self._table.unchecked(name, *slice(start, stop).indices(len(self))[:2])

    @cached_property
    def content_hash(self) -> str:
        """SHA-256 over the air format and the SHA-256 that was taken of each frame as it was written."""
        return self.hash_of_first(len(self))

    def hash_of_first(self, frames: int) -> str:
        """What `content_hash` was when the capture had only so many frames."""
        digest = hashlib.sha256(header_digest(self.header))
        for start, stop in row_blocks({DIGEST: self._table.columns[DIGEST]}, 0, frames):
            digest.update(self.column(DIGEST, start, stop).data)
        return digest.hexdigest()

    def damaged_frames(self) -> list[int]:
        """Read everything, and list the frames that fail their CRC or their SHA-256."""
        damaged = []
        for start, stop in row_blocks(self._table.columns, 0, len(self)):
            with self.reading():
                rows, whole = self._table.read(start, stop)
            for index, ok in enumerate(whole):
                if not ok or row_digest(rows, index) != rows[DIGEST][index].tobytes():
                    damaged.append(start + index)
        return damaged


def open_capture(path: PathLike) -> Capture:
    """Open a capture for reading, even one that is still being written."""
    return Capture(path, CAPTURE)
