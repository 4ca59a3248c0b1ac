"""Processing one capture into one result file."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from ...datasets.captures.layout import DIGEST
from ...datasets.captures.reader import Capture, open_capture
from ...datasets.results.layout import Status
from ...datasets.results.writer import ResultWriter
from ...datasets.storage.outputs import PathLike
from ...datasets.summary import flag_counts
from ...waveform.errors import DataError
from ..registry.lookup import ReceiverChoices, ReceiverSpec, choose_receivers
from .scoring import Scores
from .tasks import Batch, close_captures, score_batch
from .workers import Workers

_log = logging.getLogger(__name__)

_BATCH_SAMPLES = 2_400_000  # 64 of the paper's frames, over which a task's fixed cost is spread
_BATCH_FRAMES = 256
_BATCH_SECONDS = 1.0  # so that progress is shown and saved, however slow the receivers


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
) -> Path:
    """Run receivers on every frame of a capture, and return the result file's path.

    receivers: texts as after -r, or receiver objects; a dict names them. By default, all that can run.
    settings: such as {"K": 4}, for each receiver named by text that has them.
    jobs: processes, by default one a core. scheduler: the address of a Dask scheduler to use instead.
    force: start afresh. Otherwise an existing output of this capture is continued and added to.
    progress: called with the frames done and their total.
    """
    with Workers(jobs, scheduler) as workers:
        process_with(workers, capture, output, receivers, settings, force, progress)
    return Path(output)


def process_with(
    workers: Workers,
    capture_path: PathLike,
    output: PathLike,
    receivers: ReceiverChoices,
    settings: Mapping[str, Any] | None,
    force: bool,
    progress: Callable[[int, int], None] | None,
) -> bool:
    """`process_capture` on workers that are there already. False if nothing was left to do."""
    with open_capture(capture_path) as capture:
        if not len(capture):
            raise DataError(f"{capture.path} holds no frames, so there is nothing to process.")
        specs = choose_receivers(receivers, has_truth=capture.header.has_truth, common=settings)
        with ResultWriter(output, capture, [spec.info for spec in specs], force=force) as writer:
            done = writer.done
            if not (pending := [spec for spec in specs if done[spec.name] < len(capture)]):
                _log.info("%s is already done: %s holds %s.", capture.path, output, ", ".join(done))
                return False
            _announce(capture, done)
            with workers.prepared(pending) as ready:
                _store(ready, _batches(capture, pending, done, ready.count), writer, len(capture), progress)
    return True


def _announce(capture: Capture, done: Mapping[str, int]) -> None:
    if len(capture) < capture.capacity:
        _log.info("%s holds %d of its %d planned frames.", capture.path, len(capture), capture.capacity)
    for name, frames in done.items():
        if frames == len(capture):
            _log.info("Skipping %s, which is already done.", name)
        elif frames:
            _log.info("Resuming %s at frame %d.", name, frames)


def _batches(
    capture: Capture, specs: Sequence[ReceiverSpec], done: Mapping[str, int], workers: int
) -> Iterator[Batch]:
    largest = min(_BATCH_FRAMES, _BATCH_SAMPLES // capture.header.window_length)
    first = start = min(done.values())
    began = time.monotonic()
    while start < len(capture):
        # Batches are drawn as others finish, so the pace so far is the workers'. The last are small, so that
        # the workers finish together.
        paced = int((start - first) / workers * _BATCH_SECONDS / (time.monotonic() - began + _BATCH_SECONDS))
        size = max(1, min(largest, paced, (len(capture) - start) // (4 * workers)))
        stop = min([start + size, *(frames for frames in done.values() if frames > start)])
        due = tuple(spec for spec in specs if done[spec.name] <= start)
        digests = capture.column(DIGEST, start, stop).tobytes()
        yield Batch(capture.path.absolute(), capture.content_hash, start, stop, due, digests)
        start = stop


def _store(
    workers: Workers,
    batches: Iterator[Batch],
    writer: ResultWriter,
    total: int,
    progress: Callable[[int, int], None] | None,
) -> None:
    troubles = _Troubles()
    report = progress or (lambda done, total: None)
    report(min(writer.done.values()), total)
    try:
        with closing(workers.map(score_batch, batches)) as scored:
            for start, scores in scored:
                writer.append(start, scores.frames, scores.receivers)
                troubles.note(start, scores)
                report(start + len(scores.frames["flags"]), total)
    finally:
        close_captures()
    troubles.warn()


class _Troubles:
    """Counts the frames that the user should hear of without having to ask."""

    def __init__(self) -> None:
        self._frames = 0
        self._flags: Counter[str] = Counter()
        self._failed: Counter[str] = Counter()
        self._not_found: Counter[str] = Counter()

    def note(self, start: int, scores: Scores) -> None:
        flags = scores.frames["flags"]
        self._frames += len(flags)
        self._flags.update(flag_counts(flags))
        for name, rows in scores.receivers.items():
            failed = (rows["status"] == Status.FAILED) & (flags == 0)
            if failed.any() and not self._failed[name]:
                index = int(failed.argmax())
                _log.warning(
                    "%s failed on frame %d: %s", name, start + index, rows["failure"][index].decode()
                )
            self._failed[name] += int(failed.sum())
            self._not_found[name] += int(((rows["status"] == Status.NOT_FOUND) & (flags == 0)).sum())

    def warn(self) -> None:
        for counts, message in (
            (self._flags, "Spoiled frames, flagged and set apart"),
            (self._not_found, "Frames not found, which count as errors"),
            (self._failed, "Frames on which a receiver failed, which count as errors"),
        ):
            if listed := ", ".join(f"{name} {count}" for name, count in (+counts).items()):
                _log.warning("%s: %s (of %d).", message, listed, self._frames)
