"""An ordered parallel map, over this computer's cores or a Dask cluster."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from itertools import islice
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

from ...waveform.errors import SettingsError
from .cluster import Cluster
from .pool import Pool

Task = TypeVar("Task")
Result = TypeVar("Result")

MAX_JOBS = 256
_TASKS_AHEAD = 4  # for each worker: enough to keep it busy behind a slow task, few enough to bound memory


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """`jobs` local processes, all cores by default, or a Dask `scheduler`'s workers; a context manager."""

    def __init__(self, jobs: int | None = None, scheduler: str | None = None):
        if jobs is not None and scheduler is not None:
            raise SettingsError("Give --jobs or --scheduler, not both: a cluster uses all its workers.")
        if jobs is not None and not 1 <= jobs <= MAX_JOBS:
            raise SettingsError(f"--jobs must be from 1 to {MAX_JOBS}, not {jobs}. The default is all cores.")
        self.is_local = scheduler is None
        self._backend = (
            Pool(jobs or min(available_cores(), MAX_JOBS)) if scheduler is None else Cluster(scheduler)
        )

    @property
    def count(self) -> int:
        return self._backend.worker_count()

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Generator[Result, None, None]:
        """Results in the order of the tasks, which are drawn only a few ahead. Closing it drops the rest."""
        if self.is_local and self.count == 1:
            with threadpool_limits(1):
                yield from map(function, tasks)
            return
        waiting, running = iter(tasks), deque[Any]()
        try:
            while True:
                room = max(0, _TASKS_AHEAD * self.count - len(running))
                running.extend(self._backend.submit(function, task) for task in islice(waiting, room))
                if not running:
                    return
                yield self._backend.result(running.popleft())
        finally:
            self._backend.cancel(running)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._backend.close()
