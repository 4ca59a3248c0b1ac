"""An ordered parallel map, over this computer's cores or a Dask cluster."""

import logging
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

from ...waveform.compiled.compiling import usable_cores
from ...waveform.errors import SettingsError
from ..registry.lookup import ReceiverSpec
from ..registry.versions import own_changes
from .cluster import Cluster
from .pool import Pool, WorkerError
from .priority import when_idle
from .tasks import ready_receivers

_log = logging.getLogger(__name__)

Task = TypeVar("Task")
Result = TypeVar("Result")

MAX_JOBS = 256
_MAX_WINDOWS_JOBS = 60  # it waits on at most 63 handles at once
_DIED_AT_START = "a worker ended as it began. In a script, start the work under `if __name__ == '__main__':`."
_TASKS_AHEAD = 4  # for each worker: enough to keep it busy behind a slow task, few enough to bound memory


class Workers:
    """`jobs` local processes, all cores by default, or a Dask `scheduler`'s workers; a context manager.

    yielding: local ones leave a core free by default, and all work, even compiling, is at idle priority.
    """

    def __init__(self, jobs: int | None = None, scheduler: str | None = None, *, yielding: bool = False):
        if jobs is not None and scheduler is not None:
            raise SettingsError("Give --jobs or --scheduler, not both: a cluster uses all its workers.")
        if jobs is not None and not 1 <= jobs <= MAX_JOBS:
            raise SettingsError(f"--jobs must be from 1 to {MAX_JOBS}, not {jobs}. The default is all cores.")
        self._yielding = yielding and scheduler is None
        if self._yielding and (jobs or 0) >= usable_cores() > 1:
            _log.warning("With --jobs %d no core is left free, so the capture may spoil frames.", jobs)
        size = min(
            jobs or max(1, usable_cores() - yielding),
            _MAX_WINDOWS_JOBS if sys.platform == "win32" else MAX_JOBS,
        )
        self._backend = Pool(size) if scheduler is None else Cluster(scheduler)

    @property
    def count(self) -> int:
        return self._backend.worker_count()

    @contextmanager
    def prepared(self, specs: Sequence[ReceiverSpec]) -> Iterator["Workers"]:
        """These workers, ready for these receivers; or this process alone, if they cannot run elsewhere."""
        workers, roots = self, []
        if isinstance(pool := self._backend, Pool):
            if not self._yielding:  # compiled here, and only once
                roots = [type(each) for each in ready_receivers(specs).values()]
            try:
                if self._yielding:
                    list(self.map(_try_out, [specs]))
                elif self.count > 1 and pool.pack(specs) and not pool.forks:
                    list(self.map(_try_out, [specs] * self.count))
            except Exception as error:
                cause = _DIED_AT_START if isinstance(error, WorkerError) else error
                _log.warning("Using one core, since the receivers cannot run in other processes: %s", cause)
                workers = Workers(1)
        with own_changes(roots if workers.count == 1 else ()):
            yield workers

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Generator[Result, None, None]:
        """Results in the order of the tasks, which are drawn only a few ahead. Closing it drops the rest."""
        if self._yielding:
            function = partial(when_idle, function)
        elif isinstance(self._backend, Pool) and self.count == 1:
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


def _try_out(specs: Sequence[ReceiverSpec]) -> None:
    ready_receivers(specs)
