"""An ordered parallel map, over this computer's cores or a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from itertools import islice
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

from ...waveform.errors import IdmalabError, SettingsError

Task = TypeVar("Task")
Result = TypeVar("Result")

MAX_JOBS = 1024
_TASKS_AHEAD = 4  # for each worker: enough to keep it busy behind a slow task, few enough to bound memory


class WorkerError(IdmalabError):
    """A worker died, or the cluster was lost."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """`jobs` local processes, all cores by default, or a Dask `scheduler`'s workers; a context manager.

    Local processes start with the first `map`. On Linux they are forked, and so inherit loaded kernels.
    """

    def __init__(self, jobs: int | None = None, scheduler: str | None = None):
        if jobs is not None and scheduler is not None:
            raise SettingsError("Give --jobs or --scheduler, not both: a cluster uses all its workers.")
        if jobs is not None and not 1 <= jobs <= MAX_JOBS:
            raise SettingsError(
                f"--jobs must be from 1 to {MAX_JOBS}, not {jobs}. Leave it out to use all cores."
            )
        self._jobs = jobs or available_cores()
        self._pool: ProcessPoolExecutor | None = None
        self._cluster = None
        self._resources = ExitStack()
        if scheduler is not None:
            from .cluster import Cluster

            self._cluster = Cluster(scheduler)
            self._resources.callback(self._cluster.close)
        self._resources.callback(self._stop_pool)

    @property
    def is_local(self) -> bool:
        return self._cluster is None

    @property
    def count(self) -> int:
        return self._cluster.worker_count() if self._cluster else self._jobs

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Generator[Result, None, None]:
        """Results in the order of the tasks, which are drawn only a few ahead. Closing it drops the rest."""
        if self._cluster:
            cluster = self._cluster
            yield from _in_order(cluster.submit, cluster.result, function, tasks, lambda: self.count)
            return
        with threadpool_limits(1):
            if self._jobs == 1:
                yield from map(function, tasks)
                return
            try:
                yield from _in_order(
                    self._started_pool().submit, Future.result, function, tasks, lambda: self.count
                )
            except BrokenProcessPool:
                self._stop_pool()
                raise WorkerError(
                    "A worker process died, from a crash in a receiver or for lack of memory. What was "
                    "done is saved: run the same command to go on, with fewer --jobs if memory is short."
                ) from None

    def _started_pool(self) -> ProcessPoolExecutor:
        if self._pool is None:
            context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
            self._pool = ProcessPoolExecutor(self._jobs, context, initializer=_begin_worker)
        return self._pool

    def _stop_pool(self) -> None:
        if self._pool is not None:
            # Whatever they are still doing is unwanted, and may be a receiver that hangs.
            for process in list(self._pool._processes.values()):
                process.kill()
            self._pool.shutdown(cancel_futures=True)
            self._pool = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()


def _in_order(
    submit: Callable[..., Any],
    result: Callable[[Any], Any],
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    workers: Callable[[], int],
) -> Generator[Result, None, None]:
    waiting, running = iter(tasks), deque[Any]()
    while True:
        room = max(0, _TASKS_AHEAD * workers() - len(running))
        running.extend(submit(function, task) for task in islice(waiting, room))
        if not running:
            return
        yield result(running.popleft())


def _begin_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    threadpool_limits(1)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
