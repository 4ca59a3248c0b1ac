"""All that the capture code asks of the world: pyuhd, a clock and threads."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Literal, TypeVar

from ...waveform.channel_state import ChannelState
from .binding import uhd_version

T = TypeVar("T")


class Driver:
    """The real world. The virtual bench overrides it, so that the code above runs unchanged on both."""

    source: Literal["hardware", "virtual"] = "hardware"
    knows_truth = False

    def __init__(self, uhd: Any):
        self.uhd = uhd
        self.stopping = threading.Event()

    def version(self) -> str:
        return uhd_version(self.uhd)

    def now(self) -> float:
        """Seconds on a steady clock."""
        return time.monotonic()

    def utc_ns(self) -> int:
        return time.time_ns()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def pause(self, seconds: float = 0.0) -> None:
        """Sleep at a point where it is safe to stop, and raise KeyboardInterrupt if the run is stopping."""
        if seconds > 0:
            self.sleep(seconds)
        if self.stopping.is_set():
            raise KeyboardInterrupt

    def spawn(self, work: Callable[[], T]) -> Future[T]:
        """Do the work on a thread of its own."""
        future: Future[T] = Future()

        def run() -> None:
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        self._start(run)
        return future

    def _start(self, run: Callable[[], None]) -> None:
        threading.Thread(target=run, daemon=True).start()

    def join(self, future: Future[Any]) -> None:
        """Wait until spawned work has ended, however it ends."""
        future.exception()

    def begin_frame(self, index: int) -> None:
        """The next trigger will be recorded as frame `index`."""

    def end_frame(self, ticks: int) -> ChannelState | None:
        """The true channel in the window that began at `ticks`, if `knows_truth`."""
        return None

    def close(self) -> None:
        self.stopping.set()
