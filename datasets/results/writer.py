"""Writing a result file, or going on with one."""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Self

import numpy as np

from ...waveform.arrays import Bools, Ints
from ...waveform.errors import DataError, SettingsError
from ..captures.layout import FRAMES, header_attributes
from ..captures.reader import Capture
from ..captures.records import FrameFlag
from ..storage.outputs import PathLike, check_output, replacing, write_errors, writer_lock
from ..storage.table_reader import RESULTS
from ..storage.table_writer import Attributes, Offsets, TableWriter, file_attributes, lay_out, to_json
from ..storage.tables import Columns, Rows, row_count
from .layout import (
    CAPTURE_GROUP,
    MAX_RECEIVERS,
    ReceiverInfo,
    frame_columns,
    receiver_columns,
    receiver_group,
)
from .reader import Results

_log = logging.getLogger(__name__)

_COMMIT_SECONDS = 1.0  # the work that a kill can cost
_START_OVER = "Choose another output, or pass --force to overwrite it."


class ResultWriter:
    """Takes scored frames in order; a context manager. Without `force`, an existing file is continued.

    done: for each receiver asked for, the frames that the file already holds.
    """

    def __init__(
        self, path: PathLike, capture: Capture, receivers: Sequence[ReceiverInfo], *, force: bool = False
    ):
        self.path = check_output(path, force=True, inputs=[capture.path], kind=RESULTS)
        self._capture, self._asked = capture, receivers
        self._resources = ExitStack()
        self._uncommitted, self._committed_at = False, time.monotonic()
        with ExitStack() as stack:
            if self._survey(stack, force) is not None and self._is_finished():
                return  # without a lock, so that finished results may lie in a read-only folder
        with ExitStack() as stack, write_errors(self.path):
            stack.enter_context(writer_lock(self.path))
            with ExitStack() as reading:
                offsets = self._prepare(self._survey(reading, force))
            self._table = stack.enter_context(closing(TableWriter(self.path, self._tables(), offsets)))
            stack.callback(self._commit)
            self._resources = stack.pop_all()

    @property
    def done(self) -> dict[str, int]:
        return {info.name: self._counts[self._groups[info.name]] for info in self._asked}

    def _is_finished(self) -> bool:
        return not self._changed and all(done == len(self._capture) for done in self.done.values())

    def _survey(self, stack: ExitStack, force: bool) -> Results | None:
        """Work out what the file is to hold, and what of that it holds already."""
        old = self._open_existing(force)
        kept: dict[str, ReceiverInfo] = {}
        self._damaged = np.zeros(0, bool)
        if old is not None:
            stack.enter_context(old)
            self._check_same_capture(old)
            kept = _kept_receivers(old, self._asked)
        names = {info.name for info in kept.values()}
        self._receivers = [*kept.values(), *(info for info in self._asked if info.name not in names)]
        if len(self._receivers) > MAX_RECEIVERS:
            raise SettingsError(f"A result file holds up to {MAX_RECEIVERS} receivers. Start another.")
        self._groups = {info.name: receiver_group(index) for index, info in enumerate(self._receivers)}
        self._old_names = {self._groups[info.name]: name for name, info in kept.items()}
        self._counts = {FRAMES: len(self._damaged), **dict.fromkeys(self._groups.values(), 0)}
        if old is not None:
            self._counts |= {group: old.frames_done[name] for group, name in self._old_names.items()}
        self._changed = (
            old is None
            or self._receivers != list(old.receivers.values())
            or len(kept) != len(self._receivers)
            or old.capture_frames != len(self._capture)
        )
        return old

    def _open_existing(self, force: bool) -> Results | None:
        if force or not self.path.exists():
            return None
        try:
            return Results(self.path, RESULTS)
        except DataError as error:
            cause = str(error).rpartition(". ")[0]
            raise DataError(
                f"The output already exists and cannot be continued: {cause}. {_START_OVER}"
            ) from error

    def _check_same_capture(self, old: Results) -> None:
        capture = self._capture
        # A capture may have grown since, if it was still being recorded or has been resumed.
        if old.capture_frames > len(capture) or old.capture_hash != capture.hash_of_first(old.capture_frames):
            raise DataError(
                f"{self.path} already exists, with the results of a different capture ({old.capture_path}). "
                + _START_OVER
            )
        flags = [rows["flags"] for _, rows in old.blocks(None, max(old.frames_done.values()))]
        self._damaged = _is_damaged(np.concatenate([np.zeros(0, "<u4"), *flags]))
        for index in np.flatnonzero(self._damaged).tolist():
            if FrameFlag.DAMAGED not in capture[index].flags:
                raise DataError(
                    f"{self.path} was made from a copy of {capture.path} in which frame {index} was damaged. "
                    + _START_OVER
                )

    def _tables(self) -> dict[str, Columns]:
        air_format = self._capture.header.air_format
        receiver_tables = dict.fromkeys(self._groups.values(), receiver_columns(air_format))
        return {FRAMES: frame_columns(air_format), **receiver_tables}

    def _prepare(self, old: Results | None) -> Mapping[str, Offsets]:
        """Find the tables in the file, or, if they are to change, make it anew with the rows it had."""
        if old is not None and not self._changed:
            places = {group: old._table(self._old_names.get(group)).offsets for group in self._counts}
            if all(places.values()):
                return {group: offsets for group, offsets in places.items() if offsets}
        with replacing(self.path) as partial:
            offsets = lay_out(partial, self._attributes(), self._tables(), len(self._capture))
            if old is not None:
                with closing(TableWriter(partial, self._tables(), offsets)) as table, old:
                    for group, count in self._counts.items():
                        for start, rows in old.blocks(self._old_names.get(group), count):
                            table.write(group, start, rows)
                    table.commit(self._counts)
        for group, name in self._old_names.items():
            if self._groups.get(name) != group:
                kept_as = next(new for new, place in self._groups.items() if place == group)
                _log.info("%s has changed, so it runs again. Its earlier results stay as %s.", name, kept_as)
        return offsets

    def _attributes(self) -> dict[str, Attributes]:
        capture = self._capture
        origin = {"content_hash": capture.content_hash, "path": str(capture.path.absolute())}
        attributes: dict[str, Attributes] = {
            "/": {**file_attributes(RESULTS), "receiver_count": len(self._receivers)},
            CAPTURE_GROUP: {**header_attributes(capture.header), **origin},
        }
        for info in self._receivers:
            described = {"name": info.name, "settings": to_json(info.settings), "version": info.version}
            used = {} if info.antennas is None else {"antennas": to_json(info.antennas)}
            attributes[self._groups[info.name]] = {**described, "told_truth": int(info.told_truth), **used}
        return attributes

    def append(self, start: int, frames: Rows, receivers: Mapping[str, Rows]) -> None:
        """Add frames from `start` on, which must be how far each of these receivers has come."""
        stop = start + row_count(frames)
        tables = {self._groups[name]: rows for name, rows in receivers.items()}
        if any(self._counts[group] != start for group in tables):
            raise ValueError(f"Frame {start} is out of order.")
        known = self._damaged[start:stop]
        if (differs := known != _is_damaged(frames["flags"][: len(known)])).any():
            raise DataError(
                f"Frame {start + int(differs.argmax())} of {self._capture.path} has been damaged since "
                f"the other receivers in {self.path} ran. Restore the capture, or pass --force to start "
                "afresh on it as it is."
            )
        with write_errors(self.path):
            if stop > (first := self._counts[FRAMES]):
                self._table.write(
                    FRAMES, first, {name: rows[first - start :] for name, rows in frames.items()}
                )
            for group, rows in tables.items():
                self._table.write(group, start, rows)
            self._counts |= {FRAMES: max(stop, first)} | dict.fromkeys(tables, stop)
            self._uncommitted = True
            if time.monotonic() - self._committed_at > _COMMIT_SECONDS:
                self._commit()

    def _commit(self) -> None:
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


def _kept_receivers(old: Results, asked: Sequence[ReceiverInfo]) -> dict[str, ReceiverInfo]:
    """The file's receivers by their old names. One that gives way to a new version gets a number."""
    wanted = {info.name: info for info in asked}
    taken = {*old.receivers, *wanted}
    kept = {}
    for name, info in old.receivers.items():
        if wanted.get(name, info) == info:
            kept[name] = info
        elif old.frames_done[name] == old.capture_frames:  # an unfinished one could never be finished
            number = next(number for number in range(1, MAX_RECEIVERS + 1) if f"{name}@{number}" not in taken)
            kept[name] = replace(info, name=f"{name}@{number}")
    return kept
