"""Processing one capture into one result file."""

import itertools
import logging
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...datasets.captures.layout import DIGEST
from ...datasets.captures.reader import Capture, open_capture
from ...datasets.captures.records import CaptureHeader
from ...datasets.captures.selection import FrameChoice
from ...datasets.results.reader import Results
from ...datasets.results.writer import ResultWriter
from ...datasets.storage.outputs import PathLike, lock_state
from ...datasets.storage.table_reader import RESULTS
from ...waveform.arrays import Bools, Ints
from ...waveform.errors import DataError, SettingsError
from ..registry.lookup import ReceiverChoices, ReceiverSpec, choose_receivers, fit_receivers
from .scoring import Scores
from .tasks import Batch, close_captures, score_batch
from .troubles import Troubles
from .workers import Workers

_log = logging.getLogger(__name__)

_BATCH_SAMPLES = 2_400_000  # 64 of the paper's frames, over which a task's fixed cost is spread
_BATCH_FRAMES = 256
_BATCH_SECONDS = 1.0  # so that progress is shown and saved, however slow the receivers

Progress = Callable[[int, int], None]


def process_capture(
    capture: PathLike,
    output: PathLike,
    receivers: ReceiverChoices = None,
    *,
    settings: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
    redo: str | Sequence[str] = (),
    frames: FrameChoice = None,
    ebn0_db: Sequence[float] | None = None,
    front_end: bool = True,
) -> Path:
    """Run receivers on the frames of a capture, and return the result file's path.

    receivers: texts as after -r, or receiver objects; a dict names them. By default, all that can run.
    settings: such as {"K": 4}, for each receiver named by text that has them.
    jobs: processes, by default one a core. scheduler: the address of a Dask scheduler to use instead.
    force: start afresh. Otherwise an existing output of this capture is continued and added to.
    progress: called with the frames done and their total.
    redo: names of receivers to run again, keeping the others. Without `receivers`, only these run.
    frames, ebn0_db: only these frames and levels, as in `Capture.select`.
    front_end: remove tones and turn bursts down first. If False, all work on the raw samples.

    A receiver that fails on every frame is a DataError, raised once all results are saved.
    """
    with Workers(jobs, scheduler) as workers:
        job = Job(receivers, settings, force, redo, frames, ebn0_db, front_end)
        job.run(workers, capture, output, progress)
    return Path(output)


class Job:
    """What to do with a capture, or with each of many. The arguments are those of `process_capture`."""

    def __init__(
        self,
        receivers: ReceiverChoices,
        settings: Mapping[str, Any] | None,
        force: bool,
        redo: str | Sequence[str],
        frames: FrameChoice,
        ebn0_db: Sequence[float] | None,
        front_end: bool,
    ):
        names = [redo] if isinstance(redo, str) else list(redo)
        if force and names:
            raise SettingsError("--force discards every receiver's results, and --redo one's. Give only one.")
        self.force, self.frames, self.levels = force, frames, ebn0_db
        unnamed = receivers is None or (isinstance(receivers, list | tuple | Mapping) and not receivers)
        self._all_that_can = unnamed and not names
        self._choose = partial(choose_receivers, has_truth=True, antennas=None, front_end=bool(front_end))
        self.specs = [] if unnamed and names else self._choose(receivers, common=settings)
        self._redone = [self._to_redo(name, settings) for name in names]

    def _to_redo(self, name: str, settings: Mapping[str, Any] | None) -> ReceiverSpec:
        exact = [spec for spec in self.specs if spec.name == name]
        found = exact or [spec for spec in self.specs if spec.name.startswith(f"{name}:")]
        if len(found) == 1:
            return found[0]
        try:
            return self._choose(name, common=settings)[0]
        except SettingsError as error:
            raise SettingsError(
                f"--redo takes a receiver as -r does, since it must run it. {error}"
            ) from error

    def _redone_in(self, output: PathLike) -> Iterator[ReceiverSpec]:
        """As with -r elsewhere, the settings may be left off if only one stored receiver fits."""
        for spec in self._redone:
            stored = spec.name
            if spec not in self.specs:
                with suppress(DataError), Results(output, RESULTS) as old:
                    if any(name.startswith(f"{stored}:") for name in old.receivers):
                        stored = old.find_receiver(stored)
            yield spec if stored == spec.name else self._choose(stored)[0]

    def fitted(self, header: CaptureHeader, output: PathLike) -> tuple[list[ReceiverSpec], list[str]]:
        """The receivers to run on such a capture, and the names of those that start again."""
        redone = {spec.name: spec for spec in self._redone_in(output)}
        asked = [s for s in self.specs if header.has_truth or not (s.informed and self._all_that_can)]
        specs = fit_receivers(
            ({spec.name: spec for spec in asked} | redone).values(),
            has_truth=header.has_truth,
            antennas=header.antennas,
            modulation=header.air_format.modulation,
        )
        return specs, list(redone)

    def part_of(self, capture: Capture) -> Capture:
        if not len(capture):
            raise DataError(f"{capture.path} holds no frames, so there is nothing to process.")
        return capture.select(self.frames, self.levels)

    def run(self, workers: Workers, path: PathLike, output: PathLike, progress: Progress | None) -> bool:
        """False if nothing was left to do."""
        report = progress or (lambda done, total: None)
        with open_capture(path) as capture:
            part = self.part_of(capture)
            specs, redone = self.fitted(capture.header, output)
            infos = [spec.info for spec in specs]
            with ResultWriter(output, capture, infos, force=self.force, part=part, redo=redone) as writer:
                due = writer.due
                if not (pending := [spec for spec in specs if due[spec.name].any()]):
                    _log.info("%s is already done: %s holds %s.", capture.path, output, ", ".join(due))
                    return False
                _announce(capture, part.indices, writer.done, due)
                troubles, numbers = Troubles(), part.indices
                done = len(part) - int(np.logical_or.reduce(list(due.values())).sum())
                with workers.prepared(pending) as ready:
                    report(done, len(part))
                    with closing(score_rows(ready, capture, part, pending, due, writer.done)) as scored:
                        for start, scores in scored:
                            writer.append(start, scores.frames, scores.receivers)
                            troubles.note(numbers[start:], scores)
                            report(done := done + len(scores.frames["flags"]), len(part))
        troubles.warn()
        troubles.refuse_broken(
            {spec.name: writer.status[spec.name] for spec in pending}, capture.path, output
        )
        return True


