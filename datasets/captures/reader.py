"""Reading a capture."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...waveform.arrays import Bools, Ints
from ...waveform.errors import SettingsError
from ..storage.outputs import PathLike
from ..storage.table_reader import CAPTURE, StoredFile, TableReader
from ..storage.tables import Rows, row_blocks
from .layout import DIGEST, FRAMES, capture_columns, header_digest, read_header, row_digest, rows_to_frames
from .missing import MISSING_FRAMES, missing_among
from .records import Frame
from .selection import FrameChoice, choose_frames, frames_text, runs_of


class Capture(StoredFile):
    """The frames that a capture held when it was opened: a sequence of `Frame`, and a context manager.

    A frame that fails its checksum comes with the flag DAMAGED, its samples as found, and nothing else.

    >>> from idmalab.datasets import simulate_capture
    >>> from idmalab.waveform import AirFormat
    >>> with open_capture(simulate_capture("c.h5", AirFormat(2, 48), [10, 20], frames=3)) as capture:
    ...     len(capture), capture[4].ebn0_db, capture.select(ebn0_db=[20]).indices.tolist()
    (6, 20.0, [3, 4, 5])
    """

    _chosen: Ints | None = None
    _whole: "Capture"

    def _load(self) -> None:
        self.header = read_header(self)
        self.created_utc = self.text("created_utc")
        self.software = self.mapping("software")
        self._table = TableReader(self, FRAMES, capture_columns(self.header))

    def __len__(self) -> int:
        return self._table.count if self._chosen is None else len(self._chosen)

    @property
    def capacity(self) -> int:
        """The frames planned. It exceeds the length while a run goes on, or after it was interrupted."""
        return self._table.capacity if self._chosen is None else len(self._chosen)

    @property
    def indices(self) -> Ints:
        """Each frame's number in the file."""
        return np.arange(len(self)) if self._chosen is None else self._chosen

    def select(self, frames: FrameChoice = None, ebn0_db: Sequence[float] | None = None) -> Self:
        """Only these frames and levels, as the capture that exporting them would give. It shares the file.

        frames: numbers from 0, a slice, or text such as "0:99,200:2:300", whose ranges include their ends.
        """
        if frames is None and ebn0_db is None:
            return self
        numbers = choose_frames(frames, ebn0_db, self.column("ebn0_db"), str(self.path))
        if len(numbers) == len(self):
            return self
        part, provenance = copy.copy(self), dict(self.header.provenance)
        part._chosen, part._whole = self.indices[numbers], self  # the file closes when that one is dropped
        vars(part).pop("content_hash", None)
        provenance["selection"] = {"capture": self.path.name, "frames": frames_text(part._chosen)}
        if MISSING_FRAMES in provenance or self.header.source == "import":
            provenance[MISSING_FRAMES] = missing_among(numbers, self.header, self.column("trigger"))
        part.header = replace(self.header, provenance=provenance)
        return part

    def _runs(self, start: int, stop: int | None) -> list[tuple[int, int]]:
        """Where some of the frames lie in the file."""
        first, last, _ = slice(start, stop).indices(len(self))
        return [(first, last)] if self._chosen is None else runs_of(self._chosen[first:last]) or [(0, 0)]

    def stored_rows(self, start: int, stop: int) -> Iterator[tuple[Rows, Bools]]:
        """Frames as the file has them, in runs, and whether each matches its CRC."""
        for first, last in self._runs(start, stop):
            with self.reading():
                found = self._table.read_with_checksums(first, last)
            yield found

    def __getitem__(self, index: int) -> Frame:
        if not -len(self) <= index < len(self):
            raise IndexError(f"{self.path} has {len(self)} frames, so there is no frame {index}.")
        return self.read(index % len(self), index % len(self) + 1)[0]

    def __iter__(self) -> Iterator[Frame]:
        for start, stop in row_blocks(self._table.columns, 0, len(self)):
            yield from self.read(start, stop)

    def read(self, start: int, stop: int) -> list[Frame]:
        """Frames `start` to `stop` - 1, for less than one by one."""
        return [
            frame
            for rows, intact in self.stored_rows(start, stop)
            for frame in rows_to_frames(rows, self.header, intact)
        ]

    def column(self, name: str, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        """One dataset of /frames, such as `flags` or `ebn0_db`. Quick, since no checksum is checked."""
        if name not in self._table.columns:
            raise SettingsError(f"There is no column {name!r}. Choose from {', '.join(self._table.columns)}.")
        with self.reading():
            pieces = [self._table.read_column(name, *run) for run in self._runs(start, stop)]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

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
        intact = [
            ok and row_digest(rows, index) == rows[DIGEST][index].tobytes()
            for block in row_blocks(self._table.columns, 0, len(self))
            for rows, whole in self.stored_rows(*block)
            for index, ok in enumerate(whole)
        ]
        return [index for index, ok in enumerate(intact) if not ok]


def open_capture(path: PathLike) -> Capture:
    """Open a capture for reading, even one that is still being written."""
    return Capture(path, CAPTURE)
