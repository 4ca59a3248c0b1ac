"""Waiting for a capture, following it, and telling how it ended."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ...datasets.captures.reader import Capture, open_capture
from ...datasets.captures.selection import FrameChoice
from ...datasets.storage.kinds import RESULTS
from ...datasets.storage.outputs import PREPARING, PathLike, check_output, lock_state, writer_lock
from ...waveform.errors import DataError, SettingsError
from ..registry.lookup import ReceiverChoices
from ..running.runner import Job
from ..running.workers import Workers
from .session import Replaced, Session
from .status import Following

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25


def follow_capture(
    capture: PathLike,
    output: PathLike,
    receivers: ReceiverChoices = None,
    *,
    settings: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    redo: str | Sequence[str] = (),
    frames: FrameChoice = None,
    ebn0_db: Sequence[float] | None = None,
    front_end: bool = True,
    on_update: Callable[[Following], None] | None = None,
    wait: float = 600.0,
) -> Following:
    """`process_capture` on a capture that another process records. Returns once it has ended and is decoded.

    jobs: processes, by default one fewer than there are cores. They run at idle priority.
    on_update: called whenever frames have been decoded. wait: seconds for the capture to begin in.
    """
    if not wait >= 0:
        raise SettingsError(f"--wait is a number of seconds from 0 up, not {wait}.")
    path = Path(capture)
    results = check_output(output, force=True, inputs=[path], kind=RESULTS)
    job = Job(receivers, settings, force, redo, frames, ebn0_db, front_end)
    with Workers(jobs, scheduler, yielding=True) as workers, writer_lock(results):
        while True:
            with _first_frames(path, wait, lambda: _warm_up(workers, job)) as first:
                session = Session(job, first, results, on_update or (lambda status: None))
            try:
                with workers.prepared(session.specs) as ready:
                    return _follow(session, ready)
            except Replaced as replaced:
                if not force and results.exists():
                    raise DataError(
                        f"{replaced} {results} holds results of the earlier one. Follow it again with "
                        "another output, or with --force to overwrite them."
                    ) from None
                _log.warning("%s Starting afresh.", replaced)


def _warm_up(workers: Workers, job: Job) -> None:
    """Use the wait to load or compile the kernels."""
    with workers.prepared(job.specs):
        pass


def _first_frames(path: Path, wait: float, meanwhile: Callable[[], None]) -> Capture:
    """The capture, once it holds a frame and no run is about to replace it."""
    deadline, waited = time.monotonic() + wait, False
    earlier: tuple[int, int] | None = None
    replacing = False
    while True:
        # In this order, since a run holds both locks for a moment, and the file changes before it ends.
        preparing = lock_state(path, PREPARING) == "held"
        writing = lock_state(path) == "held"
        found = _identity(path)
        if preparing and not writing and not replacing:
            replacing, earlier = True, found
        if replacing and found == earlier and not (preparing or writing):
            raise DataError(
                f"The run that was to record {path} ended before its first frame. See its output."
            )
        if found and not preparing:
            with ExitStack() as stack:
                capture = stack.enter_context(open_capture(path))
                if not (len(capture) or writing):
                    raise DataError(f"The run that made {path} ended before its first frame. See its output.")
                if not writing or 0 < len(capture) < capture.capacity:  # else a full one is being replaced
                    stack.pop_all()
                    return capture
        if not (preparing or writing) and time.monotonic() >= deadline:
            raise DataError(
                f"No capture began at {path} within {wait:g} s. Check the name, or give a longer --wait."
            )
        if waited:
            time.sleep(_POLL_SECONDS)
        else:
            _log.info("Waiting for the first frame of %s.", path)
            meanwhile()
        waited = True


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns


def _follow(session: Session, workers: Workers) -> Following:
    stored = None
    try:
        while True:
            began = time.monotonic()
            with session.open() as capture:
                if session.state == "recording":
                    session.step(workers, capture)
                    time.sleep(max(0, began + _POLL_SECONDS - time.monotonic()))
                elif stored == len(capture):
                    break
                else:  # and then look again: it may have been resumed meanwhile
                    session.finish(workers, capture)
                    stored = len(capture)
    except Replaced:
        raise
    except DataError:
        session.open().close()  # a worker may have been the first to meet a replacement
        raise
    return session.close()