def score_rows(
    workers: Workers,
    capture: Capture,
    part: Capture,
    specs: Sequence[ReceiverSpec],
    due: Mapping[str, Bools],
    done: Mapping[str, int],
) -> Generator[tuple[int, Scores], None, None]:
    """The scores of the rows of `part` that are `due`, in order, each run with its first row."""
    try:
        yield from workers.map(
            score_batch, _batches(part, capture.content_hash, specs, done, due, workers.count)
        )
    finally:
        close_captures()


def _announce(capture: Capture, indices: Ints, done: Mapping[str, int], due: Mapping[str, Bools]) -> None:
    if len(capture) < capture.capacity:
        _log.info("%s holds %d of its %d planned frames.", capture.path, len(capture), capture.capacity)
        if lock_state(capture.path) == "held":
            _log.info("It is still being recorded. With --follow, later frames would be decoded too.")
    for name, rows in done.items():
        if not due[name].any():
            _log.info("Skipping %s, which is already done.", name)
        if failed := int(due[name][:rows].sum()):
            _log.info("Trying %s again on the frames where it failed: %d.", name, failed)
        if 0 < rows < len(indices):
            _log.info("Resuming %s at frame %d.", name, indices[rows])


def _batches(
    part: Capture,
    content_hash: str,
    specs: Sequence[ReceiverSpec],
    done: Mapping[str, int],
    due: Mapping[str, Bools],
    workers: int,
) -> Iterator[Batch]:
    """Runs of rows that are due for the same receivers, and for each are all new or all retried."""
    largest = min(_BATCH_FRAMES, _BATCH_SAMPLES // (part.header.window_length * part.header.antennas))
    changes = [np.flatnonzero(np.diff(due[spec.name])) + 1 for spec in specs]
    edges = sorted(set(np.concatenate([[0, len(part), *done.values()], *changes]).tolist()))
    left = int(np.logical_or.reduce([due[spec.name] for spec in specs]).sum())
    drawn, began, indices = 0, time.monotonic(), part.indices
    for start, end in itertools.pairwise(edges):
        receivers = tuple(spec for spec in specs if due[spec.name][start])
        while receivers and start < end:
            # Batches are drawn as others finish, so the pace so far is the workers'. The last are small, so
            # that the workers finish together.
            paced = int(drawn / workers * _BATCH_SECONDS / (time.monotonic() - began + _BATCH_SECONDS))
            stop = min(end, start + max(1, min(largest, paced, (left - drawn) // (4 * workers))))
            digests = part.column(DIGEST, start, stop).tobytes()
            yield Batch(part.path.absolute(), content_hash, start, indices[start:stop], receivers, digests)
            drawn, start = drawn + stop - start, stop
