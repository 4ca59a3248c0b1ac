"""Running tasks on a Dask cluster."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from ...waveform.errors import IdmalabError, SettingsError
from .pool import WorkerError

_log = logging.getLogger(__name__)

_CONNECT_SECONDS = 10
_POLL_SECONDS = 2.0
_one_task = threading.Lock()


class Cluster:
    """A connection to a scheduler, which itself reruns the tasks of a worker that dies."""

    def __init__(self, address: str):
        try:
            import distributed
        except ImportError:
            raise SettingsError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
        self._dask, self._address = distributed, address
        try:
            if not address.strip():  # Dask would start a cluster of its own
                raise ValueError("the address is empty")
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise WorkerError(
                f"Cannot reach a Dask scheduler at {address!r} ({error}). Give the address that "
                "`dask scheduler` printed, such as tcp://127.0.0.1:8786."
            ) from None
        self._workers, self._counted_at = -1, -_POLL_SECONDS

    def worker_count(self) -> int:
        """At least 1, so that tasks are queued for workers yet to join."""
        if time.monotonic() - self._counted_at >= _POLL_SECONDS:
            workers = len(self._guarded(self._client.nthreads))
            if workers == 0 != self._workers:
                _log.warning("The scheduler at %s has no workers. Waiting for one.", self._address)
            self._workers, self._counted_at = workers, time.monotonic()
        return max(1, self._workers)

    def submit(self, function: Callable[[Any], Any], task: Any) -> Any:
        call = partial(_run_alone, function, task)  # Dask would search an argument for keys and futures
        return self._guarded(lambda: self._client.submit(call, pure=False))

    def result(self, future: Any) -> Any:
        while not self._guarded(lambda: self._is_done(future)):
            self.worker_count()
        outcome = self._guarded(future.result)
        if isinstance(outcome, IdmalabError):
            raise type(outcome)(f"On a worker of the cluster: {outcome}")
        return outcome

    def _is_done(self, future: Any) -> bool:
        try:
            with self._client.as_current():
                self._dask.wait(future, timeout=_POLL_SECONDS)
        except TimeoutError:
            return False
        return True

    def _guarded(self, call: Callable[[], Any]) -> Any:
        try:
            return call()
        except self._dask.KilledWorker:
            cause = "One task killed several workers in turn, by a crash in a receiver or for lack of memory"
        except (Exception, CancelledError) as error:
            cause = f"The cluster at {self._address} failed ({type(error).__name__}: {error})"
        raise WorkerError(f"{cause}. What was done is saved: run the same command to go on.")

    def cancel(self, futures: Iterable[Any]) -> None:
        for future in futures:
            future.release()

    def close(self) -> None:
        self._client.close()


def _run_alone(function: Callable[[Any], Any], task: Any) -> Any:
    # Receivers need not be thread-safe, and their times would include waiting for the interpreter.
    with _one_task, threadpool_limits(1):
        try:
            return function(task)
        except IdmalabError as error:
            return error
