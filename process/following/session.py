"""Decoding one capture as it grows.

A result file has room for exactly the frames that its capture's hash covers, so it is made anew to grow. That
is done in rounds, each a plain run on what the capture then holds, and ever more seldom, so that the copying
stays in proportion. Between rounds, and now and then during a long one, the newest frames are decoded out of
turn. They count in the rates at once, and wait in memory for their round.
"""

import heapq
import logging
import math
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from operator import itemgetter
from pathlib import Path

import numpy as np

from ...datasets.captures.reader import Capture, open_capture
from ...datasets.captures.selection import choose_among_planned
from ...datasets.results.reader import Results
from ...datasets.results.writer import ResultWriter
from ...datasets.storage.outputs import lock_state
from ...datasets.storage.table_reader import RESULTS
from ...waveform.arrays import Ints
from ...waveform.errors import DataError
from ..running.groups import take
from ..running.runner import Job, score_rows
from ..running.scoring import Scores
from ..running.troubles import Troubles
from ..running.workers import Workers
from .rates import RunningRates
from .status import Following, State

_log = logging.getLogger(__name__)

_STATES: dict[str, State] = {"held": "recording", "free": "stopped", "abandoned": "died"}
_NEWS = {
    "recording": "was resumed",
    "finished": "is finished",
    "stopped": "was stopped early",
    "died": "has lost its writer, which died without closing it",
}
_GROWTH = 1.25  # of the capture from one round to the next
_ROUND_SECONDS = 2.0  # the least time between them
_AHEAD_SECONDS = 1.0  # of work on the newest frames at a time
_TURN_SECONDS = 3.0  # of work on a round in between
_MOST_WAITING_BYTES = 1 << 26  # what does not fit is decoded again in its round
_ARRAY_BYTES = 200  # beside its values


class Replaced(DataError):
    """The path now holds another capture."""


