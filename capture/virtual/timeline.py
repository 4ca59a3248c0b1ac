"""Virtual time: threads run one at a time, in the order of the instants that they wait for."""

import heapq
import itertools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


class Timeline:
    """Nobody really waits, and the order of events depends on the program alone. `now` is in seconds."""

    def __init__(self) -> None:
        self.now = 0.0
        self._sleepers: list[tuple[float, int, threading.Lock]] = []
        self._order = itertools.count()

    def sleep_until(self, instant: float) -> None:
        """Let other threads run meanwhile, as a call does that releases the GIL."""
        instant = max(instant, self.now)
        if self._sleepers and self._sleepers[0][0] <= instant:
            gate = _closed_gate()
            self._wake_at(instant, gate)
            self._hand_over()
            gate.acquire()
        else:
            self.now = instant

    def stall(self, seconds: float) -> None:
        """Let time pass for everyone, as a call does that holds the GIL."""
        self.now += seconds

    def start(self, run: Callable[[], None]) -> None:
        gate = _closed_gate()
        self._wake_at(self.now, gate)

        def take_turns() -> None:
            gate.acquire()
            try:
                run()
            finally:
                self._hand_over()

        threading.Thread(target=take_turns, daemon=True).start()

    def join(self, future: Future[Any]) -> None:
        if not future.done():
            gate = _closed_gate()
            future.add_done_callback(lambda _: self._wake_at(self.now, gate))
            self._hand_over()
            gate.acquire()

    def _wake_at(self, instant: float, gate: threading.Lock) -> None:
        heapq.heappush(self._sleepers, (instant, next(self._order), gate))

    def _hand_over(self) -> None:
        instant, _, gate = heapq.heappop(self._sleepers)
        self.now = max(self.now, instant)
        gate.release()


def _closed_gate() -> threading.Lock:
    gate = threading.Lock()
    gate.acquire()
    return gate
