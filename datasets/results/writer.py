"""Writing a result file, or going on with one."""

import itertools
import logging
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Self

import numpy as np

from ...waveform.arrays import Bools, Ints
from ...waveform.errors import DataError, SettingsError
from ..captures.layout import FRAMES
from ..captures.reader import Capture
from ..captures.records import FrameFlag
from ..captures.selection import frames_text
from ..storage.outputs import PathLike, check_output, write_errors, writer_lock
from ..storage.table_reader import RESULTS
from ..storage.table_writer import TableWriter
from ..storage.tables import Rows, row_count
from .layout import (
    BAND_GROUP,
    MAX_RECEIVERS,
    ON_FAILURE_COLUMNS,
    Entry,
    ReceiverInfo,
    Status,
    current_name,
    never_worked,
)
from .reader import OldResults
from .rewriting import Contents, rewrite

_log = logging.getLogger(__name__)

_COMMIT_SECONDS = 1.0  # the work that a kill can cost
_START_OVER = "Choose another output, or pass --force to overwrite it."


class ResultWriter:
    """Takes scored frames in order; a context manager. Without `force`, an existing file is continued.

    part: the frames of `capture` that get a row. redo: names of receivers that start again.
    locked: the caller holds the file's `writer_lock`.
    status: for each receiver asked for, that of every row; FAILED where it has not run yet.
    """

    def __init__(
        self,
        path: PathLike,
        capture: Capture,
        receivers: Sequence[ReceiverInfo],
        *,
        force: bool = False,
        part: Capture | None = None,
        redo: Collection[str] = (),
        locked: bool = False,
    ):
        self.path = check_output(path, force=True, inputs=[capture.path], kind=RESULTS)
        self._capture, self._part = capture, capture if part is None else part
        self._asked, self._redo = receivers, redo
        self._resources = ExitStack()
        self._replacements: list[tuple[str, int, Rows]] = []
        self._uncommitted, self._committed_at = False, time.monotonic()
        with ExitStack() as stack:
            self._survey(stack, force)
            if not self._changed and not any(due.any() for due in self.due.values()):
                return  # without a lock, so that finished results may lie in a read-only folder
        with ExitStack() as stack, write_errors(self.path):
            if not locked:
                stack.enter_context(writer_lock(self.path))
            with ExitStack() as reading:
                self._table = stack.enter_context(closing(self._prepare(self._survey(reading, force))))
            stack.callback(self._commit)
            self._resources = stack.pop_all()

    @property
    def done(self) -> dict[str, int]:
        """The rows that the file holds of each receiver asked for, failed ones too."""
        return {info.name: self._counts[self._groups[info.name]] for info in self._asked}

    @property
    def due(self) -> dict[str, Bools]:
        return {name: status == Status.FAILED for name, status in self.status.items()}

    def _survey(self, stack: ExitStack, force: bool) -> OldResults | None:
        """Work out what the file is to hold, and what of that it holds already."""
        capture, old = self._capture, None
        self._damaged = np.zeros(0, bool)
        if not force and self.path.exists():
            old = stack.enter_context(self._open_existing())
            self._check_same_frames(old)
        entries, self._notes = _entries(old, self._asked, self._redo)
        if len(entries) > MAX_RECEIVERS:
            raise SettingsError(f"A result file holds up to {MAX_RECEIVERS} receivers. Start another.")
        origin = capture.content_hash, str(capture.path.absolute()), len(capture)
        examined = None if old is None else old.examined
        if examined is None and any(info.front_end for info in self._asked):
            examined = 0
        self._contents = Contents(self._part.header, *origin, self._part.indices, entries, examined)
        self._groups = {entry.info.name: group for group, entry in self._contents.groups().items()}
        self._counts = {FRAMES: max(entry.done for entry in entries)}
        self._counts |= {group: entry.done for group, entry in self._contents.groups().items()}
        self._counts |= {} if examined is None else {BAND_GROUP: examined}
        self._damaged = self._damaged[: self._counts[FRAMES]]
        self.status = {info.name: np.full(len(self._part), Status.FAILED, np.uint8) for info in self._asked}
        for entry in entries:
            if old is not None and entry.old_name is not None and entry.info.name in self.status:
                self.status[entry.info.name][: entry.done] = old.statuses(entry.old_name)[: entry.done]
        self._changed = (
            old is None
            or entries != old.entries
            or examined != old.examined
            or (old.capture_frames, old.capture_length) != (len(self._part), len(capture))
        )
        return old

    def _open_existing(self) -> OldResults:
        try:
            return OldResults(self.path, RESULTS)
        except DataError as error:
            cause = str(error).rpartition(". ")[0]
            raise DataError(
                f"The output already exists and cannot be continued: {cause}. {_START_OVER}"
            ) from error

    def _check_same_frames(self, old: OldResults) -> None:
        capture = self._capture
        # A capture may have grown since, if it was still being recorded or has been resumed.
        if old.capture_length > len(capture) or old.capture_hash != capture.hash_of_first(old.capture_length):
            raise DataError(
                f"{self.path} already exists, with the results of a different capture ({old.capture_path}). "
                + _START_OVER
            )
        if not np.array_equal(old.frame_indices, self._part.indices[: old.capture_frames]):
            text = frames_text(old.frame_indices)
            same = f"--frames {text}" if len(text) < 200 else "the same --frames and --ebn0"
            raise DataError(
                f"{self.path} holds results for other frames, and can only gain later ones. To go on with "
                f"it, give {'no --frames or --ebn0' if old.whole_capture else same}. {_START_OVER}"
            )
        flags = [rows["flags"] for _, rows in old.blocks(None, max(entry.done for entry in old.entries))]
        self._damaged = _is_damaged(np.concatenate([np.zeros(0, "<u4"), *flags]))
        for index in old.frame_indices[np.flatnonzero(self._damaged)].tolist():
            if FrameFlag.DAMAGED not in capture[index].flags:
                raise DataError(
                    f"{self.path} was made from a copy of {capture.path} in which frame {index} was damaged. "
                    + _START_OVER
                )

    def _prepare(self, old: OldResults | None) -> TableWriter:
        """Find the tables in the file, or, if they are to change, make it anew with the rows it had."""
        band = old.band_rows(old.examined) if old is not None and old.examined else {}
        self._earlier = {name: band[name] for name in ON_FAILURE_COLUMNS if band}
        found = None if old is None or self._changed else old.offsets()
        offsets = found or rewrite(self.path, self._contents, old)
        for note in self._notes:
            _log.info("%s", note)
        return TableWriter(self.path, self._contents.tables(), offsets)

    def append(self, start: int, frames: Rows, receivers: Mapping[str, Rows]) -> None:
        """Store rows from `start` on: the next ones of each of these receivers, or ones that it failed on."""
        stop = start + row_count(frames)
        done = self.done
        if any(start != done[name] < stop for name in receivers):
            raise ValueError(f"Frame {start} is out of order.")
        known = self._damaged[start:stop]
        if (differs := known != _is_damaged(frames["flags"][: len(known)])).any():
            raise DataError(
                f"Frame {self._part.indices[start + differs.argmax()]} of {self._capture.path} has been "
                f"damaged since the other receivers in {self.path} ran. Restore the capture, or pass --force "
                "to start afresh on it as it is."
            )
        with write_errors(self.path):
            if stop > (first := self._counts[FRAMES]):
                new = {name: rows[first - start :] for name, rows in frames.items()}
                self._table.write(FRAMES, first, new)
                self._counts[FRAMES] = stop
            for name, rows in receivers.items():
                self.status[name][start:stop] = rows["status"]
                self._put(self._groups[name], start, rows)
            if any(info.front_end for info in self._asked) and start <= self._counts[BAND_GROUP]:
                self._put(BAND_GROUP, start, self._with_earlier(start, frames))
            self._uncommitted = True
            if time.monotonic() - self._committed_at > _COMMIT_SECONDS:
                self._commit()

    def _put(self, group: str, start: int, rows: Rows) -> None:
        if start < self._counts[group]:
            self._replacements.append((group, start, rows))
        else:
            self._table.write(group, start, rows)
        self._counts[group] = max(self._counts[group], start + row_count(rows))

    def _with_earlier(self, start: int, frames: Rows) -> Rows:
        """The front end's newest findings stand, with what it measured only because others had failed."""
        rows = dict(frames)
        for name, values in self._earlier.items():
            rows[name], earlier = rows[name].copy(), values[start : start + row_count(frames)]
            np.copyto(new := rows[name][: len(earlier)], earlier, where=np.isnan(new))
        return rows

    def _commit(self) -> None:
        if self._replacements:
            # Rows are withdrawn while they are overwritten, so that a crash leaves none half written.
            self._table.commit({group: start for group, start, _ in reversed(self._replacements)})
            for replacement in self._replacements:
                self._table.write(*replacement)
            self._replacements.clear()
        if self._uncommitted:
            self._table.commit(self._counts)
        self._uncommitted, self._committed_at = False, time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with write_errors(self.path):
            self._resources.close()


