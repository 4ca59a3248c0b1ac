"""Running receivers at one point of a sweep."""

import logging
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...datasets.captures.simulation import simulate_frame
from ...datasets.results.layout import ON_FAILURE_COLUMNS, Status, band_columns
from ...datasets.results.sweep_folder import StoredSweep, failed_frames, score_columns
from ...datasets.results.sweep_manifest import SweepPoint
from ...datasets.storage.tables import Rows, row_count
from ...waveform.air_format import AirFormat
from ...waveform.channel.settings import ChannelModel
from ...waveform.compiled.fingerprint import fingerprint
from ...waveform.errors import DataError
from ..registry.lookup import ReceiverSpec
from .groups import take
from .scoring import Scores, score_frames
from .tasks import ready_receivers
from .workers import Workers

_log = logging.getLogger(__name__)

_BATCH_SAMPLES = 600_000
_BATCH_FRAMES = 64
_SAVE_SECONDS = 2.0  # the work that a kill can cost, until saving itself takes a twentieth of that

Progress = Callable[[str, int, int], None]
_Scored = tuple[Sequence[int], Scores]


def simulator_code() -> str:
    """A hash of the code that draws a sweep's frames."""
    return fingerprint(simulate_frame, ChannelModel, AirFormat)


@cache
def _check_simulator(expected: str) -> None:
    if simulator_code() != expected:
        raise DataError(
            "A worker has other simulator code than this process. Install the same idmalab for every worker, "
            "and restart Python after editing it."
        )


@dataclass(frozen=True)
class Batch:
    """Some frames of a point, and who is to decode them."""

    air_format: AirFormat
    model: ChannelModel
    ebn0_db: float
    seed: int
    simulator_code: str
    receivers: tuple[ReceiverSpec, ...]
    indices: Sequence[int] = ()

    @property
    def front_end(self) -> bool:
        return self.receivers[0].info.front_end

    @property
    def point(self) -> SweepPoint:
        return SweepPoint(self.air_format.users, None if self.model.cfo else self.model.rho, self.ebn0_db)


def _score(batch: Batch) -> _Scored:
    _check_simulator(batch.simulator_code)
    air_format = batch.air_format
    frames = [simulate_frame(air_format, batch.model, batch.ebn0_db, batch.seed, i) for i in batch.indices]
    scores = score_frames(frames, air_format, ready_receivers(batch.receivers), front_end=batch.front_end)
    kept = [*score_columns(air_format), "failure"]
    verdicts = {name: {column: rows[column] for column in kept} for name, rows in scores.receivers.items()}
    return batch.indices, Scores(scores.frames, verdicts)


class _GrowingTable:
    def __init__(self, rows: Rows | None) -> None:
        self._pieces = [] if rows is None else [rows]
        self.count = 0 if rows is None else row_count(rows)

    def extend(self, start: int, rows: Rows, stop: int) -> None:
        """Of `rows`, which begin at `start`, add those that are new and come before `stop`."""
        self._pieces.append(take(rows, slice(self.count - start, max(stop - start, 0))))
        self.count += row_count(self._pieces[-1])

    def joined(self) -> Rows:
        if len(self._pieces) > 1:
            self._pieces = [
                {key: np.concatenate([rows[key] for rows in self._pieces]) for key in self._pieces[0]}
            ]
        return self._pieces[0]


