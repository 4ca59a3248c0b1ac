"""Reading a result file."""

import json
import logging
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ...waveform.arrays import Bits, Ints
from ...waveform.errors import DataError, SettingsError
from ..captures.layout import FRAMES, read_header
from ..storage.outputs import PathLike
from ..storage.table_reader import RESULTS, StoredFile, TableReader
from ..storage.table_writer import Offsets
from ..storage.tables import CHECKSUM, Rows, blank_rows, row_blocks
from .layout import (
    BAND_GROUP,
    CAPTURE_GROUP,
    CHOSEN_COLUMNS,
    CHOSEN_GROUP,
    MAX_RECEIVERS,
    Entry,
    ReceiverInfo,
    band_columns,
    blank_band,
    current_name,
    frame_columns,
    receiver_group,
    receiver_table,
    stored_receiver,
)

_log = logging.getLogger(__name__)


class Results(StoredFile):
    """What receivers made of one capture; a context manager. Its length is the frames that all have done.

    header, capture_hash, capture_path, capture_length: the capture's.
    capture_frames: how many of its frames were chosen, usually all. frame_indices: their numbers in it.
    receivers: by name, in the order they were added. frames_done: how far each has come.
    abandoned: the same for earlier versions that never finished, which are not among `receivers`.

    >>> from idmalab.datasets import simulate_capture
    >>> from idmalab.process import Decoded, process_capture
    >>> from idmalab.waveform import AirFormat
    >>> class Zeros:
    ...     def decode(self, observation):
    ...         return Decoded(np.zeros((1, 16)))
    >>> capture = simulate_capture("c.h5", AirFormat(users=1, info_bits=16), [20], frames=5)
    >>> with open_results(process_capture(capture, "r.h5", Zeros(), jobs=1, frames="2:4")) as results:
    ...     list(results.receivers), results.frame_indices.tolist(), results.bits().shape
    (['Zeros'], [2, 3, 4], (3, 1, 16))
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
        self._load_choice()
        self._band = None
        if self.has_member(f"{BAND_GROUP}/{CHECKSUM}"):
            self._band = TableReader(self, BAND_GROUP, band_columns(self.air_format))
            if self._band.capacity != self.capture_frames:
                raise ValueError(f"/{BAND_GROUP} does not fit the rest")

        if not 1 <= (count := self.integer("receiver_count")) <= MAX_RECEIVERS:
            raise ValueError(f"it claims {count:,} receivers (the limit is {MAX_RECEIVERS})")
        self._entries: list[Entry] = []
        self._tables: dict[str, TableReader] = {}
        for group in map(receiver_group, range(count)):
            info = self._receiver_info(group)
            table = TableReader(self, group, receiver_table(self.header, info))
            if info.name in self._tables or table.capacity != self.capture_frames:
                raise ValueError(f"/{group} does not fit the rest")
            self._entries.append(Entry(info, info.name, min(table.count, self._frames.count)))
            self._tables[info.name] = table
        self.abandoned = {
            name: entry.done
            for name, entry in zip(self._tables, self._entries, strict=True)
            if entry.done < self.capture_frames and name != current_name(name) in self._tables
        }
        listed = [entry for entry in self._entries if entry.info.name not in self.abandoned]
        self.receivers = {entry.info.name: entry.info for entry in listed}
        self.frames_done = {entry.info.name: entry.done for entry in listed}

    def _load_choice(self) -> None:
        self.frame_indices: Ints = np.arange(self.capture_frames)
        self.capture_length = self.capture_frames
        if self.format_version > 1 and self.has_member(CHOSEN_GROUP):
            table = TableReader(self, CHOSEN_GROUP, CHOSEN_COLUMNS)
            rows, whole = table.read(0, table.count)
            self.frame_indices = rows["index"]
            self.capture_length = self.integer("capture_length", CHOSEN_GROUP)
            if not (whole.all() and table.count == self.capture_frames < self.capture_length):
                raise ValueError(f"/{CHOSEN_GROUP} does not fit the rest")

    def _receiver_info(self, group: str) -> ReceiverInfo:
        return stored_receiver(
            self.text("name", group),
            self.mapping("settings", group),
            self.text("version", group),
            bool(self.integer("told_truth", group)) if self.has_attribute("told_truth", group) else None,
            json.loads(self.text("antennas", group)) if self.has_attribute("antennas", group) else None,
            self.has_attribute("front_end", group) and bool(self.integer("front_end", group)),
        )

    @property
    def whole_capture(self) -> bool:
        """False if only chosen frames or levels were processed."""
        return self.capture_frames == self.capture_length

    def __len__(self) -> int:
        return min(self.frames_done.values())

    @property
    def complete(self) -> bool:
        return len(self) == self.capture_frames

    def find_receiver(self, name: str | None) -> str:
        """The stored name that `name` means. Settings may be left off, or all of it, if only one fits."""
        return match_receiver(name, self.receivers, self.path)

    def frame_rows(self, *columns: str) -> Rows:
        """Columns of /frames and /frames/band, all by default, each with `len(self)` rows."""
        band = band_columns(self.air_format)
        plain = [name for name in columns if name not in band]
        rows = self._gather(None, plain) if plain or not columns else {}
        if len(plain) < len(columns) or not columns:
            rows |= self.band_rows(len(self))
        return {name: rows[name] for name in columns or rows}

    def band_rows(self, stop: int) -> Rows:
        """What the front end found in the first `stop` rows: -1 or NaN for those that it did not examine."""
        gathered = blank_band(self.air_format, stop)
        for start, rows in (
            self._checked(self._band, min(stop, self._band.count), "--force") if self._band else ()
        ):
            for name, values in rows.items():
                gathered[name][start : start + len(values)] = values
        return gathered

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
        table = self._tables[receiver] if receiver in self.abandoned else self._table(receiver)
        return self._checked(table, stop, "--force" if receiver is None else f"--redo {receiver}")

    def _checked(self, table: TableReader, stop: int, remedy: str) -> Iterator[tuple[int, Rows]]:
        for start, end in row_blocks(table.columns, 0, stop):
            with self.reading():
                rows, whole = table.read(start, end)
            if not whole.all():
                raise DataError(
                    f"{self.path} is damaged: frame {self.frame_indices[start + whole.argmin()]} fails its "
                    f"checksum. Make it again with `idmalab process {remedy}`."
                )
            yield start, rows

    def damaged_frames(self) -> list[int]:
        """Read everything, and list the frames with a row that fails its checksum."""
        damaged: set[int] = set()
        with self.reading():
            for table in filter(None, (self._frames, self._band, *self._tables.values())):
                for start, stop in row_blocks(table.columns, 0, table.count):
                    damaged.update((start + np.flatnonzero(~table.read(start, stop)[1])).tolist())
        return [int(index) for index in self.frame_indices[sorted(damaged)]]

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


class OldResults(Results):
    """A result file as its next writer sees it."""

    @property
    def entries(self) -> list[Entry]:
        return self._entries

    @property
    def examined(self) -> int | None:
        """The rows of the front end's table, None if there is none."""
        return None if self._band is None else self._band.count

    def statuses(self, receiver: str) -> Ints:
        table = self._tables[receiver]
        with self.reading():
            return table.read_column("status", 0, table.count)

    def offsets(self) -> dict[str, Offsets] | None:
        """Where the tables lie, by group. None if they cannot be written in place, as after compression."""
        tables = {receiver_group(index): table for index, table in enumerate(self._tables.values())}
        tables |= {FRAMES: self._frames} | ({BAND_GROUP: self._band} if self._band else {})
        found = {group: table.offsets for group, table in tables.items() if table.offsets}
        return dict(found) if len(found) == len(tables) else None


