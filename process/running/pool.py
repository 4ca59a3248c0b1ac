"""Running tasks in processes on this computer.

Each worker has a pipe of its own, so that either side sees at once when the other dies. The standard pools
and loky share one: they can hang for ever on a worker that is killed while it answers, and their workers
outlive a killed parent. Unless it forks, loky also has each worker import numba and load the kernels anew.
"""

import itertools
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from ...waveform.errors import IdmalabError

_TASKS_IN_HAND = 2  # so that a worker never waits for its next one


class WorkerError(IdmalabError):
    """A worker died, or the cluster was lost."""


@dataclass(eq=False)
class _Worker:
    process: BaseProcess
    pipe: Any
    tickets: list[int] = field(default_factory=list)


class Pool:
    """Up to `size` processes, started as needed. On Linux they are forked, and so inherit loaded kernels."""

    def __init__(self, size: int):
        self._size = size
        self.forks = sys.platform == "linux" and multiprocessing.get_start_method(allow_none=True) != "spawn"
        self._workers: list[_Worker] = []
        self._tickets = itertools.count()
        self._waiting: dict[int, bytes] = {}
        self._answers: dict[int, bytes | None] = {}  # None until it comes

    def worker_count(self) -> int:
        return self._size

    def submit(self, function: Callable[[Any], Any], task: Any) -> int:
        ticket = next(self._tickets)
        self._waiting[ticket], self._answers[ticket] = self.pack((function, task)), None
        return ticket

    def pack(self, value: object) -> bytes:
        if self.forks:  # then workers know a notebook's classes by name
            with suppress(Exception):
                return pickle.dumps(value)
        return bytes(cloudpickle.dumps(value))

    def result(self, ticket: int) -> Any:
        try:
            self._hand_out()
            while (answer := self._answers[ticket]) is None:
                self._collect()
                self._hand_out()
        except (EOFError, ConnectionError):
            self.close()
            raise WorkerError(
                "A worker process died, from a crash in a receiver or for lack of memory. What was done is "
                "saved: run the same command to go on, with fewer --jobs if memory is short."
            ) from None
        del self._answers[ticket]
        value, error = pickle.loads(answer)
        if error is not None:
            raise error
        return value

    def cancel(self, tickets: Iterable[int]) -> None:
        for ticket in tickets:
            self._waiting.pop(ticket, None)
            self._answers.pop(ticket, None)

    def _hand_out(self) -> None:
        while self._waiting:
            if len(self._workers) < self._size and all(worker.tickets for worker in self._workers):
                self._start_worker()
            worker = min(self._workers, key=lambda worker: len(worker.tickets))
            if len(worker.tickets) == _TASKS_IN_HAND:
                return
            worker.tickets.append(ticket := next(iter(self._waiting)))
            worker.pipe.send_bytes(self._waiting.pop(ticket))

    def _collect(self) -> None:
        ready = wait([worker.pipe for worker in self._workers])
        for worker in self._workers:
            if worker.pipe in ready:
                try:
                    answer = worker.pipe.recv_bytes()
                except OSError as error:
                    raise EOFError from error
                if (ticket := worker.tickets.pop(0)) in self._answers:
                    self._answers[ticket] = answer

    def _start_worker(self) -> None:
        context: Any = multiprocessing.get_context("fork" if self.forks else "spawn")
        ours, theirs = context.Pipe()
        inherited = [ours, *(worker.pipe for worker in self._workers)] if self.forks else []
        process = context.Process(target=_serve, args=(theirs, inherited), daemon=True)
        with theirs:
            process.start()
        self._workers.append(_Worker(process, ours))

    def close(self) -> None:
        """Whatever the workers are still doing is unwanted, and may be a receiver that hangs."""
        for worker in self._workers:
            worker.process.kill()
        for worker in self._workers:
            worker.process.join()
            worker.pipe.close()
        self._workers.clear()
        self.cancel(list(self._answers))


def _serve(pipe: Any, inherited: list[Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    for parents_end in inherited:
        parents_end.close()
    tasks = queue.SimpleQueue[bytes]()
    threading.Thread(target=_listen, args=(pipe, tasks), daemon=True).start()
    limited = False
    with suppress(OSError):
        while True:
            try:
                function, task = pickle.loads(tasks.get())
                limited = limited or bool(threadpool_limits(1))  # now that the task's libraries are loaded
                answer = pickle.dumps((function(task), None))
            except Exception as error:
                error.add_note(traceback.format_exc())
                answer = pickle.dumps((None, error))
            sys.stdout.flush()
            pipe.send_bytes(answer)


def _listen(pipe: Any, tasks: "queue.SimpleQueue[bytes]") -> None:
    with suppress(EOFError, OSError):
        while True:
            tasks.put(pipe.recv_bytes())
    os._exit(0)  # the parent is gone