class PointRun:
    """Where a point ends depends on the frames alone, not on batches, workers or interruptions.

    causes: for each receiver that raised in this run, its first message.
    """

    def __init__(self, sweep: StoredSweep, batch: Batch, frames: int, errors: int | None):
        self._sweep, self._batch, self._most, self._errors = sweep, batch, frames, errors
        users, rho, ebn0_db = batch.point
        self._title = f"U={users}, {'' if rho is None else f'rho={rho:g}, '}{ebn0_db:g} dB"
        self._stored = sweep.scores_at(batch.point, sweep.simulator_number(batch.simulator_code))
        self._frames = _GrowingTable(self._stored.frames)
        self._verdicts = {
            spec.name: _GrowingTable(self._stored.receivers.get(spec.name)) for spec in batch.receivers
        }
        self._done_before = {name: table.count for name, table in self._verdicts.items()}
        samples = batch.air_format.frame_length * batch.model.antennas
        self._largest_batch = max(1, min(_BATCH_FRAMES, _BATCH_SAMPLES // samples))
        self._save_at = time.monotonic() + _SAVE_SECONDS
        self.causes: dict[str, str] = {}

    def finish(self, workers: Callable[[], Workers], progress: Progress) -> None:
        """`workers` is called only if there is work."""
        self._retry(workers, progress)
        self._failed: dict[str, list[int]] = {
            name: failed_frames(table.joined()).tolist() if table.count else []
            for name, table in self._verdicts.items()
        }
        if self._done() >= self._goal():
            return
        progress(self._title, self._done(), self._goal())
        with closing(self._scored(workers(), self._batches(workers().count))) as scored:
            try:
                for indices, scores in scored:
                    self._add(indices[0], scores)
                    self._save(now=(finished := self._done() >= self._goal()))
                    progress(self._title, self._done(), self._goal())
                    if finished:
                        break
            except KeyboardInterrupt:  # verdicts only grow here, so any moment's rows are sound
                if self._frames.count:
                    self._save(now=True)
                raise

    def statuses(self, name: str) -> set[int]:
        return set(np.unique(self._verdicts[name].joined()["status"]).tolist())

    def _raised_on(self, name: str) -> list[int]:
        table = self._verdicts[name]
        return np.flatnonzero(table.joined()["status"] == Status.FAILED).tolist() if table.count else []

    def _scored(self, workers: Workers, batches: Iterator[Batch]) -> Generator[_Scored, None, None]:
        with closing(workers.map(_score, batches)) as scored:
            for indices, scores in scored:
                for name, rows in scores.receivers.items():
                    causes = rows.pop("failure")[rows["status"] == Status.FAILED]
                    if len(causes) and name not in self.causes:
                        self.causes[name] = cause = causes[0].decode()
                        _log.warning(
                            "%s failed at %s, which counts as an error: %s", name, self._title, cause
                        )
                if self._batch.front_end and indices[0] < self._frames.count:
                    self._renew_band(indices, scores.frames)
                yield indices, scores

    def _renew_band(self, indices: Sequence[int], found: Rows) -> None:
        """The front end's newest findings stand, with what it measured only because others had failed."""
        frames, known = self._frames.joined(), [index for index in indices if index < self._frames.count]
        for name in reversed(list(band_columns(self._batch.air_format))):  # `hit` vouches for the rest
            new = found[name][: len(known)]
            frames[name][known] = (
                np.where(np.isnan(new), frames[name][known], new) if name in ON_FAILURE_COLUMNS else new
            )

    def _retry(self, workers: Callable[[], Workers], progress: Progress) -> None:
        """Run again the frames on which a receiver raised, since the cause may have gone."""
        batches = [
            replace(self._batch, receivers=(spec,), indices=raised[first : first + self._largest_batch])
            for spec in self._batch.receivers
            for raised in [self._raised_on(spec.name)]
            for first in range(0, len(raised), self._largest_batch)
        ]
        if not batches:
            return
        done, total = 0, sum(len(batch.indices) for batch in batches)
        with closing(self._scored(workers(), iter(batches))) as scored:
            for indices, scores in scored:
                for name, rows in scores.receivers.items():
                    for column, values in self._verdicts[name].joined().items():
                        values[indices] = rows[column]
                done += len(indices)
                self._save(now=done == total)
                progress(f"{self._title}, failed frames", done, total)

    def _done(self) -> int:
        return min(table.count for table in self._verdicts.values())

    def _goal(self) -> int:
        """The frames that the point needs, as far as is known yet."""
        errors = self._errors
        if errors is None or any(len(failed) < errors for failed in self._failed.values()):
            return self._most
        enough = [int(failed[errors - 1]) + 1 for failed in self._failed.values()]
        return min(self._most, max(*enough, *self._done_before.values()))

    def _batches(self, workers: int) -> Iterator[Batch]:
        first = start = self._done()
        while start < (goal := self._goal()):
            # Small at first, so that little is wasted where errors come at once, and at the end.
            size = max(1, min(self._largest_batch, min(start - first, goal - start) // (4 * workers)))
            stop = min([start + size, *(done for done in self._done_before.values() if done > start)])
            due = tuple(spec for spec in self._batch.receivers if self._done_before[spec.name] <= start)
            yield replace(self._batch, indices=range(start, stop), receivers=due)
            start = stop

    def _add(self, start: int, scores: Scores) -> None:
        for name, rows in scores.receivers.items():
            self._failed[name] += (start + failed_frames(rows)).tolist()
        self._frames.extend(start, scores.frames, self._goal())
        for name, rows in scores.receivers.items():
            self._verdicts[name].extend(start, rows, self._goal())

    def _save(self, now: bool) -> None:
        if now or time.monotonic() > self._save_at:
            began = time.monotonic()
            verdicts = {name: table.joined() for name, table in self._verdicts.items() if table.count}
            receivers = self._stored.receivers | verdicts
            self._sweep.write(replace(self._stored, frames=self._frames.joined(), receivers=receivers))
            self._save_at = time.monotonic() + max(_SAVE_SECONDS, 20 * (time.monotonic() - began))