def _is_damaged(flags: Ints) -> Bools:
    return np.asarray(flags & int(FrameFlag.DAMAGED), bool)


def _entries(
    old: OldResults | None, asked: Sequence[ReceiverInfo], redo: Collection[str]
) -> tuple[list[Entry], list[str]]:
    """The file's receivers, and notes for the user. One that gives way to another version gets a number."""
    entries = {entry.info.name: entry for entry in ([] if old is None else old.entries)}
    order, notes = list(entries), []
    for info in asked:
        name = info.name
        if old is not None and name in entries and (held := entries[name]).info != info:
            del entries[name]
            if held.done and not never_worked(old.statuses(name)):
                numbered = (f"{name}@{number}" for number in itertools.count(1))
                kept_as = next(other for other in numbered if other not in (*order, *(i.name for i in asked)))
                entries[kept_as] = replace(held, info=replace(held.info, name=kept_as))
                notes.append(f"{name} has changed. Its earlier results stay as {kept_as}.")
            else:
                notes.append(f"{name} has changed. It had decoded no frame, so nothing of it is kept.")
        if name not in entries:
            same = [
                key for key, entry in entries.items() if replace(entry.info, name=current_name(key)) == info
            ]
            entries[name] = replace(entries.pop(same[0]), info=info) if same else Entry(info)
            notes += [
                f"{name} is again the version that made {key}, and takes those results." for key in same[:1]
            ]
        if name in redo:
            entries[name] = replace(entries[name], done=0)
    place = {name: index for index, name in enumerate(order)}
    return sorted(entries.values(), key=lambda entry: place.get(entry.old_name or "", len(place))), notes