def match_receiver(name: str | None, names: Collection[str], path: PathLike) -> str:
    """`Results.find_receiver` among the `names` that `path` holds."""
    if name is not None and name in names:
        return name
    matches = [known for known in names if name is None or known.lower().startswith(f"{name.lower()}:")]
    matches = [known for known in names if known == (name or "").lower()] or matches
    if len(matches) == 1:
        return matches[0]
    problem = "holds several receivers" if matches else f"holds no receiver {name!r}"
    raise SettingsError(f"{path} {problem}. Choose one with -r: {', '.join(matches or names)}.")


def open_results(path: PathLike) -> Results:
    """Open a result file for reading.

    Receivers that have not finished are left out, with a warning. If none has, all give their first frames.
    """
    results = Results(path, RESULTS)
    for name, done in results.abandoned.items():
        _log.info("%s is left out of %s: that version did only %d frames.", name, path, done)
    if behind := [name for name, done in results.frames_done.items() if done < results.capture_frames]:
        if len(behind) == len(results.receivers):
            effect = f"only its first {len(results)} of {results.capture_frames} frames are used"
        else:
            effect = f"{', '.join(behind)} is left out"
            for name in behind:
                del results.receivers[name], results.frames_done[name]
        options = " ".join(f"-r {name}" for name in behind)
        options += "" if results.whole_capture else " and the same --frames and --ebn0"
        _log.warning(
            "%s is unfinished, so %s. To go on, run `idmalab process` with %s.", path, effect, options
        )
    return results