class Session:
    def __init__(self, job: Job, capture: Capture, output: Path, on_update: Callable[[Following], None]):
        self._job, self._path, self._output, self._on_update = job, capture.path, output, on_update
        self.specs, self._redone = job.fitted(capture.header, output)
        self._infos = [spec.info for spec in self.specs]
        self._rates, self._troubles = RunningRates(capture, self._infos), Troubles()
        self._planned, self.saved, self._hash = capture.capacity, len(capture), capture.content_hash
        self._level = math.nan
        self.state: State = "recording"
        self._stored, self._stored_at = 0, -math.inf  # the rows that the last round covered
        self._statuses: Mapping[str, Ints] = {}
        self._waiting: dict[int, Scores] = {}  # by their first row
        self._waiting_bytes = 0
        self._frame_seconds = _AHEAD_SECONDS

    def open(self) -> Capture:
        """The capture as it is now."""
        state = _STATES[lock_state(self._path)]  # first, so that a last frame cannot come after the count
        capture = open_capture(self._path)
        shorter = len(capture) < self.saved or capture.capacity != self._planned
        if shorter or capture.hash_of_first(self.saved) != self._hash:
            capture.close()
            raise Replaced(f"{self._path} was replaced by another capture.")
        self.saved, self._hash = len(capture), capture.content_hash
        self._level = float(capture.column("ebn0_db", -1)[0])
        if (state := "finished" if self.saved == self._planned else state) != self.state:
            self.state = state
            level = logging.WARNING if state in ("stopped", "died") else logging.INFO
            _log.log(
                level, "%s %s: it holds %d of %d frames.", self._path, _NEWS[state], self.saved, self._planned
            )
        return capture

    def status(self) -> Following:
        decoded, level = int(self._rates.counted.sum()), None if math.isnan(self._level) else self._level
        rows = self._rates.rows()
        return Following(self._output, self.state, self._planned, self.saved, decoded, level, rows)

    def step(self, workers: Workers, capture: Capture) -> None:
        """Do what is most urgent while the capture goes on."""
        if (part := self._chosen(capture)) is not None:
            rested = time.monotonic() - self._stored_at >= _ROUND_SECONDS
            if rested and len(part) >= _GROWTH * self._stored:
                self._round(workers, capture, part)
            else:
                self._decode_ahead(workers, capture, part, self._stored)
        self._on_update(self.status())

    def finish(self, workers: Workers, capture: Capture) -> None:
        """Store the results of all that the capture holds."""
        part = self._chosen(capture) or self._job.part_of(capture)  # which says why none is chosen
        self._round(workers, capture, part)

    def close(self) -> Following:
        """Report the last status, and refuse a receiver that never worked."""
        self._on_update(last := self.status())
        self._troubles.refuse_broken(self._statuses, self._path, self._output)
        return last

    def _chosen(self, capture: Capture) -> Capture | None:
        if (job := self._job).frames is None and job.levels is None:
            return capture
        levels = capture.column("ebn0_db")
        numbers = choose_among_planned(job.frames, job.levels, levels, self._planned, str(self._path))
        return capture.select(numbers) if len(numbers) else None

    def _round(self, workers: Workers, capture: Capture, part: Capture) -> None:
        first, numbers = not self._stored, part.indices
        force, redo = (self._job.force, self._redone) if first else (False, [])
        with ResultWriter(
            self._output, capture, self._infos, force=force, part=part, redo=redo, locked=True
        ) as writer:
            if first:
                self._recall(numbers, writer.done)
            ready, self._waiting, self._waiting_bytes = sorted(self._waiting.items()), {}, 0
            due = writer.due
            for start, scores in ready:
                for rows in due.values():
                    rows[start : start + len(scores.frames["flags"])] = False
            turn_began = time.monotonic()
            with closing(score_rows(workers, capture, part, self.specs, due, writer.done)) as scored:
                noted = ((start, self._noted(numbers[start:], scores)) for start, scores in scored)
                for start, scores in heapq.merge(ready, noted, key=itemgetter(0)):
                    writer.append(start, scores.frames, scores.receivers)
                    if self.state == "recording" and time.monotonic() - turn_began >= _TURN_SECONDS:
                        with self.open() as newer:
                            self._decode_ahead(workers, newer, self._chosen(newer) or newer, len(part))
                        turn_began = time.monotonic()
        self._stored, self._stored_at, self._statuses = len(part), time.monotonic(), writer.status

    def _recall(self, numbers: Ints, done: dict[str, int]) -> None:
        """Count what an earlier run has stored."""
        with Results(self._output, RESULTS) as old:
            band = old.band_rows(max(done.values()))
            for start, frames in old.blocks(None, max(done.values())):
                rows = slice(start, start + len(frames["flags"]))
                self._rates.add_frames(numbers[start:], frames | take(band, rows))
            for name, count in done.items():
                for start, verdicts in old.blocks(name, count):
                    self._rates.add_verdicts(numbers[start:], name, verdicts)
        self._on_update(self.status())

    def _decode_ahead(self, workers: Workers, capture: Capture, part: Capture, first: int) -> None:
        """Decode the newest of the rows from `first` on that do not count yet."""
        numbers = part.indices
        rows = first + np.flatnonzero(~self._rates.counted[numbers[first:]])
        if not len(rows):
            return
        due = np.zeros(len(part), bool)
        due[rows[-workers.count * math.ceil(_AHEAD_SECONDS / self._frame_seconds) :]] = True
        dues = {spec.name: due for spec in self.specs}
        with closing(score_rows(workers, capture, part, self.specs, dues, {})) as scored:
            for start, scores in scored:
                self._noted(numbers[start:], scores)
                if self._waiting_bytes < _MOST_WAITING_BYTES:
                    self._waiting[start] = scores
                    tables = (scores.frames, *scores.receivers.values())
                    self._waiting_bytes += sum(
                        values.nbytes + _ARRAY_BYTES for table in tables for values in table.values()
                    )

    def _noted(self, numbers: Ints, scores: Scores) -> Scores:
        self._troubles.note(numbers, scores)
        self._rates.add_frames(numbers, scores.frames)
        for name, rows in scores.receivers.items():
            self._rates.add_verdicts(numbers, name, rows)
        times = [scores.frames["search_seconds"], *(rows["seconds"] for rows in scores.receivers.values())]
        self._frame_seconds = max(1e-3, float(np.nansum(times)) / len(times[0]))
        self._on_update(self.status())
        return scores
