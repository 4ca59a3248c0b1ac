"""Monte Carlo over Eb/N0, CFO and the number of users, keeping scores but no samples."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from ...datasets.captures.simulation import simulate_frame
from ...datasets.results.layout import Status
from ...datasets.storage.outputs import PathLike, writer_lock
from ...datasets.storage.tables import MAX_FRAMES, Rows, row_count
from ...waveform.air_format import AirFormat
from ...waveform.channel.settings import ChannelModel, check_levels
from ...waveform.errors import DataError, SettingsError
from ..registry.lookup import ReceiverChoices, ReceiverSpec, choose_receivers
from .groups import take
from .scoring import Scores, score_frames
from .sweep_folder import MANIFEST, SweepFolder, score_columns
from .tasks import ready_receivers
from .workers import Workers

_log = logging.getLogger(__name__)

_BATCH_SAMPLES = 600_000
_BATCH_FRAMES = 64
_SAVE_SECONDS = 2.0  # the work that a kill can cost, until saving itself takes a twentieth of that


def run_sweep(
    output: PathLike,
    ebn0_db: Sequence[float],
    *,
    users: Sequence[int] = (3,),
    rho: Sequence[float] | None = None,
    receivers: ReceiverChoices = None,
    frames: int = 1000,
    errors: int | None = None,
    info_bits: int = 2400,
    spread: int | None = None,
    format_seed: int = 0,
    model: ChannelModel | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
) -> Path:
    """Run all receivers on the same simulated frames at every combination of `users`, `rho` and `ebn0_db`.

    A point ends after `frames` frames, or sooner once every receiver has failed in `errors` of them. The
    folder `output` is continued, and may gain points, receivers and frames, unless `force` starts it afresh.
    `model` is the paper's channel by default, and `rho` replaces its own. `progress` is called with the
    point, the frames done and their total. The other arguments are those of `process_capture`.
    """
    model, path = model or ChannelModel(), Path(output)
    formats = [AirFormat(count, info_bits, spread, format_seed) for count in users]
    models = [replace(model, rho=float(size) + 0.0) for size in ((model.rho,) if rho is None else rho)]
    _check(formats, models, ebn0_db, frames, errors, seed)
    specs = choose_receivers(receivers, has_truth=True)
    if path.exists() and not path.is_dir():
        raise DataError(f"{path} is a file, and a sweep is a folder. Choose another output.")

    channel = {name: value for name, value in model.identity().items() if name != "rho"}
    settings = {
        "info_bits": info_bits,
        "spread": spread,
        "format_seed": format_seed,
        "seed": seed,
        "channel": channel,
    }
    with Workers(jobs, scheduler) as workers, writer_lock(path / MANIFEST):
        folder = SweepFolder.begin(path, settings, [spec.info for spec in specs], force=force)
        for air_format, point_model, level in product(formats, models, ebn0_db):
            batch = _Batch(air_format, point_model, float(level) + 0.0, seed, range(0), tuple(specs))
            _PointRun(folder, batch, frames, errors).finish(workers, progress or (lambda *_: None))
    return path


def _check(
    formats: list[AirFormat],
    models: list[ChannelModel],
    levels: Sequence[float],
    frames: int,
    errors: int | None,
    seed: int,
) -> None:
    if not (formats and models and len(levels)):
        raise SettingsError("A sweep needs at least one value each of Eb/N0, users and rho.")
    if not 1 <= frames <= MAX_FRAMES:
        raise SettingsError(f"--frames must be from 1 to {MAX_FRAMES:,}, not {frames}.")
    if errors is not None and errors < 1:
        raise SettingsError(f"--errors must be at least 1, not {errors}. Leave it out to run all frames.")
    if seed < 0:
        raise SettingsError(f"The seed must be 0 or more, not {seed}.")
    if len(models) > 1 and models[0].cfo is not None:
        raise SettingsError("--cfo fixes each user's CFO, so rho cannot be swept. Leave one of them out.")
    check_levels(levels)
    for air_format in formats:
        models[0].check_users(air_format.users)


@dataclass(frozen=True)
class _Batch:
    air_format: AirFormat
    model: ChannelModel
    ebn0_db: float
    seed: int
    indices: range
    receivers: tuple[ReceiverSpec, ...]


def _score(batch: _Batch) -> tuple[int, Scores]:
    air_format = batch.air_format
    frames = [simulate_frame(air_format, batch.model, batch.ebn0_db, batch.seed, i) for i in batch.indices]
    scores = score_frames(frames, air_format, ready_receivers(batch.receivers))
    kept = [*score_columns(air_format), "failure"]
    verdicts = {name: {column: rows[column] for column in kept} for name, rows in scores.receivers.items()}
    return batch.indices.start, Scores(scores.frames, verdicts)


class _GrowingTable:
    def __init__(self, rows: Rows | None) -> None:
        self._pieces = [] if rows is None else [rows]
        self.count = 0 if rows is None else row_count(rows)

    def extend(self, start: int, rows: Rows, stop: int) -> None:
        """Of `rows`, which begin at `start`, add those that are new and come before `stop`."""
        self._pieces.append(take(rows, slice(self.count - start, max(stop - start, 0))))
        self.count += row_count(self._pieces[-1])

    def joined(self) -> Rows:
        self._pieces = [
            {key: np.concatenate([rows[key] for rows in self._pieces]) for key in self._pieces[0]}
        ]
        return self._pieces[0]


class _PointRun:
    """One point. Where it ends depends on the frames alone, not on batches, workers or interruptions."""

    def __init__(self, folder: SweepFolder, batch: _Batch, frames: int, errors: int | None) -> None:
        self._folder, self._batch, self._most, self._errors = folder, batch, frames, errors
        users, rho = batch.air_format.users, None if batch.model.cfo else batch.model.rho
        self._title = f"U={users}, {'' if rho is None else f'rho={rho:g}, '}{batch.ebn0_db:g} dB"
        self._stored = folder.read(users, rho, batch.ebn0_db)
        self._frames = _GrowingTable(self._stored.frames)
        stored = {spec.name: self._stored.receivers.get(spec.name) for spec in batch.receivers}
        self._verdicts = {name: _GrowingTable(rows) for name, rows in stored.items()}
        self._failed = {name: _failed_frames(0, rows) if rows else [] for name, rows in stored.items()}
        self._done_before = {name: table.count for name, table in self._verdicts.items()}
        self._warned: set[str] = set()

    def finish(self, workers: Workers, progress: Callable[[str, int, int], None]) -> None:
        if self._done() >= self._goal():
            return
        if workers.is_local:
            ready_receivers(self._batch.receivers)  # compiled once, here, and not by every worker
        save_at = time.monotonic() + _SAVE_SECONDS
        progress(self._title, self._done(), self._goal())
        with closing(workers.map(_score, self._batches(workers.count))) as scored:
            for start, scores in scored:
                self._add(start, scores)
                finished = self._done() >= self._goal()
                if finished or time.monotonic() > save_at:
                    began = time.monotonic()
                    self._save()
                    save_at = time.monotonic() + max(_SAVE_SECONDS, 20 * (time.monotonic() - began))
                progress(self._title, self._done(), self._goal())
                if finished:
                    break

    def _done(self) -> int:
        return min(table.count for table in self._verdicts.values())

    def _goal(self) -> int:
        """The frames that the point needs, as far as is known yet."""
        errors = self._errors
        if errors is None or any(len(failed) < errors for failed in self._failed.values()):
            return self._most
        enough = [failed[errors - 1] + 1 for failed in self._failed.values()]
        return min(self._most, max(*enough, *self._done_before.values()))

    def _batches(self, workers: int) -> Iterator[_Batch]:
        largest = min(_BATCH_FRAMES, _BATCH_SAMPLES // self._batch.air_format.frame_length)
        first = start = self._done()
        while start < (goal := self._goal()):
            # Small at first, so that little is wasted where errors come at once, and at the end.
            size = max(1, min(largest, min(start - first, goal - start) // (4 * workers)))
            stop = min([start + size, *(done for done in self._done_before.values() if done > start)])
            due = tuple(spec for spec in self._batch.receivers if self._done_before[spec.name] <= start)
            yield replace(self._batch, indices=range(start, stop), receivers=due)
            start = stop

    def _add(self, start: int, scores: Scores) -> None:
        for name, rows in scores.receivers.items():
            self._failed[name] += _failed_frames(start, rows)
            causes = rows.pop("failure")[rows["status"] == Status.FAILED]
            if len(causes) and name not in self._warned:
                self._warned.add(name)
                _log.warning(
                    "%s failed at %s, which counts as an error: %s", name, self._title, causes[0].decode()
                )
        self._frames.extend(start, scores.frames, self._goal())
        for name, rows in scores.receivers.items():
            self._verdicts[name].extend(start, rows, self._goal())

    def _save(self) -> None:
        verdicts = {name: table.joined() for name, table in self._verdicts.items() if table.count}
        receivers = self._stored.receivers | verdicts
        self._folder.write(replace(self._stored, frames=self._frames.joined(), receivers=receivers))


def _failed_frames(start: int, rows: Rows) -> list[int]:
    return [start + int(index) for index in np.flatnonzero((rows["bit_errors"] > 0).any(axis=1))]
