"""Reading a result file."""

import json
import logging
from collections.abc import Iterator, Sequence

import numpy as np

from ...waveform.arrays import Bits, Ints
from ...waveform.errors import DataError, SettingsError
from ..captures.layout import FRAMES, read_header
from ..storage.outputs import PathLike
from ..storage.table_reader import RESULTS, StoredFile, TableReader
from ..storage.tables import Rows, blank_rows, row_blocks
from .layout import (
    CAPTURE_GROUP,
    MAX_RECEIVERS,
    ReceiverInfo,
    frame_columns,
    receiver_columns,
    receiver_group,
    stored_receiver,
)

_log = logging.getLogger(__name__)


class Results(StoredFile):
    """What receivers made of one capture; a context manager. Its length is the frames that all have done.

    header, capture_hash, capture_path, capture_frames: the capture's.
    receivers: by name, in the order they were added. frames_done: how far each has come.
    """

    def _load(self) -> None:
        self.created_utc = self.text("created_utc")
        self.software = self.mapping("software")
        self.header = read_header(self, CAPTURE_GROUP)
        self.air_format = self.header.air_format
        self.capture_hash = self.text("content_hash", CAPTURE_GROUP)
        self.capture_path = self.text("path", CAPTURE_GROUP)
        self._frames = TableReader(self, FRAMES, frame_columns(self.air_format))
        self.capture_frames = self._frames.capacity

        if not 1 <= (count := self.integer("receiver_count")) <= MAX_RECEIVERS:
            raise ValueError(f"it claims {count:,} receivers (the limit is {MAX_RECEIVERS})")
        self.receivers: dict[str, ReceiverInfo] = {}
        self._tables: dict[str, TableReader] = {}
        for group in map(receiver_group, range(count)):
            table, name = (
                TableReader(self, group, receiver_columns(self.air_format)),
                self.text("name", group),
            )
            if name in self.receivers or table.capacity != self.capture_frames:
                raise ValueError(f"/{group} does not fit the rest")
            self.receivers[name] = self._receiver_info(group)
            self._tables[name] = table
        self.frames_done = {
            name: min(table.count, self._frames.count) for name, table in self._tables.items()
        }

    def _receiver_info(self, group: str) -> ReceiverInfo:
        present = self._group(group).attrs
        return stored_receiver(
            self.text("name", group),
            self.mapping("settings", group),
            self.text("version", group),
            bool(self.integer("told_truth", group)) if "told_truth" in present else None,
            json.loads(self.text("antennas", group)) if "antennas" in present else None,
        )

    @property
    def frame_indices(self) -> Ints:
        """For each of the `capture_frames` rows, the index of its frame in the capture."""
        return np.arange(self.capture_frames)

    @property
    def whole_capture(self) -> bool:
        """False if only chosen frames or levels were processed."""
        return True

    def __len__(self) -> int:
        return min(self.frames_done.values())

    @property
    def complete(self) -> bool:
        return len(self) == self.capture_frames

    def find_receiver(self, name: str | None) -> str:
        """The stored name that `name` means. Settings may be left off, or all of it, if only one fits."""
        if name in self.receivers:
            return name
        matches = [
            known for known in self.receivers if name is None or known.lower().startswith(f"{name.lower()}:")
        ]
        matches = [known for known in self.receivers if known == (name or "").lower()] or matches
        if len(matches) == 1:
            return matches[0]
        problem = "holds several receivers" if matches else f"holds no receiver {name!r}"
        raise SettingsError(
            f"{self.path} {problem}. Choose one with -r: {', '.join(matches or self.receivers)}."
        )

    def frame_rows(self, *columns: str) -> Rows:
        """Columns of /frames, all by default, each with `len(self)` rows."""
        return self._gather(None, columns)

    def receiver_rows(self, receiver: str, *columns: str) -> Rows:
        """Columns of one receiver, each with `len(self)` rows. By default all but the bits and estimates."""
        table = self._table(receiver)
        small = [name for name in table.columns if name != "bits" and not name.startswith("estimate/")]
        return self._gather(receiver, columns or small)

    def bits(self, receiver: str | None = None) -> Bits:
        """Decoded bits, shape (frames, users, info_bits); zeros where a frame was not decoded."""
        packed = self.receiver_rows(self.find_receiver(receiver), "bits")["bits"]
        return np.unpackbits(packed, axis=-1, count=self.air_format.info_bits)

    def blocks(self, receiver: str | None, stop: int) -> Iterator[tuple[int, Rows]]:
        """A receiver's first `stop` rows (those of /frames for None) in checked pieces, with their starts."""
        table = self._table(receiver)
        for start, end in row_blocks(table.columns, 0, stop):
            with self.reading():
                rows, whole = table.read(start, end)
            if not whole.all():
                raise DataError(
                    f"{self.path} is damaged: frame {start + int(whole.argmin())} fails its checksum. "
                    "Make it again with `idmalab process --force`."
                )
            yield start, rows

    def damaged_frames(self) -> list[int]:
        """Read everything, and list the frames with a row that fails its checksum."""
        damaged: set[int] = set()
        with self.reading():
            for table in (self._frames, *self._tables.values()):
                for start, stop in row_blocks(table.columns, 0, table.count):
                    damaged.update((start + np.flatnonzero(~table.read(start, stop)[1])).tolist())
        return sorted(damaged)

    def _table(self, receiver: str | None) -> TableReader:
        return self._frames if receiver is None else self._tables[self.find_receiver(receiver)]

    def _gather(self, receiver: str | None, names: Sequence[str]) -> Rows:
        columns = self._table(receiver).columns
        if unknown := [name for name in names if name not in columns]:
            raise SettingsError(f"There is no column {unknown[0]!r}. Choose from {', '.join(columns)}.")
        gathered = blank_rows({name: columns[name] for name in names or columns}, len(self))
        for start, rows in self.blocks(receiver, len(self)):
            for name, values in gathered.items():
                values[start : start + len(rows[name])] = rows[name]
        return gathered


def open_results(path: PathLike) -> Results:
    """Open a result file for reading.

    Receivers that have not finished are left out, with a warning. If none has, all give their first frames.
    """
    results = Results(path, RESULTS)
    if behind := [name for name, done in results.frames_done.items() if done < results.capture_frames]:
        if len(behind) == len(results.receivers):
            effect = f"only its first {len(results)} of {results.capture_frames} frames are used"
        else:
            effect = f"{', '.join(behind)} is left out"
            for name in behind:
                del results.receivers[name], results.frames_done[name]
        options = " ".join(f"-r {name}" for name in behind)
        _log.warning(
            "%s is unfinished, so %s. To go on, run `idmalab process` with %s.", path, effect, options
        )
    return results
